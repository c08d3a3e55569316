"""Small programs that run on the testbed's hosts. They import only the standard library."""
