"""The inequalities among the constraints: linear ones become rows, and the rest are kept whole."""

import numpy as np
import scipy.sparse

from distsum.core.errors import InputError
from distsum.core.types import Array, Matrix
from distsum.model.group import Group
from distsum.model.problem import Problem
from distsum.model.senses import feasible
from distsum.parallel.team import Team
from distsum.prepare.block import ComponentBlock
from distsum.prepare.curvature import has_convex_residuals
from distsum.prepare.original import OriginalProblem, Placed
from distsum.prepare.part import Part
from distsum.prepare.preparation import Preparation, PresolveSettings
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import Control
from distsum.sets.multipliers import EmptySet
from distsum.sets.region import FeasibleRegion, stack


def state(problem: Problem, block: ComponentBlock, control: Control) -> OriginalProblem:
    """Collective: the problem as stated, with its inequalities checked and sorted."""
    region, curved, placed = problem._region, [], {}
    with block.layout.team.together():
        # Those without a denominator come first, since they may be what keeps one from zero.
        numbered = sorted(enumerate(problem._inequalities), key=lambda one: len(one[1]._terms))
        for k, group in numbered:
            placed[k] = Placed(_checked(group, k, region, control), [])
            for part in placed[k].alone.block.parts:
                first, linear = len(region.b_ub), _linear_rows(part)
                region = region if linear is None else region.with_rows(*linear)
                placed[k].rows.append(None if linear is None else slice(first, len(region.b_ub)))
            curved += [(k, group)] * (None in placed[k].rows)
        limits = None
        if curved:
            limits = _checked([group for _, group in sorted(curved)], None, region, control)
            for (k, _), first in zip(sorted(curved), limits.problem._offsets, strict=False):
                placed[k] = placed[k]._replace(curved=first)
    original = OriginalProblem(problem, block, region if limits is None else limits.region, limits)
    original.inequalities = [placed[k] for k in sorted(placed)]
    return original


def _checked(
    groups: Group | list[Group], k: int | None, region: FeasibleRegion, control: Control
) -> OriginalProblem:
    """Inequalities as a feasibility problem on this rank alone, with their signs."""
    problem = feasible(groups)
    problem._region = region
    original = OriginalProblem(problem, ComponentBlock(problem, Team()))
    try:
        presolved = PresolvedProblem(
            Preparation(original, None, PresolveSettings(cleaned=False)), 0.0, control
        )
    except EmptySet:  # which the solve will find again
        return original
    except InputError as error:
        raise InputError(str(error).replace("components[0]", f"inequalities[{k}]")) from None
    for part in presolved.block.parts:
        if not has_convex_residuals(part, presolved.activity) and _linear_rows(part) is None:
            raise InputError(
                f"inequalities[{k}]: {part.numerator.name} is not convex on this side of its level"
            )
    original.adopt(presolved.block)
    return original


def _linear_rows(part: Part) -> tuple[Matrix, Array] | None:
    """A checked part as rows Ax ≤ b, if it is linear: N ≤ level·D, or |N| ≤ level·D as two."""
    numerator, denominator, level = part.numerator, part.denominator, part.level
    above, below = numerator.inner(), None if denominator is None else denominator.inner()
    assert level is not None
    if above is None or (denominator is not None and (below is None or not denominator.affine)):
        return None
    if denominator is None and (bounded := numerator.level_rows(part.sense, level)) is not None:
        return bounded.A, -bounded.b
    if not numerator.affine and not (numerator.kinked and len(above.b) == numerator.m):
        return None
    sign = part.sense * part.denominator_sign
    # A norm over a negative denominator is below every positive level.
    counts = numerator.affine | (sign > 0)
    rows, limits = [], []
    for turn in (1.0,) if numerator.affine else (1.0, -1.0):
        A = scipy.sparse.diags_array(turn * sign * counts) @ above.A
        b = turn * above.b - level * (1.0 if below is None else below.b)
        if below is not None:
            A = A - scipy.sparse.diags_array(sign * level * counts) @ below.A
        rows.append(A)
        limits.append(-sign * b * counts)
    return stack(rows), np.concatenate(limits)
