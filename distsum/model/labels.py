"""Labels that are given outright. They only name rows, and never put them in another order."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from distsum._errors import InputError, unknown
from distsum._names import Axis, RowLabels, joined_labels
from distsum.model.group import Group


def checked_labels(name: str, given: Any, m: int) -> RowLabels:
    """None and empty text leave a row without a label."""
    given = [given] if isinstance(given, str) and m == 1 else given
    if isinstance(given, str | Mapping | set) or not hasattr(given, "__iter__"):
        raise InputError(f"{name} must be a list, with a label for each of the {m} rows")
    listed = list(given.tolist() if isinstance(given, np.ndarray) else given)
    if len(listed) != m:
        raise InputError(f"{name} has {len(listed)} labels, but there are {m} rows")
    for label in listed:
        if isinstance(label, list | dict | bool):
            raise InputError(f"{name}: a label must be text, not {label!r:.40}")
    return tuple(None if label is None else str(label) or None for label in listed)


def checked_by_kind(given: Any, sizes: dict[str, int]) -> dict[str, RowLabels]:
    """A plain list is for the first kind."""
    if given is None:
        return {}
    by_kind = given if isinstance(given, Mapping) else {next(iter(sizes)): given}
    for kind in by_kind:
        if kind not in sizes:
            raise unknown("kind of labels", kind, sizes)
    return {
        kind: checked_labels(f"labels of {kind}", labels, sizes[kind])
        for kind, labels in by_kind.items()
        if labels is not None
    }


def labels_of(groups: list[Group]) -> RowLabels | None:
    """Of all their rows; None if none has one."""
    own = [g._labels or joined_labels([(Axis(g._row_names).names, g.m)]) for g in groups]
    if not any(own):
        return None
    return tuple(x for g, labels in zip(groups, own, strict=True) for x in labels or [None] * g.m)
