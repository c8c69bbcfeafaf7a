"""Place a relay that twelve stations can all hear. Run: mpirun -n 2 python custom_mpi.py"""

import numpy as np
from mpi4py import MPI

import distsum as ds

# Every rank builds the same problem, so the seed is fixed. Each evaluates only its own stations.
random = np.random.default_rng(1)
stations = random.uniform(0, 10, (12, 2))  # km
most_loss = 100 + 30 * np.log10(1.5 + np.linalg.norm(stations - [6, 4], axis=1))  # dB


def loss(i: int, x: np.ndarray) -> float:
    """Not convex, but it grows with the distance, so its level sets are discs."""
    return 100 + 30 * np.log10(1 + np.linalg.norm(x - stations[i]))


def outward(i: int, x: np.ndarray) -> np.ndarray:
    """A normal to the disc through x. Its length does not matter."""
    return x - stations[i]


losses = ds.Custom(len(stations), 2, loss, outward)
problem = ds.feasible(losses <= most_loss, over=ds.Box(0, 10), x0=[0, 10])
result = ds.solve(problem, "ring", step=ds.Diminishing(0.5))

if MPI.COMM_WORLD.rank == 0:  # every rank has the result
    print(f"{result.status} after {result.iterations} cycles; ranks: {result.ranks}")
    print("relay at", *result.x)
