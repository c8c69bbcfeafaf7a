"""Ways into the solver's inner layers, for tests of one piece at a time."""

import numpy as np

import distsum as ds
from distsum.prepare.derived import on_one_rank
from distsum.prepare.preparation import PresolveSettings
from distsum.process.control import Control


def instance_of(problem):
    with np.errstate(all="ignore"):
        return on_one_rank(
            problem, problem.x0, PresolveSettings(np.zeros(problem.n)), 1e-6, Control()
        )


def iterates(problem, method, count, **options):
    """x₀ … x_count, with every early stop off."""
    seen = []
    options = {"tol": 0, "max_iter": count, "record_every": 1} | options
    ds.solve(problem, method, callback=lambda progress: seen.append(progress.x), **options)
    return np.array(seen)
