"""The linear rows as a polyhedron, and the way back from its multipliers."""

from typing import Any

import numpy as np
import scipy.sparse

from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.inputs.labelled import Labelled
from distsum.inputs.names import Names
from distsum.model.cvxpy.linear import Linear, Slots
from distsum.model.cvxpy.program import Constraint
from distsum.sets.shapes import Polyhedron

_DENSE = 0.3  # of a matrix's places; with more filled, it is quicker held dense


class LinearConstraints:
    """Inequalities of one variable become its bounds. `columns` are the variables' slots."""

    def __init__(self, slots: Slots, rows: list[Constraint], columns: Array) -> None:
        self._every = every = Linear.stacked([one.linear for one in rows])
        equal = np.repeat([one.equal for one in rows], [one.linear.m for one in rows]).astype(bool)
        if (np.isnan(every.b) | (every.b == np.inf) | (equal & np.isinf(every.b))).any():
            raise InputError("a constraint has an infinite limit that nothing can meet")
        idle = (every.counts == 0) & np.where(equal, every.b == 0, every.b <= 0)
        kept = (slots.curvatures(every) == 0) & (every.b > -np.inf) & ~idle
        single = kept & ~equal & (every.counts == 1)
        self._rows = {"ub": kept & ~equal & ~single, "eq": kept & equal}
        self._columns, bounds = columns, every[single]
        # By side: the variables that have such a bound, the row that gives it, and its value.
        self._bounds: dict[str, tuple[Array, Array, Array]] = {}
        at, limits = columns.searchsorted(bounds.A.indices), -bounds.b / bounds.A.data + 0.0
        for side, sign in (("lb", -1.0), ("ub", 1.0)):
            own = np.flatnonzero(sign * bounds.A.data > 0)
            own = own[np.argsort(sign * limits[own], kind="stable")]
            own = own[np.unique(at[own], return_index=True)[1]]
            self._bounds[side] = at[own], np.flatnonzero(single)[own], limits[own]

    def polyhedron(self, labels: list[str] | None = None, lower: Array | None = None) -> Polyhedron:
        """`lower` marks the rows that were written as lower limits."""
        arrays: dict[str, Any] = {}
        for side, none in (("lb", -np.inf), ("ub", np.inf)):
            arrays[side] = np.full(len(self._columns), none)
            arrays[side][self._bounds[side][0]] = self._bounds[side][2]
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
        """For a unit rise of the 0 that each row is compared with; 0 for the curved rows."""
        found = np.zeros(self._every.m)
        for kind, rows in self._rows.items():
            found[rows] = multipliers[f"A_{kind}"]
        for side, (variables, rows, _) in self._bounds.items():
            found[rows] = multipliers[side][variables] / self._every[rows].A.data
        return found


def on_columns(linear: Linear, columns: Array) -> Any:
    stored = linear.A.data, columns.searchsorted(linear.A.indices), linear.A.indptr
    A = scipy.sparse.csr_array(stored, (linear.m, len(columns)), copy=True)
    return A.toarray() if A.nnz > _DENSE * linear.m * len(columns) else A
