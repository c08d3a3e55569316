"""Field studies: from the logs of real devices to a result."""
