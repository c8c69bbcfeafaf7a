"""Proofs that inequalities have no common solution, from weights that nearly show it."""
