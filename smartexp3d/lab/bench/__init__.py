"""smartexp3lab bench: the daemon against the alternatives, on real traffic in the testbed."""
