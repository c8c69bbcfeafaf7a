"""The sets that users write down."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from distsum._arrays import dense, describe, finite, scalar, vector, whole
from distsum._errors import InputError
from distsum._types import Array, Matrix


class Box:
    """lb ≤ x ≤ ub. Each is a number or n numbers; None or infinity means no bound."""

    def __init__(self, lb: Any = None, ub: Any = None) -> None:
        self.lb = _bound("lb", lb, -np.inf)
        self.ub = _bound("ub", ub, np.inf)


class Ball:
    """‖x − center‖ ≤ radius. `center` is a number or n numbers."""

    def __init__(self, center: Any, radius: float) -> None:
        self.center = finite("center", dense(whole("center", center)))
        self.radius = scalar("radius", radius)
        if self.radius < 0:
            raise InputError(f"radius is {self.radius:g}; it cannot be negative")


class Polyhedron:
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
        self.A_ub, self.b_ub = _rows("A_ub", A_ub, "b_ub", b_ub)
        self.A_eq, self.b_eq = _rows("A_eq", A_eq, "b_eq", b_eq)
        self.lb = _bound("lb", lb, -np.inf)
        self.ub = _bound("ub", ub, np.inf)


class CustomSet:
    """A closed convex set, given by `project(x)`: its nearest point to x."""

    def __init__(self, project: Callable[[Array], Any]) -> None:
        if not callable(project):
            raise InputError("CustomSet needs a function project(x)")
        self.project = project


def from_ranges(A: Any, lower: Any, upper: Any, lb: Any = None, ub: Any = None) -> Polyhedron:
    """The polyhedron lower ≤ Ax ≤ upper."""
    A = whole("A", A)
    lower, upper = (
        vector(name, _bound(name, side, none), A.shape[0], "row of A")
        for name, side, none in (("lower limit", lower, -np.inf), ("upper limit", upper, np.inf))
    )
    equal = lower == upper
    above = np.flatnonzero(~equal & (upper < np.inf))
    below = np.flatnonzero(~equal & (lower > -np.inf))
    stack = scipy.sparse.vstack if scipy.sparse.issparse(A) else np.vstack
    A_ub, b_ub = stack([A[above], -A[below]]), np.concatenate([upper[above], -lower[below]])
    return Polyhedron(A_ub, b_ub, A[np.flatnonzero(equal)], upper[equal], lb, ub)


def _bound(name: str, value: Any, none: float) -> Array:
    array = dense(whole(name, value, missing=none))
    finite(name, np.where(array == none, 0.0, array))
    return array


def _rows(name: str, A: Any, limit_name: str, b: Any) -> tuple[Matrix, Any]:
    if (A is None) != (b is None):
        given, absent = (limit_name, name) if A is None else (name, limit_name)
        raise InputError(f"{given} is given without {absent}")
    if A is None:
        return None, None
    A, b = finite(name, whole(name, A)), whole(limit_name, b)
    if A.ndim == 1:
        A = A.reshape(1, -1) if A.size else A.reshape(0, 0)
    if A.ndim != 2:
        raise InputError(f"{name} must be a matrix, but has {describe(A.shape)}")
    if A.shape[0] == 0 and b.size <= 1:
        return None, None
    b = vector(limit_name, b, A.shape[0], f"row of {name}")
    if name == "A_ub" and (unlimited := b == np.inf).any():  # 0 ≤ 1 keeps the rows' numbers
        A = whole(name, scipy.sparse.diags_array(1.0 - unlimited) @ A)
        b = np.where(unlimited, 1.0, b)
    return A, finite(limit_name, b)
