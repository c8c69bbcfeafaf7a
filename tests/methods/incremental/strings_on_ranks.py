"""Runs under mpirun for test_strings.py, and prints JSON on rank 0."""

import hashlib
import json
import sys

import numpy as np
import scipy.sparse

import distsum as ds


def beams(margin, m=1500, n=150):
    """Smooth, overlapping rows between two limits: a thin set, which plain sweeps cross slowly."""
    rng = np.random.default_rng(0)
    A = np.exp(-(((rng.random((m, 1)) - np.linspace(0, 1, n)) / 0.04) ** 2))
    A = scipy.sparse.csr_array(A * (A > 1e-30))
    seen = A @ (rng.random(n) * (rng.random(n) < 0.5))
    groups = [ds.Affine(A) >= seen - margin, ds.Affine(A) <= seen + margin]
    return ds.feasible(groups, ds.Box(0, np.inf))


def jobs():
    rng = np.random.default_rng(0)
    A = scipy.sparse.random_array((90, 12), density=0.3, rng=rng)
    cones = ds.Norm(A, rng.normal(size=(45, 2))) / ds.Affine(A.tocsr()[::2], 1)
    row = ds.Polyhedron(np.ones(12), 3, lb=0)
    return {
        "two": (beams(0.01), "ring", {"strings": 2}),
        "five": (beams(0.01), "ring", {"strings": 5, "order": "reshuffle"}),
        "twins": (beams(0.01), "auto", {}),
        "cones": (ds.feasible(cones <= 0.5, row), "ring", {"strings": 3}),
        "sum": (ds.minimize(cones, row), "ring", {"strings": 2, "starts": 2}),
        "random": (ds.minimize(cones, row), "random", {}),
    }


def digest(result):
    facts = [result.x.tobytes(), result.x_last.tobytes(), result.fun, result.iterations]
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def unbroken():
    return {
        name: digest(ds.solve(problem, method, max_iter=18, **options))
        for name, (problem, method, options) in jobs().items()
    }


def begin():
    for name, (problem, method, options) in jobs().items():
        ds.solve(problem, method, max_iter=7, out=f"{name}.h5", **options)
    return {}


def finish():
    return {
        name: digest(ds.solve(problem, max_iter=18, out=f"{name}.h5", resume=True))
        for name, (problem, _, _) in jobs().items()
    }


if __name__ == "__main__":
    from mpi4py import MPI

    answer = {"begin": begin, "finish": finish}[sys.argv[1]]()
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(answer))
