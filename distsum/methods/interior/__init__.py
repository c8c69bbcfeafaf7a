"""A sparse primal-dual interior-point method."""

from distsum.methods.interior.method import InteriorSolver

__all__ = ["InteriorSolver"]
