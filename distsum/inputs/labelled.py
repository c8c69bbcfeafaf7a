"""The names that an input carries. pandas, Polars and xarray are known by their attributes."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distsum.core.types import Array, Matrix
from distsum.inputs.names import Axis, Names

_PLAIN = {int, float, list, tuple, np.ndarray, np.float64, type(None)}


@dataclass(frozen=True)
class Labelled:
    """Numbers from a file, with the names along each of their axes."""

    values: Matrix
    axes: tuple[Names | None, ...]


def axes(name: str, value: Any) -> tuple[Names | None, ...]:
    """The names along each axis of an input; nothing if it is of a type that has none."""
    if isinstance(value, Labelled):
        return value.axes
    if type(value) in _PLAIN:
        return ()
    if hasattr(value, "dims") and hasattr(value, "indexes"):
        return tuple(_index(f"the {d} labels of {name}", value.indexes.get(d)) for d in value.dims)
    index = getattr(value, "index", None)
    if getattr(value, "ndim", None) == 1:
        return (_index(f"the labels of {name}", index),)
    if hasattr(value, "columns"):
        columns = getattr(value, "column_names", None) if index is None else None  # Arrow's
        columns = value.columns if columns is None else columns
        return _index(f"the rows of {name}", index), _index(f"the columns of {name}", columns)
    return ()


def item_axes(name: str, value: Any) -> list[tuple[Names | None, ...]]:
    """`axes` of each item of a list, such as a list of Series; nothing if no item has names."""
    if not isinstance(value, list | tuple) or set(map(type, value)) <= _PLAIN:
        return []
    found = [axes(f"{name}[{i}]", item) for i, item in enumerate(value)]
    return found if any(map(any, found)) else []


def vector_names(name: str, value: Any) -> Names | None:
    """The names of the numbers in a vector, which may be a single row or column."""
    found = axes(name, value) or next(iter(item_axes(name, value)), ())
    return next((names for names in found if names is not None and names.size > 1), None)


def matrix_names(name: str, value: Any, array: Any) -> tuple[Names | None, Names | None]:
    """The names of the rows and of the columns of `value`, of which `array` has the numbers.

    The items of a list each have their own columns: in `array` they are put in the first's order.
    """
    if items := item_axes(name, value):
        columns = Axis()
        for i, found in enumerate(items):
            if found and (order := columns.place(found[-1])) is not None:
                array[i] = array[i][..., order]
        return None, columns.names or next(iter(columns.known), None)
    found = axes(name, value)
    return found[0] if len(found) > 1 else None, found[-1] if found else None


def in_order(axis: Axis, names: Names | None, vector: Array) -> Array:
    """A vector with these names, in the axis's order. One of the wrong shape is left as it is."""
    order = axis.place(names)
    return vector if order is None or vector.size != len(order) else vector.ravel()[order]


def _index(owner: str, index: Any) -> Names | None:
    if index is None or callable(index) or not len(index):
        return None
    if getattr(index, "start", None) == 0 and getattr(index, "step", None) == 1:
        return Names(owner, len(index))
    if not hasattr(index, "nlevels"):
        return Names.of(owner, index)
    return Names.of(owner, *map(index.get_level_values, range(index.nlevels)))
