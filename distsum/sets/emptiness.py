"""The search for multipliers that prove a region empty. The audit checks them."""

import math
from dataclasses import replace

import numpy as np

from distsum._types import Array
from distsum.compiled.callbacks import Callbacks
from distsum.compiled.linear import row_norms
from distsum.sets import cones
from distsum.sets.lp import LinearProgram
from distsum.sets.multipliers import Multipliers
from distsum.sets.projector import Projector
from distsum.sets.region import Region, stack

_TINY = 1e-11  # of the terms of a proof: a slope that an LP would not see
_ALTERNATIONS = 200  # of projections, to find where a CustomSet comes nearest to the other sets


def find_proof(region: Region, scale: Array, calls: Callbacks) -> Multipliers:
    """All zero if none was found, or if the bounds alone show it."""
    nothing = Multipliers(np.zeros(region.rows))
    if (region.enclosure.lb > region.enclosure.ub).any():
        return nothing
    limits = np.concatenate([region.b_eq, region.b_ub])
    blank = np.concatenate([row_norms(region.A_eq), row_norms(region.A_ub)]) == 0
    failing = blank & np.where(np.arange(region.rows) < len(region.b_eq), limits != 0, limits < 0)
    if failing.any():  # such as 0 ≤ −1, for which HiGHS gives no ray
        return Multipliers(-np.sign(limits) * failing)
    if region.rows:
        solution = LinearProgram(region, scale).minimise(np.zeros(region.n))
        if solution.value == math.inf and solution.multipliers is not None:
            return Multipliers(-solution.multipliers)
    plain = replace(region, customs=())
    if region.balls and (proof := cones.farkas(plain, scale)) is not None:
        return proof
    for k in range(len(region.customs)):
        if (proof := _separating(region, k, scale, calls)) is not None:
            return proof
    return nothing


def mended(proof: Multipliers, region: Region, scale: Array) -> Multipliers:
    """A proof that overlooked tiny coefficients, with tiny multipliers added that cancel them.

    There are such unless the region has a ray along which those coefficients make up the miss.
    """
    rows = stack([region.A_eq, region.A_ub])
    slope = proof.rows @ rows + sum(proof.balls)
    tiny = slope * (np.abs(slope * scale) < _TINY * (np.abs(proof.rows) @ abs(rows) @ scale))
    if not tiny.any():
        return proof
    found = LinearProgram(region.enclosure.recession_cone(), scale).minimise(tiny)
    if found.x is None or found.multipliers is None:
        return proof
    return replace(proof, rows=proof.rows - found.multipliers)


def _separating(region: Region, k: int, scale: Array, calls: Callbacks) -> Multipliers | None:
    """The half-space of CustomSet k that faces the other sets stands for it."""
    plain, outside = replace(region, customs=()), np.zeros(region.n)
    others = Projector(plain, calls)
    inside = outside
    for _ in range(_ALTERNATIONS):
        if (nearest := others.attempt(inside, 1.0)) is None:
            return None
        outside = nearest
        inside = calls.vector("CustomSet's project", region.n, region.customs[k], outside.copy())
    normal = outside - inside
    proof = find_proof(plain.with_rows(normal[None], normal[None] @ inside), scale, calls)
    weight = float(proof.rows[-1])
    return Multipliers(proof.rows[:-1], proof.balls, ((k, outside, weight),)) if weight else None
