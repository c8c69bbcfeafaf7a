"""The spatial relaxation: for every term, outer function and set, no point beats a bound."""

import itertools
import math
from functools import cache

import numpy as np
import pytest
from branch_problems import on_ranks
from branch_sums import (
    OUTERS,
    SETS,
    SPECIALS,
    TERMS,
    least_sampled,
    prepared,
    random_sum,
    spatial_tree,
)

import distsum as ds
from distsum.methods.branch import selection
from distsum.methods.branch import tree as tree_module
from distsum.methods.branch.incumbent import PresolvedChecker
from distsum.methods.branch.relaxation import Node
from distsum.methods.branch.spatial.processor import NodeProcessor
from distsum.methods.branch.spatial.reformulation import reformulate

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


def start(problem, team=None, tol=TOL, **facts):
    return spatial_tree(prepared(problem), tol, team, **facts)


def assert_kept(processor, values, reach, rng):
    """Search a box around a point for anything as good as it. The point itself must survive."""
    box, size = processor.root_box.copy(), processor.root_box.shape[1]
    own, value = values[:size], values[-1]
    box[0, :3] = np.maximum(box[0, :3], own[:3] - reach * rng.random(3))
    box[1, :3] = np.minimum(box[1, :3], own[:3] + reach * rng.random(3))
    processor.load(Node(-math.inf, box))
    nodes, abandoned, slack = 0, math.inf, ROUNDING * (1 + abs(value))
    while len(processor) and nodes < 4:
        dive = processor.dive(1, value + 1e4 * slack, -math.inf, math.inf, punctual=False)
        nodes, abandoned = nodes + dive.nodes, min(abandoned, dive.abandoned_bound)
    margin = ROUNDING * (1 + np.abs(own))
    real = np.arange(size) != 5  # the epigraph variable has no value of its own
    assert abandoned <= value + slack or any(
        bound <= value + slack and ((low <= own + margin) & (own - margin <= high))[real].all()
        for bound, (low, high) in processor.open_nodes()
    )


@pytest.mark.parametrize(("term", "outer", "kind", "below", "reduced_space"), CASES)
def test_no_feasible_point_beats_a_bound(term, outer, kind, below, reduced_space):
    problem, points = random_sum(term, outer, kind, below=below)
    presolved, rng = prepared(problem), np.random.default_rng(0)
    least = least_sampled(problem, points[:60])
    structure = selection.structure_of(presolved, PresolvedChecker(presolved).denominators)
    structure = structure._replace(reduced_space=reduced_space)
    effort = selection.spatial_effort(presolved, structure)
    for formulation in selection.spatial_formulations(presolved, structure):
        builder = reformulate(presolved, formulation)
        for x, reach in zip(0.99 * points + 0.01 * points.mean(0), (1, 0.1, 1e-3), strict=False):
            processor = NodeProcessor(builder, reduced_space, effort, 1.0)
            y = x - presolved.preparation.origin
            length = processor.evaluate(y)[builder.normalisation] if formulation.homogenised else 1
            values = processor.evaluate(y / length, 1 / length)
            assert values[-1] == pytest.approx(problem.value(x), rel=1e-11, abs=1e-12)
            assert_kept(processor, values, reach, rng)
    # No local solver helps, so a search that had lost the optimum would end above it.
    tree = start(problem, tol=1e-5, reduced_space=reduced_space)
    for nodes in (1, 3, 100_000):
        tree.advance(LONG, nodes)
        assert tree.dual_bound <= least + ROUNDING
    assert tree.is_solved
    assert tree.primal_bound == pytest.approx(
        problem.value(tree.incumbent.x + presolved.preparation.origin)
    )


@cache
def hard():
    """Rates that need some dozens of nodes, and their least value."""
    G = np.random.default_rng(1).exponential(size=(8, 8))
    own = np.diag(np.diag(G))
    problem = ds.maximize(ds.log1p(ds.Affine(own) / ds.Affine(G - own, 0.01)), ds.Box(0, 1))
    tree = start(problem, tol=1e-8)
    tree.advance(LONG, 10_000)
    assert tree.is_solved and tree.nodes > 10
    return problem, tree.primal_bound


def assert_proves(tree, least):
    tree.advance(LONG, 10_000)
    assert tree.is_solved and not tree.is_exhausted
    assert tree.dual_bound <= least and tree.primal_bound == pytest.approx(least, rel=TOL)


@pytest.mark.parametrize(("first", "second", "nodes"), [(1, 3, 5), (3, 2, 6), (2, 1, 1)])
def test_resume_on_any_number_of_ranks(first, second, nodes):
    problem, least = hard()

    def begin(team):
        tree = start(problem, team)
        tree.advance(LONG, nodes)
        assert tree.nodes == nodes and not tree.is_solved
        return tree.state()

    def resume(team):
        tree = start(problem, team)
        tree.restore(state)
        np.testing.assert_equal(tree.state(), state)
        assert_proves(tree, least)
        return tree.incumbent.x.tobytes(), tree.dual_bound, tree.nodes

    state, *others = on_ranks(first, begin)
    np.testing.assert_equal(others, [state] * len(others))
    assert len(set(on_ranks(second, resume))) == 1


@pytest.mark.parametrize("nodes", [4, 10_000])
def test_resume_with_a_tighter_tolerance(nodes):
    problem, least = hard()
    loose, tight = start(problem, tol=0.3), start(problem)
    loose.advance(LONG, nodes)
    tight.restore(loose.state())
    assert (tight.dual_bound, tight.nodes) == (
        loose.dual_bound,
        loose.nodes,
    ) and not tight.is_solved
    assert_proves(tight, least)


def test_boxes_of_another_graph_are_not_used():
    problem, least = hard()
    first, second = start(problem), start(problem)
    first.advance(LONG, 4)
    state = first.state()
    state["relaxation/graph"] += 1
    state["open"][:, 0] = np.inf  # these would end the search at once
    second.restore(state)
    assert_proves(second, least)
    assert second.nodes > 10


def test_interrupted_nodes_lose_nothing():
    problem, least = hard()
    tree = start(problem)
    for _ in range(30):
        tree.advance(-1.0, 100)  # long past the time at which a node is interrupted
        assert tree.dual_bound <= least
    assert_proves(tree, least)


def test_a_damaged_tableau_never_prunes():
    problem, least = hard()
    tree, rng = start(problem), np.random.default_rng(0)
    for _ in range(12):
        tree.advance(LONG, 1)
        processor = tree.relaxation._processor
        entries = processor._reals[1:, processor._work.entries_offset :]
        entries *= rng.uniform(0.5, 1.5, entries.shape[1])
        assert tree.dual_bound <= least
    assert_proves(tree, least)


def test_a_full_queue_only_changes_the_order(monkeypatch):
    problem, least = hard()
    monkeypatch.setattr(tree_module, "_MAX_QUEUE_BYTES", 0)
    assert_proves(start(problem), least)


def test_tolerance_zero_ends_without_claiming_too_much():
    problem, least = hard()
    tree = start(problem, tol=0.0)
    tree.advance(LONG, 10_000)
    assert tree.is_exhausted and not tree.is_solved
    assert least - 1e-7 < tree.dual_bound < least
    assert tree.primal_bound == pytest.approx(least, rel=1e-10)  # the search's resolution
