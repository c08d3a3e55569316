"""Which network to use next. Pure: no clock, no I/O, no global randomness."""
