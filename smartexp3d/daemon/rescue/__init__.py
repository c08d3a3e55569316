"""The quick loop: noticing a dead link, and getting off it."""
