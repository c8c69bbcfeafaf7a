"""Ways into the solver's inner layers, for tests of one piece at a time."""

import numpy as np

import distsum as ds
from distsum._control import Control
from distsum.prepared.instance import alone
from distsum.prepared.preparation import Frame


def instance_of(problem):
    with np.errstate(all="ignore"):
        return alone(problem, problem.x0, Frame(np.zeros(problem.n)), 1e-6, Control())


def iterates(problem, method, count, **options):
    """x₀ … x_count, with every early stop off."""
    seen = []
    options = {"tol": 0, "max_iter": count, "record_every": 1} | options
    ds.solve(problem, method, callback=lambda progress: seen.append(progress.x), **options)
    return np.array(seen)
