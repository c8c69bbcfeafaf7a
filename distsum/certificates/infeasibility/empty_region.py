"""The search for multipliers that prove a region empty. The audit checks them."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from distsum.certificates.infeasibility.farkas import exact_proof
from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import product_size, row_norms
from distsum.core.types import Array
from distsum.sets import cones
from distsum.sets.lp import LinearProgram, Solution
from distsum.sets.multipliers import Multipliers
from distsum.sets.projector import Projector
from distsum.sets.region import FeasibleRegion, stack

_TINY = 1e-11  # of the terms of a proof: a slope that an LP would not see
_FEW_ROWS = 2000  # up to which the simplex method is quick, and its proof names the fewest rows
_ALTERNATIONS = 200  # of projections, to find where a CustomSet comes nearest to the other sets


def find_proof(region: FeasibleRegion, scale: Array, calls: Callbacks) -> Multipliers:
    """All zero if none was found, or if the bounds alone show it."""
    nothing = Multipliers(np.zeros(region.rows))
    if (region.enclosure.lb > region.enclosure.ub).any():
        return nothing
    limits = np.concatenate([region.b_eq, region.b_ub])
    blank = np.concatenate([row_norms(region.A_eq), row_norms(region.A_ub)]) == 0
    failing = blank & np.where(np.arange(region.rows) < len(region.b_eq), limits != 0, limits < 0)
    if failing.any():  # such as 0 ≤ −1, for which HiGHS gives no ray
        return Multipliers(-np.sign(limits) * failing)
    plain, roughs = replace(region, customs=()), []
    searches = (
        (_by_simplex, cones.farkas) if region.rows <= _FEW_ROWS else (cones.farkas, _by_simplex)
    )
    for search in searches if region.rows or region.balls else ():
        if (rough := search(plain, scale)) is not None:
            if (proof := exact_proof(plain, scale, rough)) is not None:
                return proof
            roughs.append(rough)
    for k in range(len(region.customs)):
        if (proof := _separating(region, k, scale, calls)) is not None:
            return proof
    return roughs[0] if roughs else nothing


def _by_simplex(region: FeasibleRegion, scale: Array) -> Multipliers | None:
    if not region.rows:
        return None
    solution = LinearProgram(region, scale).minimise(np.zeros(region.n))
    if solution.x is None and solution.multipliers is None:
        solution = _least_miss(region, scale)
    shown = solution.multipliers
    return Multipliers(-shown) if shown is not None and solution.value > 0 else None


def _least_miss(region: FeasibleRegion, scale: Array) -> Solution:
    """Of the sum of the rows' misses. That has multipliers where HiGHS finds no ray."""
    A = scipy.sparse.csr_array(stack([region.A_eq, region.A_ub]))
    sizes, equalities = product_size(A, scale), len(region.b_eq)
    misses = scipy.sparse.diags_array(np.where(sizes > 0, sizes, 1.0), format="csc")
    A = scipy.sparse.hstack([A, -misses, misses[:, :equalities]], format="csr")
    ones = np.ones(A.shape[1] - region.n)
    lb, ub = np.append(region.lb, 0 * ones), np.append(region.ub, np.inf * ones)
    elastic = FeasibleRegion(lb, ub, A[equalities:], region.b_ub, A[:equalities], region.b_eq)
    return LinearProgram(elastic, np.append(scale, ones)).minimise(np.append(0 * scale, ones))


def mended(proof: Multipliers, region: FeasibleRegion, scale: Array) -> Multipliers:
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


def _separating(
    region: FeasibleRegion, k: int, scale: Array, calls: Callbacks
) -> Multipliers | None:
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
