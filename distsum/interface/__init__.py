"""The options that a solve takes, and the result that it returns."""
