"""Safeguards, each with a problem that ends worse or takes far longer when it is switched off.

The limits on the iterations lie between the counts with and without the safeguard. The paths on the
degenerate problems are sensitive to rounding, so a change to the linear algebra may call for other
seeds. A safeguard for which no seed can be found any more should be deleted.
"""

import numpy as np
import pytest
import strained_problems as made
from random_problems import draw_case

import distsum as ds
from distsum.methods.interior import InteriorSolver

# The safeguard: the family of problems, the seed, the status, and the most iterations.
NEEDED_BY = {
    # barrier.py
    "σ is small after a long step": (made.outer_minimax, 1, "optimal", 50),
    "the dual floor": (made.slow_limit, 2, "not_attained", 250),
    "the Newton decrement caps the dual floor": (made.open_set, 10, "not_attained", 90),
    "the recovery floor after a blocked step": (made.steep_constraints, 2, "optimal", 200),
    "the recovery floor for a blocked predictor, its cap, and centring only": (
        made.steep_constraints,
        8,
        "infeasible",
        110,
    ),
    "the target floor": (made.degenerate_sum, 12, "stationary", 70),
    # newton.py
    "x is held still, and curvature replaces inertia": (
        made.degenerate_sum,
        13,
        "not_attained",
        80,
    ),
    "the barrier pulls back": (made.degenerate_convex, 9, "optimal", 60),
    "rounding is not chased": (made.degenerate_minimax, 4, "not_attained", 60),
    "an inflated y is reset": (made.degenerate_sum, 36, "not_attained", 100),
    "the second-order term is capped": (made.homogeneous, 2, "optimal", 35),
    "a blocked corrector is weakened": (made.degenerate_minimax, 20, "not_attained", 100),
    "a linear problem's predictor is refined": (made.norms_in_a_ball, 2, "optimal", 50),
    "weighted centring and centrality correctors": (made.scene, 0, "optimal", 20),
    "the convexifier's floor": (lambda seed: draw_case(seed).problem()[0], 22, "stationary", 20),
    "a θ that was barely enough is raised": (made.open_set, 60, "stationary", 28),
    # kkt.py
    "pivoting": (made.open_set, 5, "not_attained", 80),
    # line_search.py
    "backtracking on the barrier": (made.homogeneous, 10, "optimal", 48),
    "damping after a poor model": (made.homogeneous, 5, "optimal", 190),
    "a row stays near its tangent": (made.steep_constraints, 22, "infeasible", 100),
    # termination.py and divergence.py
    "iterations after an acceptable one": (made.steep_constraints, 28, "optimal", 120),
    "the limit along a ray must be near": (made.slow_limit, 2, "not_attained", 250),
    "an exponential is at its limit early": (made.decaying, 0, "not_attained", 50),
    # restoration.py
    "multipliers are refined to a certificate": (made.degenerate_empty, 9, "infeasible", 12),
    "jammed steps count for more": (made.degenerate_empty, 16, "infeasible", 10),
    "restoration begins when stuck": (made.degenerate_empty, 10, "infeasible", 50),
    "a library is asked for a certificate": (made.degenerate_empty, 15, "infeasible", 60),
    # minimax.py and dinkelbach.py
    "a common zero at the origin, and patience when jammed": (made.homogeneous, 1, "optimal", 90),
    "a level that goes astray is given up": (made.outer_minimax, 23, "not_attained", 55),
    "rounds": (made.outer_minimax, 52, "optimal", 120),
    "the level leads t": (made.degenerate_minimax, 20, "not_attained", 100),
    "the level waits after a short step": (made.degenerate_minimax, 16, "optimal", 300),
    "a far level is moved in": (made.degenerate_minimax, 5, "not_attained", 100),
    "the level moves only while ρ is nearly linear": (made.outer_minimax, 55, "optimal", 40),
    "slacks follow the level": (made.outer_minimax, 18, "optimal", 20),
    "multipliers at a corner of 0/0": (made.corner, 2, "optimal", 25),
}


@pytest.fixture
def steps(monkeypatch):
    """A list with an entry for each iteration. The result of an empty set does not count them."""
    taken, iterate = [], InteriorSolver.iterate

    def counted(*arguments, **keywords):
        taken.append(None)
        return iterate(*arguments, **keywords)

    monkeypatch.setattr(InteriorSolver, "iterate", counted)
    return taken


@pytest.mark.parametrize("safeguard", NEEDED_BY)
def test_a_problem_that_needs_it(solve, steps, safeguard):
    family, seed, status, most = NEEDED_BY[safeguard]
    assert solve(family(seed), max_iter=most + 1).status == status
    assert len(steps) <= most


def test_a_solve_whose_multipliers_diverge_gives_up(solve, steps):
    solve(made.degenerate_minimax(21))
    assert len(steps) <= 140


def test_a_level_is_given_up_once_mu_has_vanished(solve, steps):
    larger = ds.Affine([[0], [1]], [1, 0]) / ds.Affine([[1], [0]], [0, 4])  # of 1/x and x/4
    result = solve(ds.minimax(1e-9 * larger, ds.Box(0.1)))
    assert (result.status, result.fun) == ("optimal", pytest.approx(0.5e-9, rel=1e-5, abs=0))
    assert len(steps) <= 40


@pytest.mark.parametrize("seed", range(3))
def test_a_ratio_that_has_collapsed_to_0_over_0_is_not_believed(solve, seed):
    """An information ratio with a sum of norms, whose value at the benchmark is only rounding."""
    rng, n = np.random.default_rng(seed), 10
    returns, risk = 0.01 * rng.normal(size=n), 0.05 * rng.normal(size=(n + 3, n))
    benchmark = rng.dirichlet(np.full(n, 3))
    error = 0.5 * ds.Norm(risk, -(risk @ benchmark)) + 0.5 * ds.Norm(-risk, risk @ benchmark)
    gain = ds.Affine(returns, -returns @ benchmark)
    result = solve(ds.maximize(gain / error, ds.Polyhedron(A_eq=np.ones(n), b_eq=1, lb=0)))
    # The best bet is unconstrained but for its sum, since the benchmark is inside the simplex.
    bets = np.vstack([np.eye(n - 1), -np.ones(n - 1)])
    R = np.linalg.qr(risk @ bets, mode="r")
    best = np.linalg.norm(np.linalg.solve(R.T, bets.T @ returns))
    assert result.status in ("optimal", "stationary")
    assert result.fun == pytest.approx(best, rel=1e-6)
