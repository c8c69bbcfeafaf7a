"""What a problem's structure says about which method will be quick. All of it is collective.

Gradient steps project onto X, which is quick while few rows bind. The interior method factors a
matrix of all the data in every iteration, which is quick while that is small or sparse.
"""

import numpy as np

from distsum._arrays import entries
from distsum._types import Array
from distsum.compiled.products import product, product_size
from distsum.methods.envelope import is_banded
from distsum.prepared.instance import Instance
from distsum.sets.region import Region

CROWD = 300  # binding rows, beyond which one projection costs more than a factorisation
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
_BINDING = 1e-9  # of a row's terms


def interior_takes(instance: Instance) -> bool:
    return not instance.block.custom and not instance.region.customs


def needs_interior(instance: Instance) -> bool:
    return instance.by_worst or instance.limits is not None


def interior_is_affordable(instance: Instance) -> bool:
    return instance.block.entries + instance.region.entries <= _AFFORDABLE


def suits_interior(instance: Instance) -> bool:
    region, block = instance.region, instance.block
    if instance.rough and interior_is_affordable(instance):
        return True
    if wants_a_level(instance) and block.entries + region.entries <= _PROVABLE:
        return True
    if instance.convex and block.entries + region.entries <= _SMALL:  # for the sake of its bound
        return True
    modest = region.n >= _MANY_VARIABLES and block.entries + region.entries <= _MODEST
    return projections_are_slow(instance) or (instance.convex and modest and is_banded(instance))


def projections_are_slow(instance: Instance) -> bool:
    """Whether many rows are likely to bind, and a factorisation of all the data is quick."""
    region, block = instance.region, instance.block
    if len(region.b_eq) >= CROWD:
        return True
    sparse = region.entries <= _SPARSE * region.rows * region.n or region.entries <= _SMALL
    equal = len(region.b_eq) >= _EQUALITIES
    most = max(_TALL * region.n, _INEQUALITIES[-1])
    many = equal or _INEQUALITIES.start <= len(region.b_ub) <= most
    if not (region.n >= _MANY_VARIABLES and sparse and many):
        return False
    light = block.entries <= _SMALL + 2 * region.entries
    small = equal or min(len(region.b_ub), region.n) < _INEQUALITIES.stop
    return (light and small) or is_banded(instance)


def wants_a_level(instance: Instance) -> bool:
    """Whether it takes a level out of reach to prove the answer: multipliers or an LP will not."""
    if instance.m > 1 or instance.feasibility or instance.by_worst:
        return instance.by_worst
    ratio = instance.problem._groups[0]._denominator is not None
    return ratio and not (instance.convex or instance.linear_ratios)


def is_linear_program(instance: Instance) -> bool:
    ratios = any(part.bottom is not None for part in instance.block.parts)
    return instance.linear_ratios and not instance.team.any(ratios)[0]


def suits_simplex(region: Region) -> bool:
    return region.rows > 0 and len(region.b_eq) <= _FLOWS and region.entries <= _AFFORDABLE


def suits_conic(instance: Instance) -> bool:
    """Whether it is a modest sum of weighted norms and affine terms, on a polyhedron."""
    plain = all(
        part.bottom is None
        and not (part.chain and part.chain.outers)
        and part.atoms[0][1].term is part.top
        and (part.top.affine or (part.top.kinked and part.sense > 0))
        for part in instance.block.parts
    )
    region = instance.region
    modest = instance.m + region.entries <= _CONIC
    return not instance.team.any(not plain)[0] and region.polyhedral and modest


def binding_rows(region: Region, x: Array) -> Array:
    """A mask of the inequalities."""
    size = product_size(region.A_ub, x) + np.abs(region.b_ub)
    return region.b_ub - product(region.A_ub, x) <= _BINDING * size


def ball_normals(region: Region, x: Array, near: float = _BINDING) -> list[Array]:
    """For each ball, x − center if x is within this share of the radius of its surface; else 0."""
    return [(x - c) * (np.linalg.norm(x - c) >= (1 - near) * r) for c, r in region.balls]


def kinks_are_local(instance: Instance) -> bool:
    """Whether each variable is in a few short norms. Many of those are then 0 at the optimum."""
    rows = filled = 0
    if instance.m > 2 * _LOCAL * instance.n or instance.block.entries > 10 * _AFFORDABLE:
        return False
    for term in (term for part in instance.block.parts for term in part.terms):
        if (form := term.inner()) is not None:
            dense = isinstance(form.A, np.ndarray)
            filled += int(np.count_nonzero(form.A != 0)) if dense else entries(form.A)
            rows += len(form.b)
    rows, filled = np.sum(instance.team.allgather((rows, filled)), axis=0)
    return bool(filled <= _LOCAL * rows and instance.n > 5 * _LOCAL)
