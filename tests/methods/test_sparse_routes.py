"""Where projections are slow, `auto` begins with the interior method."""

import banded_problems as banded
import numpy as np
import pytest

import distsum as ds


def stages_of(problem):
    seen = []
    result = ds.solve(problem, starts=1, callback=lambda progress: seen.append(progress.stage))
    return result, set(seen)


def test_inequalities_over_many_equalities():
    rng = np.random.default_rng(0)
    rows, x = banded.polyhedron(rng, 400)
    norms = ds.Norm(banded.band(rng, 400, 400), rng.normal(size=(200, 2)))
    result, stages = stages_of(ds.feasible(norms <= norms(x) + 0.01, ds.Polyhedron(**rows)))
    assert (result.status, stages) == ("feasible", {"interior"})
    assert (norms(result.x) <= norms(x) + 0.01 + 1e-6).all()


@pytest.mark.parametrize("n", [500, 1600])
def test_thousands_of_inequalities_with_a_small_factor(n):
    rng = np.random.default_rng(0)
    x, A, wanted = rng.uniform(0.5, 2, n), *(banded.band(rng, m, n, [1]) for m in (2000, 100))
    over = ds.Polyhedron(A, A @ x, lb=0)
    result, stages = stages_of(ds.feasible(ds.Affine(wanted) >= 0.99 * wanted @ x, over))
    assert (result.status, stages) == ("feasible", {"interior"})
