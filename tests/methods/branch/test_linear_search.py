"""The tree with the linear relaxation: its bounds hold, whatever happens on the way."""

import re
from dataclasses import replace
from functools import cache, partial

import highspy
import numpy as np
import pytest
from branch_problems import (
    KINDS,
    is_feasible,
    least_by_slsqp,
    least_found,
    on_ranks,
    random_problem,
    ratios,
    rescaled,
    value,
)

from distsum.methods.branch.incumbent import Incumbent
from distsum.methods.branch.linear.lp import OutOfTime, SafeLP, propagated_bounds
from distsum.methods.branch.linear.relaxation import LinearRelaxation
from distsum.methods.branch.relaxation import RelaxationChoice
from distsum.methods.branch.tree import SearchTree
from distsum.parallel.team import Team
from distsum.sets.lp import LinearProgram, Solution

TOL, FLOOR = 1e-6, 1e-3
ROUNDING = 1e-10
LONG = 600.0  # seconds; runs are cut by node counts, so that they repeat exactly


def start(problem, x=None, team=None, tol=TOL, local_search=None, unit=FLOOR):
    choice = RelaxationChoice("linear", partial(LinearRelaxation, problem))
    search = SearchTree([choice], Incumbent(problem, tol, unit), team or Team(), local_search)
    if x is not None:
        search.offer(x)
    return search


def finish(problem, x=None, **options):
    search = start(problem, x, **options)
    search.advance(LONG, 5000)
    return search


def assert_proved(search, problem):
    assert search.is_solved and not search.is_exhausted
    assert is_feasible(problem, search.incumbent.x)
    assert search.primal_bound == pytest.approx(value(problem, search.incumbent.x), rel=1e-12)
    assert (
        0 <= search.primal_bound - search.dual_bound <= TOL * max(abs(search.primal_bound), FLOOR)
    )


@cache
def hard():
    """A problem that needs a few dozen nodes, a point in it, and its least value."""
    problem, x = random_problem("wide", 0, m=4)
    search = finish(problem, x, tol=1e-9)
    assert search.nodes > 20
    return problem, x, search.primal_bound


@pytest.mark.parametrize("m", [1, 2, 3, 4])
@pytest.mark.parametrize("kind", KINDS)
def test_no_feasible_point_beats_the_bound_at_any_stop(kind, m):
    problem, x = random_problem(kind, seed=m, m=m)
    search, bounds = start(problem, x if m % 2 else None), [-np.inf]
    while not (search.is_solved or search.is_exhausted) and search.nodes < 2000:
        before = search.nodes
        search.advance(LONG, 1)
        assert search.nodes <= before + 1
        assert is_feasible(problem, search.incumbent.x)
        bounds.append(search.dual_bound)
    assert_proved(search, problem)
    assert (np.diff(bounds) >= 0).all()
    assert search.dual_bound <= least_found(problem, x, starts=3) + ROUNDING


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["positive", "signs", "equalities", "affine"])
def test_agrees_with_many_local_solves(kind, seed):
    problem, x = random_problem(kind, 10 + seed)
    search, least = finish(problem, x), least_by_slsqp(problem, x)
    assert search.primal_bound == pytest.approx(least, rel=2 * TOL)
    assert search.dual_bound <= least + 1e-8  # SLSQP's points use up the feasibility tolerance


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "sparse"])
def test_units_do_not_matter(kind):
    problem, x = random_problem(kind, 20)
    other, units = rescaled(problem, 0)
    search, plain = finish(other, x * units), finish(problem, x)
    assert_proved(search, other)
    assert search.primal_bound == pytest.approx(plain.primal_bound, rel=2 * TOL)
    assert search.dual_bound <= plain.primal_bound + ROUNDING


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_size_of_the_objective_does_not_matter(factor):
    problem, _, least = hard()
    search = start(replace(problem, N=problem.N * factor, n0=problem.n0 * factor), unit=0.0)
    search.advance(LONG, 5000)
    assert search.is_solved
    assert search.primal_bound / factor == pytest.approx(least, rel=2 * TOL)


@pytest.mark.parametrize("kind", ["affine", "affine_rays", "rays"])
def test_huge_bounds_serve_for_none(kind):
    problem, x = random_problem(kind, 18)
    capped = replace(problem, ub=np.full(len(x), 1e10))
    search = finish(capped, x)
    assert_proved(search, capped)
    assert search.incumbent.ray is None
    assert search.primal_bound == pytest.approx(finish(problem, x).primal_bound, rel=2 * TOL)


def test_one_ratio_is_one_lp(monkeypatch):
    runs, run = [], SafeLP._run
    monkeypatch.setattr(SafeLP, "_run", lambda self: runs.append(1) or run(self))
    problem = ratios([[1, -2]], [1], [[1, 1]], [1], A_ub=[[1, 1]], b_ub=[3])
    search = start(problem)
    search.advance(LONG, 0)
    assert_proved(search, problem)
    assert search.primal_bound == pytest.approx(-5 / 4)
    assert (search.nodes, len(runs)) == (0, 1)


def test_components_with_one_denominator_are_one_ratio():
    # Alone, the second falls without limit.
    problem = ratios([[4, 2], [-1, 0]], [2, 1], [[0, 2], [0, 1]], [2, 1])
    search = finish(problem)
    assert_proved(search, problem)
    assert search.primal_bound == pytest.approx(1, rel=TOL)
    assert search.nodes == 0


# Each has its numerators, denominators, least value, and whether that lies at infinity.
UNBOUNDED_SETS = {
    "one ratio along a ray": ([[1]], [2], [[1]], [1], 1.0, True),
    "limit of zero": ([[0], [0]], [1, 1], [[1], [1]], [1, 2], 0.0, True),
    "two rays at once": ([[1, 0], [0, 2]], [2, 3], [[1, 0], [0, 1]], [1, 1], 3.0, True),
    "a ray ties with a point": ([[1, 2]], [1], [[1, 1]], [1], 1.0, False),
    "affine against a ratio": ([[1], [0]], [0, 4], [[0], [1]], [1, 1], 3.0, False),
    "a cone": ([[1, 0], [0, 4]], [0, 0], [[0, 1], [1, 0]], [0, 0], 4.0, False),
    "an unused variable": ([[1, 0], [0, 0]], [0, 4], [[0, 0], [1, 0]], [1, 1], 3.0, False),
    "a minimum inside the face at infinity": (
        [[1, 0], [0, 0], [0, 0]],
        [0, 4, 1],
        [[0, 0], [1, 0], [0, 1]],
        [1, 1, 1],
        3.0,
        True,
    ),
}


@pytest.mark.parametrize("name", UNBOUNDED_SETS)
def test_unbounded_sets(name):
    *terms, least, at_infinity = UNBOUNDED_SETS[name]
    problem = ratios(*terms)
    search = finish(problem)
    assert_proved(search, problem)
    assert search.dual_bound <= least + 1e-14
    assert search.primal_bound == pytest.approx(least, rel=TOL, abs=TOL * FLOOR)
    assert (search.incumbent.ray is not None) == at_infinity


def test_a_vertex_that_ties_with_a_ray_is_found():
    # (4x − 3y + 8)/(4x + 3y + 2) is 1 wherever y = 1, and tends to 1 as x grows.
    search = finish(ratios([[4, -3]], [8], [[4, 3]], [2], ub=[np.inf, 1]))
    assert search.is_solved and search.incumbent.ray is None
    assert search.primal_bound == pytest.approx(1, rel=1e-12)


def test_a_start_far_along_the_ray_is_still_at_infinity():
    problem = ratios([[1, 0], [0, 4]], [1, 1], [[0, 1], [1, 0]], [0, 0])
    search = finish(problem, np.array([2e9, 1e9]))
    assert_proved(search, problem)
    assert search.incumbent.ray is not None


def test_ratios_that_vanish_together_need_few_nodes():
    # x/y + 4y/x + 1/(2 - x - y) tends to 4.5 as (x, y) goes to 0 along (2, 1).
    N, D = [[1, 0], [0, 4], [0, 0]], [[0, 1], [1, 0], [-1, -1]]
    problem = ratios(N, [0, 0, 1], D, [0, 0, 2], ub=0.5)
    search = finish(problem)
    assert_proved(search, problem)
    assert search.dual_bound <= 4.5 <= search.primal_bound
    assert search.nodes < 200 and search.incumbent.ray is None


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        (ratios([[1, 1], [-1, 0]], [0, 0], [[1, 1], [0, 1]], [1, 1]), "without limit"),
        (ratios([[1], [0]], [0, -1], [[1], [1]], [1, 0], ub=1), "without limit"),
        (ratios([[1, 1], [1, 0]], [0, 1], [[1, 1], [0, 1]], [1, 0], ub=[1, 0]), "zero on the"),
    ],
)
def test_a_ratio_without_a_bound_is_refused_on_all_ranks(problem, reason, size):
    def refusal(team):
        search = finish(problem, team=team)
        assert search.is_exhausted and search.dual_bound == -np.inf
        assert re.match(f"component 1: .*{reason}", search.dead_end)
        return search.dead_end

    assert len(set(on_ranks(size, refusal))) == 1


def test_tolerance_zero_ends_without_claiming_too_much():
    problem, x, least = hard()
    search = finish(problem, x, tol=0.0)
    assert search.is_exhausted and not search.is_solved
    assert least - 1e-8 < search.dual_bound < search.primal_bound


def test_bad_offers_and_bad_local_search_are_ignored():
    problem, x, least = hard()
    calls = []

    def local_search(point):
        calls.append(point)
        return [None, point * 1e3, point * np.nan][len(calls) % 3]

    search = start(problem, x, local_search=local_search)
    search.offer(finish(replace(problem, b_ub=problem.b_ub * 2)).incumbent.x * 1e3)
    assert search.primal_bound == value(problem, x)
    search.advance(LONG, 5000)
    assert_proved(search, problem)
    assert search.primal_bound == pytest.approx(least, rel=TOL)
    assert 0 < len(calls) <= search.nodes / 4


def test_local_search_is_used():
    problem, x, least = hard()
    best = finish(problem, x, tol=1e-9).incumbent.x
    search = start(problem, x, local_search=lambda _: best)
    search.advance(LONG, 1)
    assert search.primal_bound == least


def test_a_point_just_outside_is_moved_in():
    problem, x = random_problem("equalities", 0)
    search = start(problem, x * (1 + 1e-7))
    assert is_feasible(problem, search.incumbent.x)


@pytest.mark.parametrize(("first", "second", "nodes"), [(1, 1, 0), (1, 3, 9), (3, 2, 9), (2, 1, 1)])
def test_resume_on_any_number_of_ranks(first, second, nodes):
    problem, x, least = hard()

    def begin(team):
        search = start(problem, x, team)
        search.advance(LONG, nodes)
        assert search.nodes == nodes
        return search.state(), search.primal_bound, search.dual_bound

    def resume(team):
        search = start(problem, team=team)
        search.restore(state)
        assert (search.primal_bound, search.dual_bound, search.nodes) == (best, bound, nodes)
        np.testing.assert_equal(search.state(), state)
        search.advance(LONG, 5000)
        assert_proved(search, problem)
        return search.incumbent.x.tobytes(), search.primal_bound, search.dual_bound, search.nodes

    (state, best, bound), *others = on_ranks(first, begin)
    for other, _, _ in others:
        np.testing.assert_equal(other, state)
    assert all(array.dtype.kind in "fib" for array in state.values())
    ((_, best, final, _),) = set(on_ranks(second, resume))
    assert bound <= final <= least + ROUNDING
    assert best == pytest.approx(least, rel=TOL)


def test_resume_inside_the_root():
    problem, x, _ = hard()
    search = start(problem, x)
    search.advance(0.0, 100)
    assert search.dual_bound == -np.inf
    again = start(problem)
    again.restore(search.state())
    again.advance(LONG, 5000)
    assert_proved(again, problem)


def test_resume_with_a_tighter_tolerance():
    problem, x, least = hard()
    loose, tight = finish(problem, x, tol=0.05), start(problem)
    tight.restore(loose.state())
    assert loose.is_solved and not (tight.is_solved or tight.is_exhausted)
    tight.advance(LONG, 5000)
    assert_proved(tight, problem)
    assert tight.dual_bound <= least + ROUNDING


@pytest.mark.parametrize("kind", ["wide", "separate_rays"])
def test_interrupted_lps_lose_nothing(kind, monkeypatch):
    problem, x = random_problem(kind, 51)
    least = finish(problem, x).primal_bound
    rng, run = np.random.default_rng(0), SafeLP._run

    def interrupted(self):
        if rng.random() < 0.2:
            raise OutOfTime
        return run(self)

    monkeypatch.setattr(SafeLP, "_run", interrupted)
    search = finish(problem, x)
    assert_proved(search, problem)
    assert search.dual_bound <= least + ROUNDING


STATUS = highspy.HighsModelStatus
FAULTS = {
    "fails": lambda rng, v, y: (STATUS.kSolveError, None, None),
    "says unbounded": lambda rng, v, y: (STATUS.kUnbounded, None, None),
    "says infeasible": lambda rng, v, y: (STATUS.kInfeasible, None, y),
    "invents a ray": lambda rng, v, y: (STATUS.kInfeasible, None, rng.normal(size=len(y))),
    "inflates duals": lambda rng, v, y: (STATUS.kOptimal, v, 1.5 * y),
    "blurs duals": lambda rng, v, y: (STATUS.kOptimal, v, y + 1e-3 * rng.normal(size=len(y))),
    "blurs values": lambda rng, v, y: (STATUS.kOptimal, v + 1e-2 * rng.normal(size=len(v)), y),
    "returns nan": lambda rng, v, y: (STATUS.kOptimal, v * np.nan, y * np.nan),
}


@pytest.mark.parametrize("share", [0.3, 1.0])
@pytest.mark.parametrize("kind", ["signs", "free", "wide"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_lp_never_prunes(fault, kind, share, monkeypatch):
    problem, x = random_problem(kind, 2)
    least = finish(problem, x, tol=1e-9).primal_bound
    rng, run = np.random.default_rng(0), SafeLP._run

    def faulty(self):
        status, values, duals = run(self)
        if values is None or rng.random() >= share:
            return status, values, duals
        return FAULTS[fault](rng, values, duals)

    search = start(problem, x)
    search.advance(LONG, 0)
    monkeypatch.setattr(SafeLP, "_run", faulty)
    for _ in range(15):
        search.advance(LONG, 1)
        assert search.dual_bound <= least + ROUNDING
        assert is_feasible(problem, search.incumbent.x)
    # Had the node with the optimum been lost, a sound solver could not finish the proof.
    monkeypatch.undo()
    search.advance(LONG, 5000)
    assert_proved(search, problem)
    assert search.dual_bound <= least + ROUNDING


def test_a_failed_root_lp_claims_nothing(monkeypatch):
    monkeypatch.setattr(SafeLP, "_run", lambda self: (STATUS.kSolveError, None, None))
    monkeypatch.setattr(LinearProgram, "minimise", lambda *_, **__: Solution(np.nan))
    search = finish(*random_problem("positive", 0))
    assert search.is_exhausted and search.dual_bound == -np.inf
    assert re.match("component 0: .*could not be solved", search.dead_end)


def test_a_failed_lp_is_solved_again_from_a_fresh_basis(monkeypatch):
    run, failures = SafeLP._run, [(STATUS.kSolveError, None, None)]
    monkeypatch.setattr(SafeLP, "_run", lambda self: failures.pop() if failures else run(self))
    none, bounds = np.zeros(0, int), (np.zeros(2), np.ones(2))
    lp = SafeLP(np.ones((1, 2)), np.ones(1), np.zeros(1, bool), bounds, (none, none), (0, 0))
    assert lp.solve(np.array([-1.0, -2.0])).bound == pytest.approx(-2) and not failures


def test_a_denominator_that_spans_too_many_orders_for_one_lp():
    problem = ratios([[1, -2]], [-1], [[1, 3]], [1e-13], ub=1)
    search = finish(problem)
    assert search.is_solved and search.dual_bound <= -1e13


def test_propagated_bounds():
    # x + 2y ≤ 4, x, y ≥ 0 and z = x - y; nothing limits w.
    matrix = np.array([[1.0, 2, 0, 0], [1, -1, -1, 0]])
    lower, upper = np.array([0, 0, -np.inf, -np.inf]), np.full(4, np.inf)
    found = propagated_bounds(matrix, np.array([4.0, 0]), np.array([False, True]), lower, upper)
    np.testing.assert_allclose(found, [[0, 0, -2, -np.inf], [4, 2, 4, np.inf]])
