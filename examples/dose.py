"""Beam strengths that give a tumour its dose and spare the organ beside it, along one line."""

import numpy as np

import distsum as ds

places, beams = np.linspace(0, 10, 101), np.linspace(2, 8, 13)  # cm
deposit = np.exp(-(((places[:, None] - beams) / 0.7) ** 2))  # gray for each unit of each beam
dose = ds.Affine(deposit)
in_tumour, in_organ = (places >= 4) & (places <= 6), places >= 6.6
tumour, organ = dose[in_tumour], dose[in_organ]
prescribed = [tumour >= 60, tumour <= 66, ds.Box(0)]

# Any plan within the limits. The ring is made for this, with millions of places too.
plan = ds.solve(ds.feasible(organ <= 25, over=prescribed))
print(f"{plan.status}: the organ gets at most {organ(plan.x).max():.1f} Gy")

# The plan that spares the organ most, and what each gray of the prescription costs it.
best = ds.solve(ds.minimax(organ, over=prescribed))
cost = best.multipliers["inequalities"][: tumour.m].sum()
print(f"{best.status}: at most {best.fun:.2f} Gy, and {cost:.2f} more for each Gy in the tumour")
