"""The compiled search, for every built-in term: boxes over a graph of simple operations."""
