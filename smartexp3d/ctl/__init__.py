"""smartexp3ctl: the owner's view of the daemon."""
