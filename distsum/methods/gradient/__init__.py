"""Projected descent on the true gradient, with all ranks at work at once."""

from distsum.methods.gradient.multistart import MultiStart

__all__ = ["MultiStart"]
