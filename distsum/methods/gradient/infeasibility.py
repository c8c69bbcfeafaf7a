"""Proofs that inequalities have no common solution, from the point that misses them least."""

import math

import numpy as np
import scipy.sparse

from distsum._arrays import entries
from distsum._types import Array
from distsum.compiled.callbacks import Callbacks
from distsum.methods.evidence import Conflict
from distsum.methods.gradient.state import Point
from distsum.model.terms.rows import Form
from distsum.prepared.curvature import has_convex_shortfalls
from distsum.prepared.instance import Instance
from distsum.prepared.objective import Objective
from distsum.prepared.part import Part
from distsum.sets.emptiness import find_proof
from distsum.sets.multipliers import Multipliers
from distsum.sets.region import stack

_MOST_ENTRIES = 500_000  # of the LP


def find_conflict(instance: Instance, objective: Objective, p: Point) -> Conflict | None:
    """Collective."""
    if instance.block.custom or not 0 < p.at.smooth < math.inf:
        return None
    ranger, parts = instance.ranger, instance.block.parts
    with instance.team.together():
        convex = all(has_convex_shortfalls(part, ranger) for part in parts)
        # Where a denominator can be negative, the ratio is met although N > level·D.
        flips = [part.bottom.first_against(part.side, ranger) for part in parts if part.bottom]
    concave, flipped = instance.team.any(not convex, any(i is not None for i in flips))
    if flipped:
        return None
    shortfalls = [_shortfalls(part, p.x) for part in parts]
    if not concave and (multipliers := _under_tangent(instance, p)) is not None:
        weights = objective.weights**2 * np.maximum(instance.block.joined(shortfalls), 0)
        return Conflict(p.x, weights, multipliers)
    return _among_linear(instance, p.x, shortfalls)


def _shortfalls(part: Part, x: Array) -> Array:
    assert part.level is not None
    N, *D = (term.values(x, Callbacks()) for term in part.terms)
    return part.sense * part.side * (N - part.level * (D[0] if D else 1.0))


def _under_tangent(instance: Instance, p: Point) -> Multipliers | None:
    """Σ wᵢ²·shortfallᵢ(x)·shortfallᵢ(y) is convex in y, and ≤ 0 at any solution. At x it is twice
    the smooth objective φ, with φ's gradient; half of that is kept in hand against rounding."""
    with instance.team.together():
        least, multipliers = instance.ranger.lowest(p.at.gradient)
    return multipliers if p.at.smooth + least - p.at.gradient @ p.x > 0 else None


def _among_linear(instance: Instance, x: Array, shortfalls: list[Array]) -> Conflict | None:
    """By an LP on the linear inequalities that x violates."""
    parts, region, team = instance.block.parts, instance.region, instance.team
    chosen = [
        (values > 0) & all(term.affine for term in part.terms)
        for part, values in zip(parts, shortfalls, strict=True)
    ]
    own = [_forms(part, mask) for part, mask in zip(parts, chosen, strict=True) if mask.any()]
    if not 0 < sum(team.allgather(sum(entries(A) + len(b) for A, b in own))) <= _MOST_ENTRIES:
        return None
    forms = team.pooled(own)
    A, b = stack([form.A for form in forms]), np.concatenate([form.b for form in forms])
    proof = find_proof(region.enclosure.with_rows(A, -b), instance.scale, instance.callbacks).rows
    weights = instance.block.joined(chosen)
    first = region.rows + sum(team.allgather(int(weights.sum()))[: team.rank])
    weights[weights > 0] = proof[first : first + int(weights.sum())]
    return Conflict(x, weights, Multipliers(proof[: region.rows])) if proof.any() else None


def _forms(part: Part, chosen: Array) -> Form:
    """These rows of ±(N − level·D)."""
    forms = [form for term in part.terms if (form := term.inner()) is not None]
    assert part.level is not None
    sign, rows = part.sense * part.side, np.flatnonzero(chosen)
    weights = [sign, -sign * part.level]
    b = sign * forms[0].b + weights[1] * (forms[1].b if part.bottom else 1.0)
    scaled = [
        scipy.sparse.diags_array(w[rows]) @ scipy.sparse.csr_array(form.A[rows])
        for w, form in zip(weights, forms, strict=False)
    ]
    return Form(scipy.sparse.csr_array(sum(scaled[1:], scaled[0])), b[rows])
