"""Multipliers that nearly prove a region empty, made exact.

Along a variable that has no bound, the weighted rows must cancel to rounding. Those of an LP have
residue in place of zeros, and those of an interior point are positive on every row.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import qdldl
import scipy.sparse

from distsum.compiled.products import column_sums, product_size
from distsum.core.types import Array
from distsum.process.control import check_interrupt, run_interruptibly
from distsum.sets.multipliers import Multipliers
from distsum.sets.region import FeasibleRegion, stack

_CANCELLED = 2e-12  # of its terms: a smaller slope is zero, and a smaller value proves nothing
_NEGLIGIBLE = (1e-13, 1e-7, 1e-4)  # of the heaviest row: the weights that are dropped, in turn
_NEARLY = 1e-4  # of its terms: so small a slope could change sign in a step
_VANISHED = 1e-6  # a multiplier that one step shrinks so far is on its way to 0
_RIDGE = 1e-13  # for slopes that depend on each other
_STEPS, _REFINEMENTS = 6, 8


def is_proof(region: FeasibleRegion, proof: Multipliers) -> bool:
    """Whether the rows and balls, added up with these multipliers, fail on all of the bounds."""
    value, size, slope, force = _plane(region, proof)
    corner = _corner(region, slope * (np.abs(slope) > _CANCELLED * force))
    return bool(value + slope @ corner > _CANCELLED * (size + force @ np.abs(corner)))


def exact_proof(region: FeasibleRegion, scale: Array, rough: Multipliers) -> Multipliers | None:
    """A proof near the rough one, if one is found."""
    if is_proof(region, rough):
        return rough
    A = scipy.sparse.csr_array(stack([region.A_eq, region.A_ub]))
    weights = np.abs(rough.rows) * product_size(A, scale)
    if not np.isfinite(weights).all():
        return None
    tried = 0
    for least in _NEGLIGIBLE:
        kept = weights > least * weights.max(initial=0.0)
        proof = replace(rough, rows=rough.rows * kept)
        if kept.sum() != tried and (found := _cancelled(region, A, proof)) is not None:
            return found
        tried = kept.sum()
    return None


def _cancelled(
    region: FeasibleRegion, A: scipy.sparse.csr_array, proof: Multipliers
) -> Multipliers | None:
    held, (lb, ub) = np.zeros(region.n, bool), region.implied_box
    for _ in range(_STEPS):
        if is_proof(region, proof):
            return proof
        value, _, slope, force = _plane(region, proof)
        corner = _corner(region, slope)
        held |= np.isinf(corner) | (np.isinf(ub - lb) & (np.abs(slope) < _NEARLY * force))
        columns, used = np.flatnonzero(held & (force > 0)), np.flatnonzero(proof.rows)
        if not columns.size or value + slope[~held] @ corner[~held] <= 0:
            return None
        y = proof.rows.copy()
        shares = A[used][:, columns].multiply(y[used, None]).multiply(1 / force[columns])
        factors = _balancing(scipy.sparse.csr_array(shares))
        signed = used < len(region.b_eq)
        y[used] *= factors * (np.where(signed, np.abs(factors), factors) > _VANISHED)
        proof = replace(proof, rows=y)
    return proof if is_proof(region, proof) else None


def _balancing(B: scipy.sparse.csr_array) -> Array:
    """The factors nearest to 1 with which the rows add up to 0."""
    m, n = B.shape
    blocks = [[scipy.sparse.eye_array(m), B], [None, -_RIDGE * scipy.sparse.eye_array(n)]]
    upper = scipy.sparse.csc_matrix(scipy.sparse.block_array(blocks))
    try:
        solver = run_interruptibly(partial(qdldl.Solver, upper, upper=True))
    except RuntimeError:  # a pivot of 0
        return np.zeros(m)
    factors = np.ones(m)
    for _ in range(_REFINEMENTS):
        check_interrupt()
        factors -= solver.solve(np.append(np.zeros(m), factors @ B))[:m]
    return np.nan_to_num(factors, posinf=0.0, neginf=0.0)


def _plane(region: FeasibleRegion, proof: Multipliers) -> tuple[float, float, Array, Array]:
    """The value at 0 and the slope of the weighted constraints, each with the size of its terms."""
    (slope, force), value, size = np.zeros((2, region.n)), 0.0, 0.0
    rows = (region.A_eq, region.b_eq), (region.A_ub, region.b_ub)
    for (A, b), y in zip(rows, np.split(proof.rows, [len(region.b_eq)]), strict=True):
        sums, sizes = column_sums(A, y)
        slope, force = slope + sums, force + sizes
        value, size = value - y @ b, size + np.abs(y * b).sum()
    for (center, radius), normal in zip(region.balls, proof.balls, strict=False):
        slope, force = slope + normal, force + np.abs(normal)
        value -= normal @ center + radius * np.linalg.norm(normal)
    return value, size, slope, force


def _corner(region: FeasibleRegion, slope: Array) -> Array:
    """Where a plane of this slope is least on the bounds."""
    lb, ub = region.implied_box
    return np.select([slope > 0, slope < 0], [lb, ub], np.clip(0.0, lb, ub))
