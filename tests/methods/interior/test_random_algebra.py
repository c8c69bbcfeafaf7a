"""Random expressions as sums, as minimax problems and under curved constraints, against SLSQP."""

import numpy as np
import pytest
from expressions import BOX, draw_expression
from scipy.optimize import minimize

import distsum as ds

N = 3
KINDS = ("sum", "minimax", "constrained sum", "constrained minimax")


def draw(seed):
    """The problem, whether it is a minimax, its components, and the constraints' slacks."""
    rng, kind = np.random.default_rng([seed, 1]), KINDS[seed % len(KINDS)]
    drawn = [draw_expression(int(s), N) for s in rng.integers(10**6, size=rng.integers(1, 3))]
    over, slacks, planted = [BOX], [], rng.uniform(0.5, 2.5, N)
    for s in rng.integers(10**6, size=2 * ("constrained" in kind)):
        g, plain = draw_expression(int(s) + (s % 11 == 0), N)
        if isinstance(g, ds.Affine) or len(getattr(g, "_groups", ())) == 0:
            level = plain(planted) + 0.05 * np.abs(plain(planted))
            over.append(g <= level)
            slacks.append(lambda x, level=level, plain=plain: level - plain(x))
    worst = "minimax" in kind
    if worst:  # which takes no sums of ratios
        drawn = [one for one in drawn if not hasattr(one[0], "_groups")] or [draw_expression(2, N)]
    problem = (ds.minimax if worst else ds.minimize)([g for g, _ in drawn], over)
    return problem, worst, lambda x: np.concatenate([f(x) for _, f in drawn]), slacks, planted


def by_slsqp(worst, values, slacks, start):
    """The value of a point that meets the constraints; the last variable is a minimax's level."""
    limits = [{"type": "ineq", "fun": lambda v, s=s: s(v[:N])} for s in slacks]
    limits += [{"type": "ineq", "fun": lambda v: v[N] - values(v[:N])}] * worst
    x = minimize(
        lambda v: v[N] if worst else values(v[:N]).sum(),
        np.append(start, values(start).max()),
        method="SLSQP",
        bounds=[(0.2, 3)] * N + [(None, None)],
        constraints=limits,
        tol=1e-12,
    ).x[:N]
    if not all((s(x) >= -1e-9).all() for s in slacks):
        return np.inf
    return values(x).max() if worst else values(x).sum()


@pytest.mark.parametrize("seed", range(32))
def test_no_better_point_is_found(solve, seed):
    problem, worst, values, slacks, planted = draw(seed)
    result = solve(problem)
    x, proved = result.x, worst or problem.m == 1
    assert result.status in (("optimal",) if proved else ("optimal", "stationary"))
    assert all((s(x) >= -1e-7).all() for s in slacks)
    assert result.fun == pytest.approx(values(x).max() if worst else values(x).sum(), abs=1e-10)
    starts = [x, planted] if result.status == "optimal" else [x]
    best = min(by_slsqp(worst, values, slacks, start) for start in starts)
    assert result.fun <= best + 2e-6 * max(abs(best), 1)
    if result.status == "optimal":
        assert result.bound <= best + 1e-8 * max(abs(best), 1)
