"""A convex sum that is too dense for the interior method is proved by the descent itself."""

from contextlib import closing

import numpy as np
import pytest
import scipy.optimize

import distsum as ds
from distsum.runs.access import RunWriter

M, N = 800, 30
RNG = np.random.default_rng(0)
A, B, U = RNG.standard_normal((M, N)), RNG.standard_normal(M), RNG.random((M, N))
SETS = {
    "free": None,
    "orthant": ds.Box(0),
    "simplex": ds.Polyhedron(A_eq=np.ones((1, N)), b_eq=[1], lb=0),
    "rows": ds.Polyhedron(U[:4], np.full(4, 0.05), lb=0),
    "ball": ds.Ball(np.zeros(N), 0.05),
}
SUMS = {
    "squares": ds.Quadratic(A[:, None], B[:, None]),
    "exponentials": ds.Exp(A / 5, B),
    "norms": ds.Norm(A.reshape(-1, 2, N), B.reshape(-1, 2)),
    "weighted kinks": (1 + U[:, 0]) * abs(ds.Affine(A, B)),
}


@pytest.mark.parametrize("over", SETS)
@pytest.mark.parametrize("terms", SUMS)
def test_it_ends_optimal_with_a_bound_that_holds(terms, over):
    problem, stages = ds.minimize(SUMS[terms], SETS[over]), set()
    result = ds.solve(problem, callback=lambda p: stages.add(p.stage))
    assert result.status == "optimal" and "interior" not in stages
    best = ds.solve(problem, "interior", tol=1e-9).fun
    assert result.bound <= best * (1 + 1e-10) and result.fun <= best * (1 + 1e-6)


def test_the_bound_is_below_an_independent_optimum():
    x, norm = scipy.optimize.nnls(A, -B)
    result = ds.solve(ds.minimize(SUMS["squares"], SETS["orthant"]))
    assert norm**2 * (1 - 1e-6) <= result.bound <= norm**2 * (1 + 1e-13)
    assert result.x == pytest.approx(x, abs=1e-7)


def test_a_run_that_is_stopped_while_it_refines_resumes_to_the_same_bits(tmp_path):
    problem, out = ds.minimize(SUMS["norms"], SETS["simplex"]), tmp_path / "run.h5"
    whole = ds.solve(problem)
    ds.solve(problem, out=out, callback=lambda p: p.iteration == whole.iterations - 1)
    with closing(RunWriter(out, resume=True, overwrite=False, numbered=False)) as writer:
        assert writer.checkpoint.state["method/current/refinements_left"] > 0
    resumed = ds.solve(problem, out=out, resume=True)
    assert (resumed.status, resumed.bound) == ("optimal", whole.bound)
    assert np.array_equal(resumed.x, whole.x)
