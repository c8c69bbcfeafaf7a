"""Paths on which one ratio alone improves without limit, found by linear programs.

A descent sees only the path that it is on, and can settle far from one that beats every value.
Whether the other components let the whole sum fall there is for the audit to say.
"""

from collections.abc import Iterator
from contextlib import suppress
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.certificates.recession import without_residue
from distsum.core.types import Array
from distsum.inputs.arrays import dense
from distsum.model.terms.rows import Form, TermRows
from distsum.model.terms.single_index import SingleIndexRows
from distsum.prepare.optima import programs_are_cheap
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import check_interrupt
from distsum.sets.fractional import Linear
from distsum.sets.lp import LinearProgram
from distsum.sets.multipliers import EmptySet
from distsum.sets.projector import ProjectionError
from distsum.sets.region import FeasibleRegion

_NEGATIVE = 1e-9  # of its terms: a numerator nearer to zero makes a corner of 0/0, and no pole


class Candidate(NamedTuple):
    path: Certificate
    start: Array | None = None  # if not the point that the method found


def unboundedness_candidates(presolved: PresolvedProblem) -> list[Candidate]:
    """Collective: rays and poles, in the order of their components."""
    if presolved.convex or presolved.is_minimax or presolved.feasibility or presolved.block.custom:
        return []
    if not presolved.region.polyhedral or not programs_are_cheap(presolved):
        return []
    with presolved.team.together():
        own = [
            (part.first + i, found)
            for part in presolved.block.parts
            for i in np.flatnonzero(part.least == -np.inf).tolist()
            for found in _paths(presolved, part, i)
        ]
    paths = [found for _, found in sorted(presolved.team.pooled(own), key=itemgetter(0))]
    # The method's own point may lie on a pole, to within rounding, and so show no way there.
    poles = [path for path, _ in paths if path.pole is not None]
    with suppress(EmptySet, ProjectionError):
        paths += [Candidate(path, presolved.start(1, 0)) for path in poles]
    return paths


def _paths(presolved: PresolvedProblem, part: Part, i: int) -> Iterator[Candidate]:
    check_interrupt()
    region, scale, denominator = presolved.region, presolved.scale, part.denominator
    if not isinstance(part.numerator, SingleIndexRows):
        return
    numerator = _rising(part.numerator, i, part.sense * part.denominator_sign[i])
    zeros = (
        Form(np.empty((0, region.n)), np.empty(0))
        if denominator is None
        else _zeros(denominator, i)
    )
    if zeros is None:
        return
    linear = (
        _rising(denominator, i, part.denominator_sign[i])
        if isinstance(denominator, SingleIndexRows)
        else None
    )
    if not region.boxed and (ray := _ray(presolved, numerator, zeros)) is not None:
        yield Candidate(Certificate(ray=ray))
        # Where its denominator is least, it outruns the most of the others' losses.
        if (
            linear
            and (x := presolved.activity.program.minimise(linear[0], cold=True).x) is not None
        ):
            yield Candidate(Certificate(ray=ray), np.clip(x, region.lb, region.ub))
    if denominator is None or part.clear_of_zero[i]:
        return
    if linear and presolved.activity.program.clearance(*linear):
        return
    if (pole := _negative_point(region, scale, numerator, zeros)) is not None:
        yield Candidate(Certificate(pole=pole))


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


def _ray(presolved: PresolvedProblem, numerator: Linear, level: Form) -> Array | None:
    cone, scale = presolved.region.recession_cone(), presolved.scale
    if (
        ray := _negative_point(cone, scale, (numerator[0], 0.0), Form(level.A, 0 * level.b))
    ) is None:
        return None
    return without_residue(ray, scale, np.abs(ray / scale).max())


def _negative_point(
    region: FeasibleRegion, scale: Array, numerator: Linear, zeros: Form
) -> Array | None:
    """A point at which the first function is negative, and the others vanish."""
    (a, a0), face = numerator, region.with_rows(zeros.A, -zeros.b, equal=True)
    size = float(np.abs(a) @ scale + abs(a0))
    if (found := LinearProgram(face, scale).minimise(a)).value == -np.inf:
        floored = face.with_rows(-a[None], np.array([size + a0]))
        found = LinearProgram(floored, scale).minimise(a)
    if found.x is None or found.value + a0 >= -_NEGATIVE * size:
        return None
    return np.clip(found.x, region.lb, region.ub)
