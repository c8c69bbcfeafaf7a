"""Proofs that inequalities have no common solution, from the point that misses them least."""

import math

import numpy as np
import scipy.sparse

from distsum._arrays import entries
from distsum._types import Array
from distsum.compiled.linear import product
from distsum.methods.gradient.state import Point
from distsum.model.terms.rows import Form
from distsum.prepared.block import Part
from distsum.prepared.instance import Instance
from distsum.sets.lp import LinearProgram
from distsum.sets.region import stack

_MOST_ENTRIES = 500_000  # of the LP


def proves_infeasible(instance: Instance, p: Point) -> bool:
    """Collective."""
    if instance.block.custom or not 0 < p.at.smooth < math.inf:
        return False
    ranger, parts = instance.ranger, instance.block.parts
    with instance.team.together():
        convex = all(part.bottom or part.top.curvature(ranger)[part.sense < 0] for part in parts)
        # Where a denominator can be negative, the ratio is met although N > level·D.
        flips = [part.bottom.first_against(part.side, ranger) for part in parts if part.bottom]
    concave, flipped = instance.team.any(not convex, any(i is not None for i in flips))
    if flipped:
        return False
    return (not concave and _tangent_stays_positive(instance, p)) or _rows_contradict(instance, p.x)


def _tangent_stays_positive(instance: Instance, p: Point) -> bool:
    """Σ wᵢ²·shortfallᵢ(x)·shortfallᵢ(y) is convex in y, and ≤ 0 at any solution. At x it is twice
    the smooth objective φ, with φ's gradient; half of that is kept in hand against rounding."""
    g = p.at.gradient
    with instance.team.together():
        least = instance.ranger.least(g[None], np.array([-g @ p.x]), 1.0, by_lp=True)[0]
    return bool(p.at.smooth + least > 0)


def _rows_contradict(instance: Instance, x: Array) -> bool:
    """Whether the linear inequalities that x violates leave no point of X, by an LP."""
    linear = [part for part in instance.block.parts if all(term.affine for term in part.terms)]
    own = [_violated(part, x) for part in linear]
    if (
        not 0
        < sum(instance.team.allgather(sum(entries(A) + len(b) for A, b in own)))
        <= _MOST_ENTRIES
    ):
        return False
    forms = instance.team.pooled(own)
    A, b = stack([form.A for form in forms]), np.concatenate([form.b for form in forms])
    program = LinearProgram(instance.ranger.region.enclosure.with_rows(A, -b), instance.scale)
    return program.minimise(np.zeros(instance.n)).value == math.inf


def _violated(part: Part, x: Array) -> Form:
    """The rows of ±(N − level·D) that are positive at x."""
    forms = [form for term in part.terms if (form := term.inner()) is not None]
    assert part.level is not None
    sign = part.sense * part.side
    weights = [sign, -sign * part.level]
    b = sign * forms[0].b + weights[1] * (forms[1].b if part.bottom else 1.0)
    value = b + sum(w * product(form.A, x) for w, form in zip(weights, forms, strict=False))
    rows = np.flatnonzero(value > 0)
    scaled = [
        scipy.sparse.diags_array(w[rows]) @ scipy.sparse.csr_array(form.A[rows])
        for w, form in zip(weights, forms, strict=False)
    ]
    return Form(scipy.sparse.csr_array(sum(scaled[1:], scaled[0])), b[rows])
