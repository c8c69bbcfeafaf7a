"""What a problem's structure says about which method will be quick. All of it is collective.

Gradient steps project onto X, which is quick while few rows bind. The interior method factors a
matrix of all the data in every iteration, which is quick while that is small or sparse.
"""

import numpy as np

from distsum.inputs.arrays import entries
from distsum.methods.envelope import is_banded
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.feasibility import MANY_ACTIVE_ROWS
from distsum.sets.region import FeasibleRegion

_SMALL = 20_000  # entries, which the interior method solves in milliseconds
_PROVABLE = 100_000  # entries of one ratio, up to which its proof is worth some more time
_MODEST = 300_000  # entries of a banded convex sum, which it solves in about a second
_AFFORDABLE = 5_000_000  # entries, which every rank can hold several times over
_MANY_VARIABLES = 200
_SPARSE = 0.1  # of a matrix's places
_EQUALITIES = 20  # on many variables: with their bounds, these make gradient steps zigzag
_INEQUALITIES = range(200, 1500)  # enough to bind, and few enough even if the factor fills in
_TALL = 20  # inequalities for each variable, beyond which few of them are likely to bind
_FLOWS = 3000  # equalities, beyond which the simplex method is the slower one
_CONIC = 20_000  # norms and rows' entries, beyond which interior keeps up with Clarabel
_LOCAL = 4  # entries in each of a norm's rows, as in differences of neighbours


def interior_takes(presolved: PresolvedProblem) -> bool:
    return not presolved.block.custom and not presolved.region.customs


def needs_interior(presolved: PresolvedProblem) -> bool:
    return presolved.is_minimax or presolved.nonlinear is not None


def interior_is_affordable(presolved: PresolvedProblem) -> bool:
    return presolved.block.entries + presolved.region.entries <= _AFFORDABLE


def suits_interior(presolved: PresolvedProblem) -> bool:
    region, block = presolved.region, presolved.block
    if presolved.has_inner_kinks and interior_is_affordable(presolved):
        return True
    if wants_a_level(presolved) and block.entries + region.entries <= _PROVABLE:
        return True
    if presolved.convex and block.entries + region.entries <= _SMALL:  # for the sake of its bound
        return True
    modest = region.n >= _MANY_VARIABLES and block.entries + region.entries <= _MODEST
    return projections_are_slow(presolved) or (presolved.convex and modest and is_banded(presolved))


def projections_are_slow(presolved: PresolvedProblem) -> bool:
    """Whether many rows are likely to bind, and a factorisation of all the data is quick."""
    region, block = presolved.region, presolved.block
    if len(region.b_eq) >= MANY_ACTIVE_ROWS:
        return True
    sparse = region.entries <= _SPARSE * region.rows * region.n or region.entries <= _SMALL
    equal = len(region.b_eq) >= _EQUALITIES
    most = max(_TALL * region.n, _INEQUALITIES[-1])
    many = equal or _INEQUALITIES.start <= len(region.b_ub) <= most
    if not (region.n >= _MANY_VARIABLES and sparse and many):
        return False
    light = block.entries <= _SMALL + 2 * region.entries
    small = equal or min(len(region.b_ub), region.n) < _INEQUALITIES.stop
    return (light and small) or is_banded(presolved)


def wants_a_level(presolved: PresolvedProblem) -> bool:
    """Whether it takes a level out of reach to prove the answer: multipliers or an LP will not."""
    if presolved.m > 1 or presolved.feasibility or presolved.is_minimax:
        return presolved.is_minimax
    ratio = presolved.problem._groups[0]._denominator is not None
    return ratio and not (presolved.convex or presolved.linear_ratios)


def is_linear_program(presolved: PresolvedProblem) -> bool:
    ratios = any(part.denominator is not None for part in presolved.block.parts)
    return presolved.linear_ratios and not presolved.team.any(ratios)[0]


def suits_simplex(region: FeasibleRegion) -> bool:
    return region.rows > 0 and len(region.b_eq) <= _FLOWS and region.entries <= _AFFORDABLE


def suits_conic(presolved: PresolvedProblem) -> bool:
    """Whether it is a modest sum of weighted norms and affine terms, on a polyhedron."""
    plain = all(
        part.denominator is None
        and not (part.chain and part.chain.outers)
        and part.atoms[0][1].term is part.numerator
        and (part.numerator.affine or (part.numerator.kinked and part.sense > 0))
        for part in presolved.block.parts
    )
    region = presolved.region
    modest = presolved.m + region.entries <= _CONIC
    return not presolved.team.any(not plain)[0] and region.polyhedral and modest


def kinks_are_local(presolved: PresolvedProblem) -> bool:
    """Whether each variable is in a few short norms. Many of those are then 0 at the optimum."""
    rows = filled = 0
    if presolved.m > 2 * _LOCAL * presolved.n or presolved.block.entries > 10 * _AFFORDABLE:
        return False
    for term in (term for part in presolved.block.parts for term in part.terms):
        if (form := term.inner()) is not None:
            dense = isinstance(form.A, np.ndarray)
            filled += int(np.count_nonzero(form.A != 0)) if dense else entries(form.A)
            rows += len(form.b)
    rows, filled = np.sum(presolved.team.allgather((rows, filled)), axis=0)
    return bool(filled <= _LOCAL * rows and presolved.n > 5 * _LOCAL)
