"""The variables of a CVXPY problem, and the auxiliary ones that the reductions add."""

from typing import Any

import numpy as np

from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.inputs.names import LIFTED
from distsum.model.cvxpy.linear import Linear
from distsum.model.cvxpy.nodes import Node, Slots

_REFUSED = {
    "boolean": "is boolean, and there are no integer variables",
    "integer": "is an integer variable, and there are none",
    "PSD": "is semidefinite, and there are no semidefinite cones",
    "NSD": "is semidefinite, and there are no semidefinite cones",
    "complex": "is complex; use one variable for its real part and one for its imaginary part",
}
_REFUSED |= dict.fromkeys(("imag", "hermitian"), _REFUSED["complex"])


class Variables:
    """The layout of x: the problem's `own` variables, each by columns, then the auxiliary ones.

    A symmetric, diagonal or sparse matrix takes one entry of x for each number that is free. The
    own variables take the first `count` slots, which are also the first `count` entries of x.
    """

    def __init__(self, slots: Slots, own: list[Any]) -> None:
        self._slots, self.own = slots, own
        self._places: dict[int, Array] = {}  # by variable, each entry's slot; −1 for a fixed 0
        self.pending: list[Any] = []  # variables whose attributes are not yet constraints
        self._names: list[str] = []
        taken: set[str] = set()
        for number, variable in enumerate(own, 1):
            # CVXPY's default name depends on all that the process has built before.
            name = f"var{number}" if variable.name() == f"var{variable.id}" else variable.name()
            name = f"{name}#{number}" if name in taken else name
            taken.add(name)
            for entry in self._register(variable, name):
                index = np.unravel_index(entry, variable.shape, order="F")
                self._names.append(f"{name}[{','.join(map(str, index))}]" if index else name)
        self.count = len(self._names)

    def entries(self, variable: Any) -> Linear:
        """Return a variable's rows. One that is new here is auxiliary, from a canonical form."""
        if variable.id not in self._places:
            self._register(variable, variable.name())
        places = self._places[variable.id]
        return Linear.of_slots(np.maximum(places, 0)) * (1.0 * (places >= 0))

    def fresh(self, m: int) -> Linear:
        """Add m auxiliary variables, and return their rows."""
        return self._slots.add(Node(size=m, source=None))

    def names(self, n: int) -> list[str]:
        """Return the names of all n entries of x."""
        return self._names + [f"{LIFTED}[{j}]" for j in range(n - self.count)]

    def values(self, x: Array) -> dict[int, Array]:
        """Return the values of the own variables at x, by variable id."""
        values = {}
        for variable in self.own:
            places = self._places[variable.id]
            flat = np.where(places >= 0, x[places], 0.0)
            values[variable.id] = flat.reshape(variable.shape, order="F")
        return values

    def put(self, variable: Any, value: Array, x: Array) -> None:
        """Write a variable's value into x."""
        places = self._places[variable.id]
        x[places[places >= 0]] = value.ravel("F")[places >= 0]

    def _register(self, variable: Any, name: str) -> Array:
        """Give a variable its slots, and return the entries that are free."""
        attributes = variable.attributes
        for attribute, fault in _REFUSED.items():
            if attributes[attribute] is not False:
                raise InputError(f"the variable `{name}` {fault}")
        same = np.arange(variable.size).reshape(variable.shape, order="F")
        if attributes["symmetric"]:
            same = np.minimum(same, same.swapaxes(-1, -2))
        elif attributes["diag"]:
            same = np.where(np.eye(same.shape[-1], dtype=bool), same, -1)
        elif variable.sparse_idx is not None:
            same = np.where(np.isin(same, same[variable.sparse_idx]), same, -1)
        same = same.ravel("F")
        free = np.unique(same[same >= 0])
        self._places[variable.id] = np.where(
            same < 0, -1, self._slots.width + free.searchsorted(same)
        )
        self._slots.add(Node(size=len(free), source=variable))
        self.pending.append(variable)
        return free
