"""A sparse primal-dual interior-point method."""

from distsum.methods.interior.method import InteriorPoint

__all__ = ["InteriorPoint"]
