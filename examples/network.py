"""Route traffic through a small network for the least delay, and price more of it."""

import numpy as np

import distsum as ds

nodes = "ABCDE"
capacities = {"AB": 9, "AC": 7, "BC": 3, "BD": 6, "CD": 4, "CE": 5, "DE": 8}  # Mbit/s
supply = np.array([10, 0, 0, 0, -10])  # from A to E

flow = ds.Affine(np.eye(len(capacities)))
capacity = np.array(list(capacities.values()))
leaving = np.array([[(node == a) - (node == b) for a, b in capacities] for node in nodes])

queue = flow / (capacity - flow)  # packets that wait at each link
limits = [leaving @ flow == supply, flow >= 0, flow <= capacity]
result = ds.solve(ds.minimize(queue, over=limits, names=capacities.keys()))

print(f"{result.status}: {result.fun:.4f} packets are under way")
for link, load, waiting in zip(result.names, result.x, result.components, strict=True):
    print(f"{link} carries {load:5.2f} and holds {waiting:5.2f}")
# The price of a node's balance is what one more unit that enters there would add.
prices = result.multipliers["A_eq"]
print(f"one more Mbit/s from A to E would add {prices[0] - prices[-1]:.3f} packets")
