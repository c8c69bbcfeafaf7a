"""What `auto` says of a proof, and the space that a search would branch in."""

import numpy as np
import pytest
from branch_sums import prepared

import distsum as ds
from distsum.methods.branch.tree_size import (
    describe_tree_size,
    nonconvex_components,
    prefers_reduced_space,
)


def ratios(m, n):
    rng = np.random.default_rng(0)
    return ds.Affine(rng.random((m, n))) / ds.Affine(rng.random((m, n)), 0.5)


@pytest.mark.parametrize(
    ("group", "reduced_space", "words"),
    [
        (ratios(8, 100), False, "within a minute"),
        (ratios(300, 3), True, "within a minute"),
        (ds.log1p(ratios(18, 18)), False, "within a minute"),
        (ratios(18, 18), False, "can take hours"),
        (ratios(100, 7), True, "can take hours"),
        (ratios(60, 50), False, "unlikely to finish at this size: 60 components"),
    ],
    ids=range(6),
)
def test_the_smaller_space_decides(group, reduced_space, words):
    presolved = prepared(ds.maximize(group, ds.Box(0, 1)))
    assert prefers_reduced_space(presolved) == reduced_space
    assert words in describe_tree_size(presolved)


def test_shared_denominators_and_convex_components_count_little():
    rng = np.random.default_rng(0)
    multiples = ds.Affine(np.outer(rng.uniform(1, 2, 40), [1, 2, 3, 1, 1, 1, 1, 1]))
    groups = [ds.Affine(rng.normal(size=(40, 8))) / multiples, ds.Affine(rng.random((40, 8)))]
    problem = ds.minimize([*groups, ratios(2, 8)], ds.Box(1, 2))
    assert nonconvex_components(prepared(problem)) == 3
    assert ds.solve(problem, "global").status == "optimal"


def test_auto_advises_and_does_not_branch():
    result = ds.solve(ds.load("mcdpe:projects=3,factors=6,productions=4,budget=12"))
    assert result.status == "stationary"
    assert "--method global is likely to prove the optimum" in result.message
