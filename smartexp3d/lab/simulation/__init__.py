"""Crowds of devices and recorded traces, run through the policy objects that the daemon uses."""
