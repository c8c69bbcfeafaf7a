"""What the projection kernels share. Each is `project(set, x, warm, watch)`, in place.

`warm` holds the rows that bound at the last projection: [count, row, multiplier, row, ...]. It
changes the rounding of the result, so it travels with the iterate and is part of a checkpoint.
`watch` only saves work, and never changes a bit, so each rank keeps its own.
"""

from distsum.compiled.linear import Rows
from distsum.compiled.structs import Doubles, Integers, Struct

PROJECTED, FAILED = 0.0, 1.0


class Workspace(Struct):
    """Scratch for the working-set method."""

    capacity: int
    size: int
    row: Integers  # by slot
    multiplier: Doubles
    residual: Doubles
    norm: Doubles
    direction: Doubles
    moving: Integers  # the slots that take part in a Newton step
    gram: Doubles  # capacity × capacity; NaN where not yet computed
    gram_row: Integers  # the row that each slot had when its entries were computed
    gram_used: int
    updated: int  # some entries were updated, not computed, so the next projection drops them
    factor: Doubles
    free: Doubles  # by variable: the weight, or 0 if the variable is clipped
    unit: Doubles  # the square root of the weight
    unclipped: Doubles
    change: Doubles
    magnitude: Doubles


class Projection(Struct):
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
    limit: Doubles
    row_norm: Doubles
    library: int  # a kernel to fall back on
    work: Workspace
    # A ball, intersected with the set at the address `inner`.
    center: Doubles
    radius: float
    inner: int


projection_at = Projection.caster()
