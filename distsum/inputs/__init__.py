"""Checks and conversions of the arrays and names that users pass."""
