"""Runs under mpirun for test_ranks.py, and prints JSON on rank 0."""

import hashlib
import json
import sys
from dataclasses import replace

import numpy as np
import scipy.sparse
from awkward import CHANGES, draw, rescaled
from level_problems import every_kind
from mpi4py import MPI
from random_problems import draw_case
from sparse_problems import total_variation

import distsum as ds

world = MPI.COMM_WORLD


def digests():
    rng = np.random.default_rng(0)
    binding = ds.load("mcdpe:projects=12,factors=10,productions=23,budget=11")
    A, centre = rng.normal(size=(13, 2, 4)), rng.normal(size=4)
    rows = rng.normal(size=(6, 4))
    shared = ds.minimize(ds.Norm(A, -A @ centre), ds.Polyhedron(rows, rows @ centre + 0.01))
    few = ds.minimize(ds.Norm(A[:2], 1), ds.Ball(0, 0.1))  # fewer components than ranks
    C = scipy.sparse.random_array((2500, 9), density=0.4, rng=rng)  # leaves of several rows
    large = ds.maximize(ds.Log(C, 1) / ds.Affine(C, 0.3), ds.Polyhedron(np.ones(9), 2, lb=0))
    inequalities = ds.feasible(
        [ds.Affine(rng.normal(size=(40, 4)), 1) <= 1.5, ds.Norm(A, 1) <= 1.6]
    )
    linear = ds.minimize(
        ds.Affine(rng.random((3, 4)), 1) / ds.Affine(rng.random((3, 4)), 1), ds.Box(0, 9)
    )
    short = {"tol": 0, "max_iter": 12}
    jobs = {
        "ring": (binding, "ring", short),
        "shift": (binding, "ring", short | {"order": "shift", "step": "constant:1"}),
        "reshuffle": (binding, "ring", short | {"order": "reshuffle", "seed": 3}),
        "starts": (binding, "ring", short | {"starts": 5}),
        "dynamic": (shared, "ring", short | {"step": "dynamic"}),
        "dynamic by LP": (linear, "ring", short | {"step": "dynamic", "holder": (1, 1)}),
        "random": (binding, "random", {"max_iter": 80, "starts": 2}),
        "random dynamic": (shared, "random", short | {"step": "dynamic"}),
        "random feasibility": (inequalities, "random", {"max_iter": 60, "x0": [9, 9, 9, 9]}),
        "sgpm": (shared, "sgpm", short),
        "few": (few, "ring", short),
        "few gradient": (few, "gradient", {}),
        "feasibility": (inequalities, "auto", {"x0": [9, 9, 9, 9]}),
        "large": (large, "gradient", {"starts": 1}),
        "auto": (binding, "auto", {"starts": 2}),
        "linear auto": (linear, "auto", {"starts": 3}),
        "mixed": (draw_case(14).problem(rng, 1e6)[0], "auto", {"starts": 2}),
        "interior": (binding, "interior", {"starts": 2}),
        "interior cones": (few, "interior", {}),
        "interior feasibility": (inequalities, "interior", {"x0": [9, 9, 9, 9]}),
        "interior mixed": (draw_case(15).problem(rng, 1e6)[0], "interior", {"starts": 2}),
        "ray": (ds.load("mcdpe:projects=3,factors=4,productions=5"), "gradient", {"starts": 1}),
    }
    jobs |= {name: (problem, "interior", {"starts": 1}) for name, problem in every_kind().items()}
    jobs["conic"] = total_variation(30)[0].problem(), "auto", {}
    for seed in (9, 18, 26, 38):
        original = draw(seed)
        for change in CHANGES:
            original = change(original, rng) if change is not rescaled else original
        jobs[f"awkward {seed}"] = original.problem(), "auto", {"starts": 2}
    # Rows of one group that are read differently: before a camera, behind it, and neither.
    squares = ds.Quadratic([np.eye(2)] * 3, [[-1, 0], [-1, -1], [0, -1]], [0, 0, -1])
    depths = ds.Affine([[1, -1], [1, 0], [0, 0]], [0, -10, 1])
    jobs["sides"] = ds.feasible(squares / depths <= 2, ds.Box(0, 5)), "auto", {}
    cubes = ds.Power([[1], [1], [-1]], [1, -9, 9], 3) / ds.Affine([[1], [1], [1]], [1, -9, 1])
    jobs["cubes"] = ds.minimize(cubes, ds.Box(0, 5)), "auto", {"starts": 2}
    # Only the last rank's ratio has a ray, and no start comes near it.
    trapped = ds.Affine([[0, 0], [0, 1], [1, 0]], [20, 0, 0]) / ds.Affine(np.eye(3, 2), 1)
    jobs["far ray"] = ds.maximize(trapped, ds.Box(0, [None, 1]), x0=[0, 1]), "auto", {"starts": 1}
    bets = ds.Affine(np.eye(4), -0.25)
    active = (np.abs(A[:5, 0]) @ bets) / ds.Norm(A[:5], -A[:5].sum(axis=2) / 4)
    jobs["scale-free"] = ds.maximin(active, ds.Box(0)), "auto", {}
    found = {}
    for name, (problem, method, options) in jobs.items():
        result = ds.solve(problem, method, out="run.h5", overwrite=True, record_x=True, **options)
        facts = [result.x, result.x_last, result.fun, result.bound, result.start_values]
        digest = repr([result.status, *(np.asarray(one, float).tobytes() for one in facts)])
        assert len(set(world.allgather(digest))) == 1, name
        if world.rank == 0:
            run = ds.open_run("run.h5")
            columns = [values for key, values in run.trajectory.items() if key != "seconds"]
            digest += repr([values.tobytes() for values in (*columns, run.components)])
        found[name] = hashlib.sha256(digest.encode()).hexdigest()
    return found


def draws():
    """Active component i pushes xᵢ by 1 and stays active, so x counts the draws."""
    reports = []
    # Half are active, and rejection finds them; then so few that the ranks must count.
    for m, active in ((12, [0, 1, 2, 3, 5, 11]), (150, [3, 4, 5, 149])):
        level = np.full(m, 1e9)
        level[active] = -1e9
        problem = ds.feasible(ds.Affine(-scipy.sparse.eye_array(m)) <= level, x0=np.zeros(m))
        result = ds.solve(problem, "random", step="constant:1", tol=0, max_iter=900)
        reports.append([active, result.x_last.round().tolist()])
    return reports


def blocks():
    if world.rank == 0:
        ds.save(ds.load("mcdpe:productions=3000,factors=40,budget=50"), "problem.h5")
    world.Barrier()
    problem, read = ds.load("problem.h5"), []
    term = problem._groups[0]._denominator
    lazy = term.A
    term.A = replace(
        lazy, read=lambda first, end: read.append([first, end]) or lazy.read(first, end)
    )
    ds.solve(problem, "ring", max_iter=1)
    colour = world.rank % 2
    own = ds.minimize(ds.Affine([[1.0]]), ds.Box(1 + colour, 9))
    result = ds.solve(own, comm=world.Split(colour))
    return {"rows read": world.gather(read), "subgroups": world.gather([result.ranks, result.fun])}


if __name__ == "__main__":
    answer = {"digests": digests, "draws": draws, "blocks": blocks}[sys.argv[1]]()
    if world.rank == 0:
        print(json.dumps(answer))
