"""The linear constraints as a polyhedron, and the way back from its multipliers."""

from typing import Any

import numpy as np
import scipy.sparse

from distsum.compiled.products import least_on_box
from distsum.core.errors import InputError
from distsum.core.tolerances import CANCELLATION
from distsum.core.types import Array
from distsum.inputs.labelled import Labelled
from distsum.inputs.names import Names
from distsum.model.cvxpy.linear import Linear
from distsum.model.cvxpy.nodes import Slots
from distsum.model.cvxpy.program import Constraint
from distsum.model.cvxpy.reductions import Reduction
from distsum.sets.shapes import Polyhedron

_DENSE = 0.3  # the share of nonzeros above which a matrix is quicker held dense


class LinearConstraints:
    """The affine rows among some constraints, over the slots in `columns`.

    The reduction is exact. An inequality of one variable becomes a bound. A row without variables
    is dropped if it holds to rounding, and so is a row of a domain that the bounds imply. With
    `slots` None, every slot counts as a variable, so that all the rows are affine.
    """

    def __init__(self, slots: Slots | None, rows: list[Constraint], columns: Array) -> None:
        self._columns = columns
        self._every = every = Linear.stacked([one.linear for one in rows])
        equal = by_row(rows, [one.equal for one in rows])
        if (np.isnan(every.b) | (every.b == np.inf) | (equal & np.isinf(every.b))).any():
            raise InputError("a constraint has an infinite limit that nothing can meet")
        idle = (every.counts == 0) & (np.where(equal, np.abs(every.b), every.b) <= CANCELLATION)
        kept = (every.b > -np.inf) & ~idle
        if slots is not None:
            kept &= slots.curvatures(every) == 0
        single = kept & ~equal & (every.counts == 1)
        self._bounds = self._tightest_bounds(np.flatnonzero(single))
        self._rows = {"ub": kept & ~equal & ~single, "eq": kept & equal}
        domain = self._rows["ub"] & by_row(
            rows, [one.reduction is Reduction.DOMAIN for one in rows]
        )
        if domain.any():
            largest = -least_on_box(on_columns(every[domain], columns), -1.0, *self.box)
            self._rows["ub"][domain] = largest + every.b[domain] > 0

    @property
    def box(self) -> tuple[Array, Array]:
        """The lower and upper bounds of the variables."""
        lb, ub = np.full(len(self._columns), -np.inf), np.full(len(self._columns), np.inf)
        for side, bounds in (("lb", lb), ("ub", ub)):
            variables, _, limits = self._bounds[side]
            bounds[variables] = limits
        return lb, ub

    def polyhedron(self, labels: list[str] | None = None, lower: Array | None = None) -> Polyhedron:
        """Return the set. `lower` marks the rows that the user wrote as lower limits."""
        arrays: dict[str, Any] = dict(zip(("lb", "ub"), self.box, strict=True))
        for kind, rows in self._rows.items():
            if rows.any():
                names = labels and Names.of("the constraints", np.array(labels, object)[rows])
                A = on_columns(self._every[rows], self._columns)
                arrays[f"A_{kind}"] = Labelled(A, (names or None, None))
                arrays[f"b_{kind}"] = 0.0 - self._every.b[rows]
        polyhedron = Polyhedron(**arrays)
        polyhedron._negated = None if lower is None else lower[self._rows["ub"]]
        return polyhedron

    def shadow_prices(self, multipliers: dict[str, Array]) -> Array:
        """Return, by row, the change in the optimum for a unit rise of its right-hand side 0.

        The price of a curved row is left at 0.
        """
        found = np.zeros(self._every.m)
        for kind, rows in self._rows.items():
            found[rows] = multipliers[f"A_{kind}"]
        for side, (variables, rows, _) in self._bounds.items():
            found[rows] = multipliers[side][variables] / self._every[rows].A.data
        return found

    def _tightest_bounds(self, rows: Array) -> dict[str, tuple[Array, Array, Array]]:
        """Return, by side, the variables with such a bound, the rows that give it, and its values.

        Of equal bounds the first is taken, so that the user's own constraint gets the price.
        """
        bounds, found = self._every[rows], {}
        at, limits = self._columns.searchsorted(bounds.A.indices), -bounds.b / bounds.A.data + 0.0
        for side, sign in (("lb", -1.0), ("ub", 1.0)):
            own = np.flatnonzero(sign * bounds.A.data > 0)
            own = own[np.argsort(sign * limits[own], kind="stable")]
            own = own[np.unique(at[own], return_index=True)[1]]
            found[side] = at[own], rows[own], limits[own]
        return found


def by_row(constraints: list[Constraint], flags: list[bool]) -> Array:
    """Return a mask of all the constraints' rows, from one flag for each constraint."""
    return np.array(flags, bool).repeat(np.array([one.linear.m for one in constraints], int))


def on_columns(linear: Linear, columns: Array) -> Any:
    """Return the matrix of rows that use only the slots in `columns`, with a column for each."""
    stored = linear.A.data, columns.searchsorted(linear.A.indices), linear.A.indptr
    A = scipy.sparse.csr_array(stored, (linear.m, len(columns)), copy=True)
    return A.toarray() if A.nnz > _DENSE * linear.m * len(columns) else A
