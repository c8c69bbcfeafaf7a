"""A method's state as a checkpoint stores it: plain arrays under stable keys.

The keys belong to the run file's format, and the attributes that hold the values belong to the
code. `Fields` maps one to the other, so an attribute can be renamed without touching any file. A
method raises its `state_version` whenever a key or its meaning changes. A checkpoint of another
version resumes from its incumbent (driver/resume.py).
"""

from typing import Any

import numpy as np

from distsum.core.types import Array

State = dict[str, Array]


class Fields:
    """The attributes of an object that a checkpoint stores, given as key="attribute"."""

    def __init__(self, **attributes: str) -> None:
        self._attributes = attributes

    def save(self, owner: object) -> State:
        """Return the values of these attributes. Those that are None are left out."""
        values = {key: getattr(owner, name) for key, name in self._attributes.items()}
        return {key: np.asarray(value) for key, value in values.items() if value is not None}

    def load(self, state: State) -> dict[str, Any]:
        """Return the stored values by attribute, as keyword arguments for a dataclass."""
        values = unboxed({key: state[key] for key in self._attributes if key in state})
        return {self._attributes[key]: value for key, value in values.items()}

    def restore(self, owner: object, state: State) -> None:
        for name, value in self.load(state).items():
            setattr(owner, name, value)


def nested(prefix: str, state: State) -> State:
    """Return the state with "prefix/" before each key."""
    return {f"{prefix}/{key}": value for key, value in state.items()}


def unnested(prefix: str, state: State) -> State:
    """Return the part of a state that `nested` put under this prefix."""
    start = f"{prefix}/"
    return {key.removeprefix(start): v for key, v in state.items() if key.startswith(start)}


def unboxed(state: State) -> dict[str, Any]:
    """Return the state with Python scalars in place of the arrays that have no axes."""
    return {name: array if array.ndim else array.item() for name, array in state.items()}


def unless_empty(array: Array) -> Array | None:
    """Return None for an empty array, which a state may hold in place of None."""
    return array if array.size else None
