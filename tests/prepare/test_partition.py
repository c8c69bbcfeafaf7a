"""Finding independent subproblems, and stating each as a problem of its own."""

import numpy as np
import pytest
from separable_problems import cells, concave, limited_rates, mixed, rates, together

import distsum as ds
from distsum.parallel.team import Team
from distsum.prepare.block import ComponentBlock
from distsum.prepare.constraints import original_problem
from distsum.prepare.derived import presolve_silently
from distsum.prepare.interval_bounds import objective_bound
from distsum.prepare.partition import LINEAR, partition_of
from distsum.prepare.preparation import PresolveSettings
from distsum.prepare.subproblem import Subproblems
from distsum.process.control import Control

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # which `solve` silences itself


def presolved(problem):
    control = Control()
    original = original_problem(problem, ComponentBlock(problem, Team()), control)
    return presolve_silently(original, None, PresolveSettings(), 1e-6, control)


@pytest.mark.parametrize("sparse", [False, True])
def test_the_subproblems_add_up_to_the_whole(sparse):
    problem = together([*mixed(), limited_rates(0)], sparse=sparse, price=0.3)
    whole = presolved(problem)
    partition = partition_of(whole)
    assert (partition.count, partition.nonconvex) == (10, 9)
    assert sorted(partition.variable_counts[:-1]) == [3, 3, 3, 3, 4, 5, 5, 6, 8]
    assert partition.variable_counts[-1] == 5  # the concave one, and the one without components
    assert partition.components[-1] == LINEAR

    x, subproblems = (
        np.random.default_rng(0).uniform(0, 1, problem.n),
        Subproblems(whole, partition),
    )
    alone = [(subproblems.problem(k), x[subproblems.variables[k]]) for k in range(10)]
    values = np.array([own.value(point) for own, point in alone])
    assert values.sum() == pytest.approx(problem.value(x), rel=1e-12)
    assert partition.values(whole, x - whole.preparation.origin) == pytest.approx(-values)
    assert (partition.lower_bounds(whole) <= -values).all()
    violations = [own._violation(point) for own, point in alone]
    assert max(violations) == pytest.approx(problem._violation(x))


def _rates_of(problem):
    return problem._groups[0]


@pytest.mark.parametrize(
    "problem",
    [
        lambda: cells(3, linked=True),
        lambda: together([concave(0), concave(1)]),
        lambda: together([rates(0), concave(1)]),
        lambda: ds.maximize(_rates_of(cells(3)), over=[ds.Box(0, 1), ds.Ball(np.zeros(12), 2.0)]),
        lambda: ds.maximin(_rates_of(cells(3)), over=ds.Box(0, 1)),
        lambda: ds.maximize(
            ds.Log(np.eye(4)[:2], 1.0) / ds.Affine(np.eye(4)[2:].sum(0)[None], 1.0),
            over=ds.Box(0, 1),
        ),
    ],
    ids=["a row", "convex", "one nonconvex", "a ball", "a maximin", "a shared denominator"],
)
def test_what_is_linked_or_needs_no_search_is_not_split(problem):
    assert partition_of(presolved(problem())) is None


def test_intervals_bound_the_objective():
    problem = together(mixed(), price=0.3)
    bound = -objective_bound(presolved(problem))
    assert ds.solve(problem, starts=2).fun < bound < np.inf
