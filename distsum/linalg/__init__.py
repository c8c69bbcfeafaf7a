"""Factorisations of symmetric matrices, and iterative refinement."""
