"""The slot loop that joins networks, measurements and the policy."""
