"""The compiled search: for every term, outer function and set, no feasible point beats a bound."""

import itertools
import math
from functools import cache

import numpy as np
import pytest
from branch_problems import on_ranks
from branch_sums import OUTERS, SETS, SPECIALS, TERMS, least_sampled, prepared, random_sum

import distsum as ds
from distsum.methods.branch import pool
from distsum.methods.branch.spatial import strategy
from distsum.methods.branch.spatial.denominators import Denominators
from distsum.methods.branch.spatial.diver import Diver
from distsum.methods.branch.spatial.lifting import Lifting
from distsum.methods.branch.spatial.tree import Tree
from distsum.parallel.team import Team

TOL, ROUNDING = 1e-6, 1e-11
LONG = 600.0  # seconds; runs are cut by node counts
# The sets, the side of the line and the space take turns. Their numbers share no factor.
PAIRS = [*itertools.product(TERMS, OUTERS), *itertools.product(SPECIALS, ["plain"] * 3)]
CASES = [
    (term, outer, SETS[k % len(SETS)], k % 5 < 2, k % 3 == 0)
    for k, (term, outer) in enumerate(PAIRS)
]


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):  # as in a solve
        yield


def choices(whole, monkeypatch, by_variables):
    monkeypatch.setattr(strategy, "branches_on_variables", lambda _: by_variables)
    return strategy.strategies(whole, Denominators(whole).are_clear())


def assert_kept(diver, values, reach, rng):
    """Search a box around a point for anything as good as it. The point itself must survive."""
    box, size = diver.root.copy(), diver.root.shape[1]
    own, value = values[:size], values[-1]
    box[0, :3] = np.maximum(box[0, :3], own[:3] - reach * rng.random(3))
    box[1, :3] = np.minimum(box[1, :3], own[:3] + reach * rng.random(3))
    diver.begin(-math.inf, box)
    last, slack = diver.nodes + 4, ROUNDING * (1 + abs(value))
    while len(diver) and diver.nodes < last:
        diver.run(1, value + 1e4 * slack, -math.inf, math.inf, punctual=False)
    margin = ROUNDING * (1 + np.abs(own))
    real = np.arange(size) != 5  # the spare leaf has no value of its own
    assert diver.given_up <= value + slack or any(
        bound <= value + slack and ((low <= own + margin) & (own - margin <= high))[real].all()
        for bound, (low, high) in diver.open_nodes()
    )


@pytest.mark.parametrize(("term", "outer", "kind", "below", "by_variables"), CASES)
def test_no_feasible_point_beats_a_bound(term, outer, kind, below, by_variables, monkeypatch):
    problem, points = random_sum(term, outer, kind, below=below)
    whole, rng = prepared(problem), np.random.default_rng(0)
    least = least_sampled(problem, points[:60])
    for choice in choices(whole, monkeypatch, by_variables):
        builder = Lifting(whole, choice).builder
        for x, reach in zip(0.99 * points + 0.01 * points.mean(0), (1, 0.1, 1e-3), strict=False):
            diver, y = Diver(builder, choice, 1.0), x - whole.preparation.origin
            length = 1.0 if builder.chart is None else diver.values_at(y)[builder.chart]
            values = diver.values_at(y / length, 1 / length)
            assert values[-1] == pytest.approx(problem.value(x), rel=1e-11, abs=1e-12)
            assert_kept(diver, values, reach, rng)
    # No local solver helps, so a search that had lost the optimum would end above it.
    tree = Tree(whole, choices(whole, monkeypatch, by_variables)[0], Team(), 1e-5, 1.0, None)
    for nodes in (1, 3, 100_000):
        tree.advance(LONG, nodes)
        assert tree.bound <= least + ROUNDING
    assert tree.closed
    assert tree.best == pytest.approx(problem.value(tree.x + whole.preparation.origin))


@cache
def hard():
    """Rates that need some dozens of nodes, and their least value."""
    G = np.random.default_rng(1).exponential(size=(8, 8))
    own = np.diag(np.diag(G))
    problem = ds.maximize(ds.log1p(ds.Affine(own) / ds.Affine(G - own, 0.01)), ds.Box(0, 1))
    tree = start(problem, tol=1e-8)
    tree.advance(LONG, 10_000)
    assert tree.closed and tree.nodes > 10
    return problem, tree.best


def start(problem, team=None, tol=TOL):
    whole = prepared(problem)
    return Tree(whole, strategy.strategies(whole, True)[0], team or Team(), tol, 1.0, None)


def assert_proves(tree, least):
    tree.advance(LONG, 10_000)
    assert tree.closed and not tree.exhausted
    assert tree.bound <= least and tree.best == pytest.approx(least, rel=TOL)


@pytest.mark.parametrize(("first", "second", "nodes"), [(1, 3, 5), (3, 2, 6), (2, 1, 1)])
def test_resume_on_any_number_of_ranks(first, second, nodes):
    problem, least = hard()

    def begin(team):
        tree = start(problem, team)
        tree.advance(LONG, nodes)
        assert tree.nodes == nodes and not tree.closed
        return tree.state()

    def resume(team):
        tree = start(problem, team)
        tree.restore(state)
        np.testing.assert_equal(tree.state(), state)
        assert_proves(tree, least)
        return tree.x.tobytes(), tree.bound, tree.nodes

    state, *others = on_ranks(first, begin)
    np.testing.assert_equal(others, [state] * len(others))
    assert len(set(on_ranks(second, resume))) == 1


@pytest.mark.parametrize("nodes", [4, 10_000])
def test_resume_with_a_tighter_tolerance(nodes):
    problem, least = hard()
    loose, tight = start(problem, tol=0.3), start(problem)
    loose.advance(LONG, nodes)
    tight.restore(loose.state())
    assert (tight.bound, tight.nodes) == (loose.bound, loose.nodes) and not tight.closed
    assert_proves(tight, least)


def test_boxes_of_another_graph_are_not_used():
    problem, least = hard()
    first, second = start(problem), start(problem)
    first.advance(LONG, 4)
    state = first.state()
    state["nodes"][2] += 1
    state["open"][:, 0] = np.inf  # these would end the search at once
    second.restore(state)
    assert_proves(second, least)
    assert second.nodes > 10


def test_interrupted_nodes_lose_nothing():
    problem, least = hard()
    tree = start(problem)
    for _ in range(30):
        tree.advance(-1.0, 100)  # long past the time at which a node is interrupted
        assert tree.bound <= least
    assert_proves(tree, least)


def test_a_damaged_tableau_never_prunes():
    problem, least = hard()
    tree, rng = start(problem), np.random.default_rng(0)
    for _ in range(12):
        tree.advance(LONG, 1)
        entries = tree._diver._reals[1:, tree._diver._real_header :]
        entries *= rng.uniform(0.5, 1.5, entries.shape[1])
        assert tree.bound <= least
    assert_proves(tree, least)


def test_a_crowded_pool_only_changes_the_order(monkeypatch):
    problem, least = hard()
    monkeypatch.setattr(pool, "_MOST_BYTES", 0)
    assert_proves(start(problem), least)


def test_tolerance_zero_ends_without_claiming_too_much():
    problem, least = hard()
    tree = start(problem, tol=0.0)
    tree.advance(LONG, 10_000)
    assert tree.exhausted and not tree.closed
    assert least - 1e-7 < tree.bound < least
    assert tree.best == pytest.approx(least, rel=1e-10)  # the search's resolution
