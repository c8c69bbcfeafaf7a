"""The data that the projection kernels share.

Each kernel is `project(projection, x, warm, screen)`. It replaces x by its projection, and returns
PROJECTED or FAILED.

`warm` is the warm start: the active rows of the last projection, as [count, row, multiplier, row,
…]. It affects the rounding of the result, so it travels with the iterate and is part of a
checkpoint. `screen` lets distant rows go unchecked (see `screening`). It never changes a bit of the
result, so each rank keeps its own.
"""

from distsum.compiled.linear import Rows
from distsum.compiled.structs import Doubles, Integers, Struct

PROJECTED, FAILED = 0.0, 1.0


class Workspace(Struct):
    """The working set of the dual Newton method. A *slot* is a position in that set."""

    capacity: int
    size: int
    # By slot.
    row: Integers
    multiplier: Doubles
    residual: Doubles  # a·x − b
    norm: Doubles  # √(aᵀWa)
    direction: Doubles  # the Newton direction, in the order of `moving`
    moving: Integers  # the slots that take part in a Newton step
    gram: Doubles  # capacity × capacity; NaN where not yet computed
    gram_row: Integers  # the row that each slot had when its entries were computed
    gram_used: int
    updated: int  # some entries were updated, not computed, so the next projection drops them
    factor: Doubles  # the Cholesky factor of the Gram matrix of the moving slots
    # By variable.
    free: Doubles  # the weight, or 0 if the variable is clipped to a bound
    unit: Doubles  # the square root of the weight
    unclipped: Doubles  # y − W·Aᵀλ
    change: Doubles  # scratch space
    magnitude: Doubles  # the size of xⱼ in the tolerance of a row


class Projection(Struct):
    """A set to project onto: a box or a polyhedron, or a ball intersected with another such set."""

    kernel: int
    n: int
    weight: Doubles  # the distance is Σ (xⱼ − yⱼ)²/weightⱼ
    target: Doubles  # a copy of y
    # A box or a polyhedron. The equalities are the first rows.
    linear: int
    lb: Doubles
    ub: Doubles
    equalities: int
    rows: int
    A_eq: Rows
    A_ub: Rows
    limit: Doubles  # b_eq, then b_ub
    row_norm: Doubles
    library: int  # the address of the fallback to a QP library
    work: Workspace
    # A ball, intersected with the set at the address `inner`.
    center: Doubles
    radius: float
    inner: int


projection_at = Projection.caster()
