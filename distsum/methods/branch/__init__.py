"""Branch and bound for sums of linear ratios, in the space of the ratios."""

from distsum.methods.branch.problem import LinearRatios
from distsum.methods.branch.search import Search

__all__ = ["LinearRatios", "Search"]
