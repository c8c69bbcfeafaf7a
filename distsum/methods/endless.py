"""Paths on which one ratio alone improves without limit, found by linear programs.

A descent sees only the path that it is on, and can settle far from one that beats every value.
Whether the other components let the whole sum fall there is for the audit to say.
"""

from collections.abc import Iterator
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from distsum._arrays import dense
from distsum._control import heed
from distsum._types import Array
from distsum.methods.evidence import Evidence
from distsum.model.terms.rows import Form
from distsum.model.terms.single_index import SingleIndexRows
from distsum.prepared.instance import Instance
from distsum.prepared.optima import programs_are_cheap
from distsum.prepared.part import Part
from distsum.sets.fractional import Linear
from distsum.sets.lp import LinearProgram
from distsum.sets.region import Region

_RESIDUE = 1e-13  # of a ray's longest entry: what an LP leaves of a zero
_NEGATIVE = 1e-9  # of its terms: a numerator nearer to zero makes a corner of 0/0, and no pole


class Candidate(NamedTuple):
    path: Evidence
    start: Array | None = None  # if not the point that the method found


def endless_paths(instance: Instance) -> list[Candidate]:
    """Collective: rays and poles, in the order of their components."""
    if instance.unimodal or instance.by_worst or instance.feasibility or instance.block.custom:
        return []
    if not instance.region.polyhedral or not programs_are_cheap(instance):
        return []
    with instance.team.together():
        own = [found for part in instance.block.parts for found in _paths(part, instance)]
    return [found for _, found in sorted(instance.team.pooled(own), key=itemgetter(0))]


def _paths(part: Part, instance: Instance) -> Iterator[tuple[int, Candidate]]:
    region, scale = instance.region, instance.scale
    forms = [_form(term) for term in part.terms if isinstance(term, SingleIndexRows)]
    if len(forms) < len(part.terms):
        return
    is_open = not np.isfinite(region.implied_box).all()
    for i in np.flatnonzero(part.least == -np.inf).tolist():
        heed()
        top = _row(forms[0], i, part.sense * part.side[i])
        bottom = [_row(form, i, part.side[i]) for form in forms[1:]]
        if is_open and (ray := _ray(region, scale, top, bottom)) is not None:
            yield part.first + i, Candidate(Evidence(ray=ray))
            # Where its denominator is least, it outruns the most of the others' losses.
            x = instance.ranger.program.minimise(bottom[0][0], cold=True).x if bottom else None
            if x is not None:
                start = np.clip(x, region.lb, region.ub)
                yield part.first + i, Candidate(Evidence(ray=ray), start)
        if not bottom or part.clear_of_zero[i] or instance.ranger.program.clearance(*bottom[0]):
            continue
        if (pole := _negative_point(region, scale, top, bottom)) is not None:
            yield part.first + i, Candidate(Evidence(pole=pole))


def _form(term: SingleIndexRows) -> Form:
    """What the term rises with, and if possible what has its sign."""
    return term.sign_form() or term.form


def _row(form: Form, i: int, sign: float) -> Linear:
    return sign * dense(form.A[i : i + 1])[0], sign * form.b[i]


def _ray(region: Region, scale: Array, top: Linear, level: list[Linear]) -> Array | None:
    slopes = [(c, 0.0) for c, _ in level]
    ray = _negative_point(region.recession_cone(), scale, (top[0], 0.0), slopes)
    if ray is None:
        return None
    return np.where(np.abs(ray / scale) > _RESIDUE * np.abs(ray / scale).max(), ray, 0.0)


def _negative_point(region: Region, scale: Array, top: Linear, zero: list[Linear]) -> Array | None:
    """A point at which the first function is negative, and the others vanish."""
    (a, a0), face = top, region
    size = float(np.abs(a) @ scale + abs(a0))
    for c, c0 in zero:
        face = face.with_rows(c[None], np.array([-c0]), equal=True)
    if (found := LinearProgram(face, scale).minimise(a)).value == -np.inf:
        floored = face.with_rows(-a[None], np.array([size + a0]))
        found = LinearProgram(floored, scale).minimise(a)
    if found.x is None or found.value + a0 >= -_NEGATIVE * size:
        return None
    return np.clip(found.x, region.lb, region.ub)
