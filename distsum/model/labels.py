"""Labels that are given outright. They only name rows, and never put them in another order."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from distsum.core.errors import InputError, unknown
from distsum.inputs.labelled import vector_names
from distsum.inputs.names import Axis, Names, RowLabels, joined_labels
from distsum.interface.result import LABELLED
from distsum.model.group import Group

_MISSING = ("None", "nan", "<NA>", "NaT")


def checked_labels(name: str, given: Any, m: int, rows: Axis | None = None) -> RowLabels:
    """A Series is matched with the `rows` by its index. None, NaN and "" are no label."""
    given = [given] if isinstance(given, str) and m == 1 else given
    if isinstance(given, str | Mapping | set) or not hasattr(given, "__iter__"):
        raise InputError(f"{name} must be a list, with a label for each of the {m} rows")
    listed = list(given.tolist() if isinstance(given, np.ndarray) else given)
    if len(listed) != m:
        raise InputError(f"{name} has {len(listed)} labels, but there are {m} rows")
    if rows is not None and (order := rows.place(vector_names(name, given))) is not None:
        listed = [listed[i] for i in order]
    return tuple(_label(name, label) for label in listed)


def _label(name: str, label: Any) -> str | None:
    if isinstance(label, list | dict | bool):
        raise InputError(f"{name}: a label must be text, not {label!r:.40}")
    text = ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)
    return None if not text or (text in _MISSING and not isinstance(label, str)) else text


def by_kind(given: Any) -> dict[str, Any]:
    """A plain list is for the components."""
    kinds = given if isinstance(given, Mapping) else {"components": given}
    for kind in kinds:
        if kind not in LABELLED:
            raise unknown("kind of labels", kind, LABELLED)
    return {kind: labels for kind, labels in kinds.items() if labels is not None}


def axis_of(kind: str, labels: RowLabels | None) -> Axis:
    return Axis([Names.of(f"the rows of {kind}", (x or "" for x in labels))] if labels else [])


def labels_of(groups: list[Group]) -> RowLabels | None:
    """Of all their rows; None if none has one."""
    own = [g._labels or joined_labels([(Axis(g._row_names).names, g.m)]) for g in groups]
    if not any(own):
        return None
    return tuple(x for g, labels in zip(groups, own, strict=True) for x in labels or [None] * g.m)
