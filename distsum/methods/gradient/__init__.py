"""Projected descent on the true gradient, with all ranks at work at once."""

from distsum.methods.gradient.method import GradientSolver

__all__ = ["GradientSolver"]
