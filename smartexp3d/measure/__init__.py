"""How fast a link is, whether it is alive, and what asking costs."""
