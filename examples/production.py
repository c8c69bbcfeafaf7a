"""Buy the mix of inputs that gives four product lines the most output for their cost."""

import numpy as np

import distsum as ds

inputs = ["labour", "capital", "energy"]
scale = np.array([6.0, 4.5, 8.0, 3.0])
# Line i makes scale[i] · labour^a · capital^b · energy^c, with a, b and c in row i.
elasticities = np.array([[0.5, 0.3, 0.2], [0.2, 0.6, 0.2], [0.3, 0.2, 0.4], [0.6, 0.1, 0.3]])
unit_costs = np.array([[2.0, 1.0, 0.5], [1.5, 2.5, 0.8], [1.0, 1.2, 3.0], [2.2, 0.6, 1.1]])
fixed_costs = np.array([10.0, 14.0, 20.0, 6.0])
prices, budget, most_energy = np.array([3.0, 2.0, 1.0]), 120.0, 12.0

efficiency = ds.CobbDouglas(scale, elasticities) / ds.Affine(unit_costs, fixed_costs)
affordable = ds.Polyhedron(A_ub=[prices], b_ub=[budget], lb=0, ub=[None, None, most_energy])
result = ds.solve(ds.maximize(efficiency, over=affordable, names=inputs))

print(f"{result.status}: the efficiencies add up to {result.fun:.4f}")
for name, amount in zip(inputs, result.x, strict=True):
    print(f"{name:>8} {amount:6.2f}")
