"""The search for a Farkas certificate of the rows, balls and CustomSets. The audit checks it."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from distsum.certificates.farkas import refined_farkas_multipliers
from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import product_size, row_norms
from distsum.core.tolerances import CANCELLATION
from distsum.core.types import Array
from distsum.sets import cones
from distsum.sets.lp import LinearProgram, Solution
from distsum.sets.multipliers import Multipliers
from distsum.sets.projector import Projector
from distsum.sets.region import FeasibleRegion, stack

_FEW_ROWS = 2000  # up to which the simplex method is quick, and its proof names the fewest rows
_ALTERNATIONS = 200  # of projections, to find where a CustomSet comes nearest to the other sets


def find_farkas_multipliers(region: FeasibleRegion, scale: Array, calls: Callbacks) -> Multipliers:
    """Return the best multipliers found for proving the region empty.

    They are all zero if none were found, or if the bounds alone contradict each other.
    """
    nothing = Multipliers(np.zeros(region.rows))
    if (region.enclosure.lb > region.enclosure.ub).any():
        return nothing
    b = np.concatenate([region.b_eq, region.b_ub])
    blank = np.concatenate([row_norms(region.A_eq), row_norms(region.A_ub)]) == 0
    failing = blank & np.where(np.arange(region.rows) < len(region.b_eq), b != 0, b < 0)
    if failing.any():  # a row such as 0 ≤ −1, for which HiGHS gives no dual ray
        return Multipliers(-np.sign(b) * failing)
    explicit, first_rough = replace(region, customs=()), None
    if region.rows or region.balls:
        searches = [_by_simplex, cones.farkas]
        for search in searches if region.rows <= _FEW_ROWS else searches[::-1]:
            if (rough := search(explicit, scale)) is not None:
                if (proof := refined_farkas_multipliers(explicit, scale, rough)) is not None:
                    return proof
                first_rough = first_rough or rough
    for k in range(len(region.customs)):
        if (proof := _by_separation(region, k, scale, calls)) is not None:
            return proof
    return first_rough or nothing


def with_overlooked_terms_cancelled(
    proof: Multipliers, region: FeasibleRegion, scale: Array
) -> Multipliers:
    """Add tiny multipliers that cancel the tiny coefficients that an LP solver has overlooked.

    They are the duals of minimising the overlooked gradient over the recession cone. They exist
    unless the region has a ray along which those coefficients make up for the violation.
    """
    A = stack([region.A_eq, region.A_ub])
    gradient = proof.rows @ A + sum(proof.balls)
    magnitude = np.abs(proof.rows) @ abs(A) @ scale
    overlooked = gradient * (np.abs(gradient * scale) < CANCELLATION * magnitude)
    if not overlooked.any():
        return proof
    found = LinearProgram(region.enclosure.recession_cone(), scale).minimise(overlooked)
    if found.x is None or found.multipliers is None:
        return proof
    return replace(proof, rows=proof.rows - found.multipliers)


def _by_simplex(region: FeasibleRegion, scale: Array) -> Multipliers | None:
    """Return the simplex method's dual ray or, if it gives none, the duals of the elastic LP."""
    if not region.rows:
        return None
    solution = LinearProgram(region, scale).minimise(np.zeros(region.n))
    if solution.x is None and solution.multipliers is None:
        solution = _elastic_solution(region, scale)
    if solution.multipliers is None or not solution.value > 0:
        return None
    return Multipliers(-solution.multipliers)


def _elastic_solution(region: FeasibleRegion, scale: Array) -> Solution:
    """Minimise the sum of the rows' violations, each relative to the row's magnitude."""
    A = scipy.sparse.csr_array(stack([region.A_eq, region.A_ub]))
    magnitudes, equalities = product_size(A, scale), len(region.b_eq)
    slacks = scipy.sparse.diags_array(np.where(magnitudes > 0, magnitudes, 1.0), format="csc")
    A = scipy.sparse.hstack([A, -slacks, slacks[:, :equalities]], format="csr")
    ones = np.ones(A.shape[1] - region.n)
    lb, ub = np.append(region.lb, 0 * ones), np.append(region.ub, np.inf * ones)
    elastic = FeasibleRegion(lb, ub, A[equalities:], region.b_ub, A[:equalities], region.b_eq)
    return LinearProgram(elastic, np.append(scale, ones)).minimise(np.append(0 * scale, ones))


def _by_separation(
    region: FeasibleRegion, k: int, scale: Array, calls: Callbacks
) -> Multipliers | None:
    """Replace CustomSet k by a half-space that separates it from the explicit constraints.

    Alternating projections find the nearest pair of points (Cheney and Goldstein 1959).
    """
    explicit = replace(region, customs=())
    onto_explicit = Projector(explicit, calls)
    inside = outside = np.zeros(region.n)
    for _ in range(_ALTERNATIONS):
        if (nearest := onto_explicit.attempt(inside, 1.0)) is None:
            return None
        outside = nearest
        inside = calls.vector("CustomSet's project", region.n, region.customs[k], outside.copy())
    normal = outside - inside
    proof = find_farkas_multipliers(
        explicit.with_rows(normal[None], normal[None] @ inside), scale, calls
    )
    weight = float(proof.rows[-1])
    return Multipliers(proof.rows[:-1], proof.balls, ((k, outside, weight),)) if weight else None
