"""The real daemon on fake networks and a virtual clock, where a month takes minutes."""
