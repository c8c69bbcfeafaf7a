"""The feasible region: its normal form, projections onto it, and LPs and QPs over it."""
