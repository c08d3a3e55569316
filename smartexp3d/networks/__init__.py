"""What networks there are, and how to switch between them."""
