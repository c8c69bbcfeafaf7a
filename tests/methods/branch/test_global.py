"""`--method global` from the outside; the other files test the searches themselves."""

import numpy as np
import pytest
import scipy.sparse
from launch import cli, summary

import distsum as ds


def ratios(seed, m=4, n=6):
    """A problem with ratios of either sign above and below the line, and feasible samples."""
    rng = np.random.default_rng(seed)
    N, n0, A = rng.normal(size=(m, n)), rng.normal(size=m), rng.random((3, n))
    side = rng.choice([-1, 1], m)
    D, d0 = side[:, None] * rng.random((m, n)), side * rng.uniform(0.05, 1, m)
    points = rng.dirichlet(np.full(n, 0.2), 4000)
    points *= (rng.random(4000) ** 0.2 / (points @ A.T).max(axis=1))[:, None]
    form = scipy.sparse.csr_array if seed % 3 == 0 else np.array
    groups = [ds.Affine(form(N), n0) / ds.Affine(form(D), d0), ds.Affine(0.1 * N[0])]
    problem = (ds.maximize if seed % 2 else ds.minimize)(groups, ds.Polyhedron(form(A), 1, lb=0))
    return problem, lambda x: ((x @ N.T + n0) / (x @ D.T + d0)).sum(-1) + 0.1 * x @ N[0], points


@pytest.mark.parametrize("seed", range(10))
def test_no_feasible_point_beats_the_bound_at_any_stop(seed):
    problem, value, points = ratios(seed)
    sign = -1 if problem.sense == "max" else 1
    local = ds.solve(problem)
    lowest = min((sign * value(points)).min(), sign * local.fun)
    for limit in (0, 2, None):
        result = ds.solve(problem, "global", max_iter=limit)
        assert sign * result.bound <= lowest + 1e-9
        assert result.fun == pytest.approx(value(result.x))
        assert result.violation <= 1e-8
        assert (result.status == "optimal") == (result.gap <= 1e-6)
    assert result.status == "optimal"
    assert local.fun == pytest.approx(result.fun, rel=2e-6)


def test_the_trajectory_holds_both_curves(tmp_path):
    result = ds.solve(ratios(2, m=6, n=20)[0], "global", out=tmp_path / "run.h5")
    rows = ds.open_run(result.out).trajectory
    assert len(rows.iteration) > 3
    assert (np.diff(rows.bound) >= 0).all() and (np.diff(rows.best) <= 0).all()
    assert (rows.bound[-1], rows.best[-1]) == (result.bound, result.fun)
    assert rows.bound[0] < result.bound


TERM = ds.Affine([[1, 2]], 1)
CUSTOM = ds.Custom(1, 2, lambda i, x: x @ x, lambda i, x: x)


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (ds.minimize([TERM, CUSTOM], ds.Box(0, 1)), r"components\[1\] has a Custom"),
        (ds.minimize(TERM, ds.CustomSet(lambda x: x.clip(0, 1))), "CustomSet"),
        (ds.feasible(TERM <= 1), "feasibility"),
    ],
    ids=range(3),
)
def test_other_problems_are_refused_with_the_method_to_use(problem, reason):
    with pytest.raises(ds.InputError, match=f"{reason}.*--method auto"):
        ds.solve(problem, "global")


@pytest.mark.mpi
def test_ranks_prove_the_same_optimum(tmp_path):
    problem = ratios(4, m=5, n=12)[0]
    ds.save(problem, tmp_path / "p.h5")
    found = summary(cli("run", "p.h5", "--method", "global", "--json", ranks=3, cwd=tmp_path))
    assert (found["status"], found["ranks"]) == ("optimal", 3)
    assert found["fun"] == pytest.approx(ds.solve(problem, "global").fun, rel=2e-6)
