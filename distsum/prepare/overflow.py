"""Keeping the arguments of exponentials where they have a value: exp overflows above 709.

A method that starts beyond that has no gradient to follow, and no tangent to prove anything with.
But the arguments are affine, so an LP can find a better start, and rows can state their limits.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array, hstack

from distsum.compiled.products import least_on_box, values_at
from distsum.core.types import Array
from distsum.model.terms.rows import Atom, Form
from distsum.prepare.part import Part
from distsum.sets.lp import LinearProgram
from distsum.sets.region import FeasibleRegion, stack

_LARGE = 40.0  # an argument whose exponential swamps every term of order 1, beyond rounding


def exponent_limits(part: Part, region: FeasibleRegion) -> Form | None:
    """Return functions that are ≥ 0 wherever an inequality holds, if the box lets it be far out.

    If w·exp(z) + rest ≤ level and the rest has a lower bound, then z ≤ ln((level − rest)/w). The
    limit is raised by 1, so that the row is strictly redundant and takes no multiplier.
    """
    if part.denominator is not None or part.level is None:
        return None
    nearest, forms = np.clip(0.0, *region.implied_box), []
    for atom, (A, b) in _exponentials([part]):
        weights, z = part.sense * atom.weights, values_at(A, b, nearest)
        if not ((weights > 0) & (z > _LARGE)).any():
            continue
        room = part.sense * part.level - _least_on_box(part, region)
        limits = np.log(np.maximum(room.min() if atom.summed else room, 0) / weights) + 1
        if (rows := np.flatnonzero(np.isfinite(limits) & (z > limits + _LARGE))).size:
            forms.append(Form(-A[rows], (limits - b)[rows]))
    if not forms:
        return None
    return Form(stack([form.A for form in forms]), np.concatenate([form.b for form in forms]))


def moderate_point(
    parts: list[Part], region: FeasibleRegion, x: Array, scale: Array
) -> Array | None:
    """Return a point that minimises the largest exponent down to 0, if some is large at x."""
    if not (forms := [form for _, form in _exponentials(parts)]):
        return None
    A, b = stack([form.A for form in forms]), np.concatenate([form.b for form in forms])
    if not (largest := values_at(A, b, x).max()) > _LARGE:
        return None
    rows = region.enclosure.with_rows(A, -b)
    column = np.append(np.zeros(len(region.b_ub)), -np.ones(len(b)))[:, None]
    epigraph = replace(
        rows,
        lb=np.append(rows.lb, 0.0),
        ub=np.append(rows.ub, np.inf),
        A_ub=csr_array(hstack([csr_array(rows.A_ub), csr_array(column)])),
        A_eq=csr_array(hstack([csr_array(rows.A_eq), csr_array((len(rows.b_eq), 1))])),
    )
    found = LinearProgram(epigraph, np.append(scale, 1.0)).minimise(np.append(0 * scale, 1.0))
    if found.x is None or found.value > largest - 1:
        return None
    return found.x[:-1].clip(region.lb, region.ub)


def _exponentials(parts: list[Part]) -> Iterator[tuple[Atom, Form]]:
    """Yield the exponential terms, with their arguments."""
    for _, atom in (pair for part in parts for pair in part.atoms):
        if atom.term.exponential and (form := atom.term.inner()) is not None:
            yield atom, form


def _least_on_box(part: Part, region: FeasibleRegion) -> Array:
    """Return a lower bound on each row of sense·N, from its affine and its non-negative terms."""
    total = np.zeros(part.numerator.m)
    for atom in part.numerator.atoms:
        term, weights = atom.term, part.sense * atom.weights
        if term.affine and (form := term.inner()) is not None:
            least = least_on_box(form.A, weights, *region.implied_box) + weights * form.b
        else:
            least = np.where((weights >= 0) & term.known_nonnegative(), 0.0, -np.inf)
        total += atom.gathered(least, len(total))
    return total
