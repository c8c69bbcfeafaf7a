"""A rank's block of a problem, made ready for the methods."""
