"""What the daemon knows of networks, time and spending, and how it is kept."""
