"""The slot loop: what to measure, and whether to move for speed."""
