"""For each safeguard of the spatial relaxation, a problem on which the search fails without it.

No local solver helps, and there is no other relaxation to fall back to. The numerically hardest
cases also need the perturbation of the simplex costs, the least unit of a variable, the dropping of
tiny multipliers, the distance that tangents keep from a pole, and the longer stall limit.
"""

from typing import NamedTuple

import numpy as np
import pytest
from branch_sums import fading_sum, linear_sum, prepared, random_sum, spatial_tree, wide_sum

import distsum as ds

PLAIN = -1  # the last formulation


class Case(NamedTuple):
    problem: ds.Problem
    max_nodes: int  # a few times what the search takes
    tol: float = 1e-6
    formulation: int = 0
    reduced_space: bool = False


def fading(kind, seed):
    return ds.maximize(fading_sum(kind, seed), ds.Box(0))


def on_orthant(term, outer, seed, below=False):
    return random_sum(term, outer, "orthant", seed, below=below)[0]


SOLVED = {
    "retries of a failed LP": Case(fading("log", 1), 100),
    "rebuild of an inaccurate tableau": Case(wide_sum("affine", "cube", 3, 1e5), 200, 1e-6, PLAIN),
    "wider tolerance after an unproved infeasibility": Case(
        on_orthant("affine", "log", 1), 2000, formulation=PLAIN
    ),
    "pivot tolerance": Case(fading("variance", 1), 200),
    "separation of rays": Case(random_sum("inverse", "plain", "box", 2, 4)[0], 50, 1e-6, 0, True),
    "finer cuts for an unexplained gap": Case(
        on_orthant("constant_above", "root_of_log1p", 2), 300
    ),
    "cuts for gross errors": Case(on_orthant("concave_sum", "plain", 1, below=True), 200, 1e-9),
    "branching on a ratio with a pole": Case(linear_sum("separate_rays", 7), 100, 1e-6, PLAIN),
    "branching on the widest leaf": Case(fading("log", 3), 400, formulation=PLAIN),
    "finite width of an unbounded range": Case(
        on_orthant("cube", "root_of_log1p", 2), 2500, reduced_space=True
    ),
    "tightening of unbounded inputs": Case(fading("root", 7), 100, 1e-9),
}
# These gaps cannot be closed, and the search has to notice that.
ENDED = {
    "abandoning a gap that is all rounding": Case(
        wide_sum("convex_sum", "log", 2, 30), 1000, reduced_space=True
    ),
    "greatest magnitude to branch at": Case(linear_sum("zero_over_zero", 4), 1500, 1e-6, 0, True),
    "cuts for violated ranges": Case(
        on_orthant("convex_sum", "inverse", 2, below=True), 1500, 1e-9, reduced_space=True
    ),
    "greatest derivative": Case(wide_sum("exp", "square", 1, 1e5), 450, tol=0.0),
    "logarithmic scale of a denominator": Case(on_orthant("negative_below", "root", 0), 1000, 0.0),
}


def search(case):
    with np.errstate(all="ignore"):  # as in a solve
        presolved = prepared(case.problem)
        tree = spatial_tree(
            presolved, case.tol, formulation=case.formulation, reduced_space=case.reduced_space
        )
        while not tree.is_finished and tree.nodes < case.max_nodes:
            tree.advance(600.0, 20 + tree.nodes // 4)  # a stall is noticed between rounds
    return tree


@pytest.mark.parametrize("safeguard", SOLVED)
def test_the_gap_is_closed(safeguard):
    assert search(SOLVED[safeguard]).is_solved


@pytest.mark.parametrize("safeguard", ENDED)
def test_the_search_ends(safeguard):
    assert search(ENDED[safeguard]).is_finished


def test_tangents_of_a_huge_exponential_stay_usable():
    tree = search(Case(wide_sum("exp", "plain", 1, 1e3), 100, tol=0.0))
    assert tree.primal_bound < -1e48
    assert tree.dual_bound == pytest.approx(tree.primal_bound, rel=0.01)
