"""From the sets that users write down to their intersection, in normal form."""

from typing import Any

import numpy as np

from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.inputs.arrays import vector
from distsum.inputs.names import Names
from distsum.sets.region import FeasibleRegion, stack
from distsum.sets.shapes import Ball, Box, CustomSet, Polyhedron, from_ranges


def intersect(over: Any, n: int) -> FeasibleRegion:
    """The region that `over=` describes, in n variables."""
    sets = listed_sets(over)
    lb, ub = np.full(n, -np.inf), np.full(n, np.inf)
    for one in sets:
        if isinstance(one, Box | Polyhedron):
            lb = np.maximum(lb, vector("lb", one.lb, n, "variable"))
            ub = np.minimum(ub, vector("ub", one.ub, n, "variable"))
    rows = []
    for name, limit_name in (("A_ub", "b_ub"), ("A_eq", "b_eq")):
        having = [one for one in sets if getattr(one, name, None) is not None]
        for one in having:
            if (columns := getattr(one, name).shape[1]) != n:
                raise InputError(f"{name} has {columns} columns, but there are {n} variables")
        rows.append(stack([np.empty((0, n)), *(getattr(one, name) for one in having)]))
        rows.append(np.concatenate([[], *(getattr(one, limit_name) for one in having)]))
    balls = tuple(
        (vector("center", one.center, n, "variable"), one.radius)
        for one in sets
        if isinstance(one, Ball)
    )
    customs = tuple(one.project for one in sets if isinstance(one, CustomSet))
    return FeasibleRegion(lb, ub, rows[0], rows[1], rows[2], rows[3], balls, customs)


def listed_sets(over: Any) -> list[Box | Ball | Polyhedron | CustomSet]:
    given = [] if over is None else over if isinstance(over, list | tuple) else [over]
    return [_own_set(one) for one in given]


def row_names(sets: list[Any], name: str) -> list[tuple[Names | None, int]]:
    """The names and the number of the rows that each set adds to A_ub or A_eq."""
    having = [one for one in sets if getattr(one, name, None) is not None]
    return [(one._row_names[name], getattr(one, name).shape[0]) for one in having]


def negated_rows(sets: list[Any]) -> Array | None:
    """Whether each row of A_ub was written as a lower limit; None if none was."""
    having = [one for one in sets if getattr(one, "A_ub", None) is not None]
    masks = [np.zeros(len(s.b_ub), bool) if s._negated is None else s._negated for s in having]
    return np.concatenate(masks) if any(mask.any() for mask in masks) else None


def _own_set(one: Any) -> Box | Ball | Polyhedron | CustomSet:
    if isinstance(one, Box | Ball | Polyhedron | CustomSet):
        return one
    from scipy.optimize import Bounds, LinearConstraint

    if isinstance(one, Bounds):  # which stores a single number as an array of one
        return Box(np.squeeze(one.lb), np.squeeze(one.ub))
    if isinstance(one, LinearConstraint):
        return from_ranges(one.A, one.lb, one.ub)
    raise InputError(
        "over= takes Box, Ball, Polyhedron, CustomSet, SciPy's Bounds or LinearConstraint, "
        f"or a list of these, not {type(one).__name__}"
    )
