"""The constraint sets of the public API, and their intersection as a `FeasibleRegion`."""

import copy
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import scipy.sparse

from distsum.core.errors import InputError
from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import dense, describe, finite, scalar, vector, whole
from distsum.inputs.labelled import Labelled, in_order, matrix_names, vector_names
from distsum.inputs.names import Axis, Names
from distsum.sets.region import FeasibleRegion, stack


class Shape:
    """The base class of the sets that `over=` takes."""

    _columns: dict[
        str, Names | None
    ]  # for each attribute, the variable names that its array carries

    def _on(self, variables: Axis) -> Self:
        """Return the same set, with its arrays in the order of the problem's variables."""
        shape = copy.copy(self)
        for name, names in self._columns.items():
            array = getattr(self, name)
            if name not in ("A_ub", "A_eq"):
                setattr(shape, name, in_order(variables, names, array))
            elif (order := variables.place(names)) is not None:
                setattr(shape, name, whole(name, array[:, order]))
        return shape


class Box(Shape):
    """lb ≤ x ≤ ub. Each is a number or n numbers; None or infinity means no bound."""

    def __init__(self, lb: Any = None, ub: Any = None) -> None:
        self.lb = _bound("lb", lb, -np.inf)
        self.ub = _bound("ub", ub, np.inf)
        self._columns = {"lb": vector_names("lb", lb), "ub": vector_names("ub", ub)}


class Ball(Shape):
    """‖x − center‖ ≤ radius. `center` is a number or n numbers."""

    def __init__(self, center: Any, radius: float) -> None:
        self.center = finite("center", dense(whole("center", center)))
        self.radius = scalar("radius", radius)
        if self.radius < 0:
            raise InputError(f"radius is {self.radius:g}; it cannot be negative")
        self._columns = {"center": vector_names("center", center)}


class Polyhedron(Shape):
    """A_ub x ≤ b_ub, A_eq x = b_eq and lb ≤ x ≤ ub. The matrices may be SciPy sparse.

    A variable without `lb` is free, not non-negative.
    """

    def __init__(
        self,
        A_ub: Any = None,
        b_ub: Any = None,
        A_eq: Any = None,
        b_eq: Any = None,
        lb: Any = None,
        ub: Any = None,
    ) -> None:
        self._columns, self._row_names = {}, dict[str, Names | None]()
        self.A_ub, self.b_ub = self._rows("A_ub", A_ub, "b_ub", b_ub)
        self._negated: Array | None = None  # marks the rows of A_ub that were written with ≥
        self.A_eq, self.b_eq = self._rows("A_eq", A_eq, "b_eq", b_eq)
        self.lb = _bound("lb", lb, -np.inf)
        self.ub = _bound("ub", ub, np.inf)
        self._columns |= {"lb": vector_names("lb", lb), "ub": vector_names("ub", ub)}

    def _rows(self, name: str, matrix: Any, limit_name: str, limits: Any) -> tuple[Matrix, Any]:
        """Check a matrix and its right-hand side, and record the names that they carry."""
        if (matrix is None) != (limits is None):
            given, absent = (limit_name, name) if matrix is None else (name, limit_name)
            raise InputError(f"{given} is given without {absent}")
        if matrix is None:
            return None, None
        A, b = finite(name, whole(name, matrix)), whole(limit_name, limits)
        if A.ndim == 1:
            A = A.reshape(1, -1) if A.size else A.reshape(0, 0)
        if A.ndim != 2:
            raise InputError(f"{name} must be a matrix, but has {describe(A.shape)}")
        if A.shape[0] == 0 and b.size <= 1:
            return None, None
        if scipy.sparse.issparse(A):
            A = A.copy()  # nothing checks its indices again, and the user may yet edit them
        row_names, self._columns[name] = matrix_names(name, matrix, A)
        rows, b = Axis([row_names]), vector(limit_name, b, A.shape[0], f"row of {name}")
        finite(limit_name, np.where(b == np.inf, 0.0, b) if name == "A_ub" else b)
        b = in_order(rows, vector_names(limit_name, limits), b)
        self._row_names[name] = rows.names
        if (unlimited := b == np.inf).any():  # 0 ≤ 1 in its place keeps the numbering
            A = whole(name, scipy.sparse.diags_array(1.0 - unlimited) @ A)
            b = np.where(unlimited, 1.0, b)
        return A, b


class CustomSet(Shape):
    """A closed convex set, given by `project(x)`: its nearest point to x."""

    def __init__(self, project: Callable[[Array], Any]) -> None:
        if not callable(project):
            raise InputError("CustomSet needs a function project(x)")
        self.project, self._columns = project, {}


def from_ranges(A: Any, lower: Any, upper: Any, lb: Any = None, ub: Any = None) -> Polyhedron:
    """Return the polyhedron lower ≤ Ax ≤ upper, lb ≤ x ≤ ub."""
    given, A = A, whole("A", A)
    rows, columns = matrix_names("A", given, A)
    lower, upper = (
        vector(name, _bound(name, side, none), A.shape[0], "row of A")
        for name, side, none in (("lower limit", lower, -np.inf), ("upper limit", upper, np.inf))
    )
    equal = lower == upper
    above = np.flatnonzero(~equal & (upper < np.inf))
    below = np.flatnonzero(~equal & (lower > -np.inf))
    A_ub, b_ub = stack([A[above], -A[below]]), np.concatenate([upper[above], -lower[below]])
    fixed = np.flatnonzero(equal)
    A_ub = Labelled(A_ub, (rows and rows.take(np.concatenate([above, below])), columns))
    A_eq = Labelled(A[fixed], (rows and rows.take(fixed), columns))
    polyhedron = Polyhedron(A_ub, b_ub, A_eq, upper[equal], lb, ub)
    polyhedron._negated = np.arange(len(b_ub)) >= len(above)
    return polyhedron


def _bound(name: str, value: Any, none: float) -> Array:
    array = dense(whole(name, value, missing=none))
    finite(name, np.where(array == none, 0.0, array))
    return array


def intersect(over: Any, n: int) -> FeasibleRegion:
    """Return the region that `over=` describes, in n variables."""
    sets = listed_sets(over)
    lb, ub = np.full(n, -np.inf), np.full(n, np.inf)
    for one in sets:
        if isinstance(one, Box | Polyhedron):
            lb = np.maximum(lb, vector("lb", one.lb, n, "variable"))
            ub = np.minimum(ub, vector("ub", one.ub, n, "variable"))
    rows = []
    for name, limit_name in (("A_ub", "b_ub"), ("A_eq", "b_eq")):
        with_rows = [one for one in sets if getattr(one, name, None) is not None]
        for one in with_rows:
            if (columns := getattr(one, name).shape[1]) != n:
                raise InputError(f"{name} has {columns} columns, but there are {n} variables")
        rows.append(stack([np.empty((0, n)), *(getattr(one, name) for one in with_rows)]))
        rows.append(np.concatenate([[], *(getattr(one, limit_name) for one in with_rows)]))
    balls = tuple(
        (vector("center", one.center, n, "variable"), one.radius)
        for one in sets
        if isinstance(one, Ball)
    )
    customs = tuple(one.project for one in sets if isinstance(one, CustomSet))
    return FeasibleRegion(lb, ub, rows[0], rows[1], rows[2], rows[3], balls, customs)


def listed_sets(over: Any) -> list[Box | Ball | Polyhedron | CustomSet]:
    """Return `over=` as a list, with SciPy's constraint objects converted."""
    given = [] if over is None else over if isinstance(over, list | tuple) else [over]
    return [_as_shape(one) for one in given]


def row_names(sets: list[Any], name: str) -> list[tuple[Names | None, int]]:
    """Return the names and the number of the rows that each set adds to A_ub or A_eq."""
    with_rows = [one for one in sets if getattr(one, name, None) is not None]
    return [(one._row_names[name], getattr(one, name).shape[0]) for one in with_rows]


def negated_rows(sets: list[Any]) -> Array | None:
    """Return a mask of the rows of A_ub that were written with ≥, or None if none was."""
    with_rows = [one for one in sets if getattr(one, "A_ub", None) is not None]
    masks = [np.zeros(len(s.b_ub), bool) if s._negated is None else s._negated for s in with_rows]
    return np.concatenate(masks) if any(mask.any() for mask in masks) else None


def _as_shape(one: Any) -> Box | Ball | Polyhedron | CustomSet:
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
