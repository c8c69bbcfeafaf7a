"""Paths on which one ratio alone improves without limit, found by linear programs.

A descent sees only the path that it is on, and can settle far from one that beats every value.
Whether the other components let the whole sum fall there is for the audit to say.
"""

from collections.abc import Iterator
from contextlib import suppress
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from distsum._arrays import dense
from distsum._control import heed
from distsum._types import Array
from distsum.methods.escape import without_residue
from distsum.methods.evidence import Evidence
from distsum.model.terms.rows import Form, TermRows
from distsum.model.terms.single_index import SingleIndexRows
from distsum.prepared.instance import Instance
from distsum.prepared.optima import programs_are_cheap
from distsum.prepared.part import Part
from distsum.sets.fractional import Linear
from distsum.sets.lp import LinearProgram
from distsum.sets.multipliers import EmptySet
from distsum.sets.projector import ProjectionError
from distsum.sets.region import Region

_NEGATIVE = 1e-9  # of its terms: a numerator nearer to zero makes a corner of 0/0, and no pole


class Candidate(NamedTuple):
    path: Evidence
    start: Array | None = None  # if not the point that the method found


def endless_paths(instance: Instance) -> list[Candidate]:
    """Collective: rays and poles, in the order of their components."""
    if instance.convex or instance.by_worst or instance.feasibility or instance.block.custom:
        return []
    if not instance.region.polyhedral or not programs_are_cheap(instance):
        return []
    with instance.team.together():
        own = [
            (part.first + i, found)
            for part in instance.block.parts
            for i in np.flatnonzero(part.least == -np.inf).tolist()
            for found in _paths(instance, part, i)
        ]
    paths = [found for _, found in sorted(instance.team.pooled(own), key=itemgetter(0))]
    # The method's own point may lie on a pole, to within rounding, and so show no way there.
    poles = [path for path, _ in paths if path.pole is not None]
    with suppress(EmptySet, ProjectionError):
        paths += [Candidate(path, instance.start(1, 0)) for path in poles]
    return paths


def _paths(instance: Instance, part: Part, i: int) -> Iterator[Candidate]:
    heed()
    region, scale, bottom = instance.region, instance.scale, part.bottom
    if not isinstance(part.top, SingleIndexRows):
        return
    top = _rising(part.top, i, part.sense * part.side[i])
    zeros = Form(np.empty((0, region.n)), np.empty(0)) if bottom is None else _zeros(bottom, i)
    if zeros is None:
        return
    linear = _rising(bottom, i, part.side[i]) if isinstance(bottom, SingleIndexRows) else None
    if not region.boxed and (ray := _ray(instance, top, zeros)) is not None:
        yield Candidate(Evidence(ray=ray))
        # Where its denominator is least, it outruns the most of the others' losses.
        if linear and (x := instance.ranger.program.minimise(linear[0], cold=True).x) is not None:
            yield Candidate(Evidence(ray=ray), np.clip(x, region.lb, region.ub))
    if bottom is None or part.clear_of_zero[i]:
        return
    if linear and instance.ranger.program.clearance(*linear):
        return
    if (pole := _negative_point(region, scale, top, zeros)) is not None:
        yield Candidate(Evidence(pole=pole))


def _rising(term: SingleIndexRows, i: int, sign: float) -> Linear:
    """What sign × row i rises with, and if possible what has its sign."""
    A, b = term.sign_form() or term.form
    return sign * dense(A[i : i + 1])[0], sign * b[i]


def _zeros(term: TermRows, i: int) -> Form | None:
    """Functions that keep row i level if they are level, and may make it 0 where they are 0."""
    if isinstance(term, SingleIndexRows):
        a, b = _rising(term, i, 1.0)
        return Form(a[None], np.array([b]))
    return term.zero_set(i)


def _ray(instance: Instance, top: Linear, level: Form) -> Array | None:
    cone, scale = instance.region.recession_cone(), instance.scale
    if (ray := _negative_point(cone, scale, (top[0], 0.0), Form(level.A, 0 * level.b))) is None:
        return None
    return without_residue(ray, scale, np.abs(ray / scale).max())


def _negative_point(region: Region, scale: Array, top: Linear, zeros: Form) -> Array | None:
    """A point at which the first function is negative, and the others vanish."""
    (a, a0), face = top, region.with_rows(zeros.A, -zeros.b, equal=True)
    size = float(np.abs(a) @ scale + abs(a0))
    if (found := LinearProgram(face, scale).minimise(a)).value == -np.inf:
        floored = face.with_rows(-a[None], np.array([size + a0]))
        found = LinearProgram(floored, scale).minimise(a)
    if found.x is None or found.value + a0 >= -_NEGATIVE * size:
        return None
    return np.clip(found.x, region.lb, region.ub)
