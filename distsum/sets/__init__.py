"""Constraint sets, and projections onto them."""
