"""Auxiliary problems that methods and proofs derive from the problem being solved.

There are two kinds. `component_subset` and `nonlinear_feasibility` keep the presolved variables and
region of their parent, so points and multipliers carry over unchanged. `on_one_rank`, `replicated`
and `over_region` run presolve afresh. None of them reports its presolve under `--verbose`.
"""

import copy
from itertools import pairwise

import numpy as np

from distsum.core.types import Array
from distsum.interface.log import silent_subproblem
from distsum.model.problem import Problem
from distsum.parallel.team import Team
from distsum.prepare.block import ComponentBlock
from distsum.prepare.original import OriginalProblem
from distsum.prepare.preparation import Preparation, PresolveSettings, moved_region
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import Control
from distsum.sets.region import FeasibleRegion


def presolve_silently(
    original: OriginalProblem,
    x0: Array | None,
    settings: PresolveSettings,
    tol: float,
    control: Control,
) -> PresolvedProblem:
    """Presolve an auxiliary problem, and keep it out of the verbose log."""
    with silent_subproblem():
        return PresolvedProblem(Preparation(original, x0, settings), tol, control)


def on_one_rank(
    problem: Problem,
    x0: Array | None,
    settings: PresolveSettings,
    tol: float,
    control: Control,
    within: OriginalProblem | None = None,
) -> PresolvedProblem:
    """Presolve a whole problem on the calling rank, without communication.

    If `within` is given, its constraints take the place of the problem's own.
    """
    constraints, nonlinear = (within.constraints, within.nonlinear) if within else (None, None)
    original = OriginalProblem(problem, ComponentBlock(problem, Team()), constraints, nonlinear)
    return presolve_silently(original, x0, settings, tol, control)


def replicated(parent: PresolvedProblem) -> PresolvedProblem:
    """Collective: give each rank all the components of `parent`, in the same variables."""
    if parent.team.size == 1:
        return parent
    preparation = parent.preparation
    with parent.team.together():
        return on_one_rank(
            parent.problem,
            preparation.original_x0,
            preparation.settings,
            0.0,
            parent.control,
            preparation.original,
        )


def over_region(
    parent: PresolvedProblem, region: FeasibleRegion, origin: Array, tol: float
) -> PresolvedProblem:
    """Return the objective of `parent` over another region, on the calling rank alone.

    `origin` is a point in the variables y of `parent`. Both `region` and the new problem are in the
    variables y − origin, with the same scaling. The nonlinear constraints are left out, and the
    rows of `region` keep their numbers.
    """
    shift = parent.preparation.origin + origin
    settings = PresolveSettings(shift, parent.scale, presolve=False)
    block = ComponentBlock(parent.problem, Team())
    original = OriginalProblem(parent.problem, block, moved_region(region, -shift))
    return presolve_silently(original, None, settings, tol, parent.control)


def component_subset(
    parent: PresolvedProblem, components: Array, x0: Array, team: Team
) -> PresolvedProblem:
    """Collective on `team`: keep only the components with these ascending indices.

    x0 is the starting point, in the presolved variables.
    """
    problem = _with_components(parent.problem, components)
    block = ComponentBlock(problem, team)
    original = parent.preparation.original.replaced(problem=problem, block=block)
    preparation = parent.preparation.applied_to(original, x0)
    return PresolvedProblem(preparation, parent.block.data.tolerance, parent.control)


def nonlinear_feasibility(parent: PresolvedProblem) -> PresolvedProblem:
    """Return the nonlinear constraints of `parent` as a feasibility problem on the calling rank."""
    constraints = parent.preparation.original.nonlinear
    assert constraints is not None
    preparation = parent.preparation.applied_to(constraints, parent.x0)
    return PresolvedProblem(preparation, 0.0, parent.control)


def _with_components(problem: Problem, components: Array) -> Problem:
    cuts = np.searchsorted(components, problem._offsets)
    groups = []
    for group, offset, (first, end) in zip(
        problem._groups, problem._offsets[:-1], pairwise(cuts), strict=True
    ):
        if end - first == group.m:
            groups.append(group)
        elif first < end:
            groups.append(group._with_rows(components[first:end] - offset))
    subset = copy.copy(problem)
    subset._groups, subset._offsets, subset.m = groups, np.unique(cuts).tolist(), len(components)
    return subset
