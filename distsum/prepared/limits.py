"""The inequalities among the constraints: linear ones become rows, and the rest are kept whole."""

import numpy as np
import scipy.sparse

from distsum._control import Control
from distsum._errors import InputError
from distsum._types import Array, Matrix
from distsum.model.group import Group
from distsum.model.problem import Problem
from distsum.model.senses import feasible
from distsum.parallel.team import Team
from distsum.prepared.block import Block
from distsum.prepared.curvature import has_convex_shortfalls
from distsum.prepared.instance import Instance
from distsum.prepared.part import Part
from distsum.prepared.preparation import Frame, Preparation
from distsum.prepared.stated import Placed, Stated
from distsum.sets.multipliers import EmptySet
from distsum.sets.region import Region, stack


def state(problem: Problem, block: Block, control: Control) -> Stated:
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
    stated = Stated(problem, block, region if limits is None else limits.region, limits)
    stated.inequalities = [placed[k] for k in sorted(placed)]
    return stated


def _checked(
    groups: Group | list[Group], k: int | None, region: Region, control: Control
) -> Stated:
    """Inequalities as a feasibility problem on this rank alone, with their signs."""
    problem = feasible(groups)
    problem._region = region
    stated = Stated(problem, Block(problem, Team()))
    try:
        instance = Instance(Preparation(stated, None, Frame(cleaned=False)), 0.0, control)
    except EmptySet:  # which the solve will find again
        return stated
    except InputError as error:
        raise InputError(str(error).replace("components[0]", f"inequalities[{k}]")) from None
    for part in instance.block.parts:
        if not has_convex_shortfalls(part, instance.ranger) and _linear_rows(part) is None:
            raise InputError(
                f"inequalities[{k}]: {part.top.name} is not convex on this side of its level"
            )
    stated.adopt(instance.block)
    return stated


def _linear_rows(part: Part) -> tuple[Matrix, Array] | None:
    """A checked part as rows Ax ≤ b, if it is linear: N ≤ level·D, or |N| ≤ level·D as two."""
    top, bottom, level = part.top, part.bottom, part.level
    above, below = top.inner(), None if bottom is None else bottom.inner()
    assert level is not None
    if above is None or (bottom is not None and (below is None or not bottom.affine)):
        return None
    if bottom is None and (bounded := top.level_rows(part.sense, level)) is not None:
        return bounded.A, -bounded.b
    if not top.affine and not (top.kinked and len(above.b) == top.m):
        return None
    sign = part.sense * part.side
    # A norm over a negative denominator is below every positive level.
    counts = top.affine | (sign > 0)
    rows, limits = [], []
    for turn in (1.0,) if top.affine else (1.0, -1.0):
        A = scipy.sparse.diags_array(turn * sign * counts) @ above.A
        b = turn * above.b - level * (1.0 if below is None else below.b)
        if below is not None:
            A = A - scipy.sparse.diags_array(sign * level * counts) @ below.A
        rows.append(A)
        limits.append(-sign * b * counts)
    return stack(rows), np.concatenate(limits)
