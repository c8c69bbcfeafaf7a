"""Linear algebra for KKT systems: factorisations, Schur complements and iterative refinement."""
