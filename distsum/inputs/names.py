"""Names of rows and columns, and putting inputs that share them in one order."""

import logging
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.process.launch import launcher_rank

log = logging.getLogger("distsum")
_MOST_LISTED = 8  # names in one message, which then still fits a few lines

Labels = tuple[str, ...]
RowLabels = tuple[str | None, ...]
LIFTED = "_lifted"  # names the variables and rows that are added to a CVXPY problem


def key(label: str) -> str:
    """What is left of a name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().split())


@dataclass(frozen=True, eq=False)
class Names:
    """What one input calls the entries along one of its axes."""

    owner: str  # for messages: "the columns of cost.csv"
    size: int
    # A table's label columns, or the levels of a pandas index. There are none where the entries
    # are merely counted from 0, as pandas does by default.
    sources: tuple[Any, ...] = ()
    tentative: bool = False  # good for matching, but perhaps not meant as names

    @classmethod
    def of(cls, owner: str, *sources: Any, tentative: bool = False) -> "Names":
        kept = tuple(one if _is_index(one) else tuple(map(str, one)) for one in sources)
        counted = len(kept) == 1 and all(str(label) == str(i) for i, label in enumerate(kept[0]))
        return cls(owner, len(kept[0]), () if counted else kept, tentative)

    @cached_property
    def levels(self) -> tuple[Labels, ...]:
        """The sources as text. A million labels take seconds, so `same_as` does without."""
        return tuple(
            tuple(map(str, one.astype(str).tolist())) if _is_index(one) else one
            for one in self.sources
        )

    def same_as(self, other: "Names") -> bool:
        """Whether the two are plainly the same, as those of one table or one frame are."""
        return (self.size, len(self.sources)) == (other.size, len(other.sources)) and all(
            type(a) is type(b) and (a.equals(b) if _is_index(a) else a == b)
            for a, b in zip(self.sources, other.sources, strict=True)
        )

    @cached_property
    def spellings(self) -> list[Labels]:
        """Each level that tells all the entries apart, words before numbers; else all, joined."""
        distinct = [level for level in self.levels if len(set(level)) == self.size]
        words = [level for level in distinct if not _are_numbers(level)]
        if words or (distinct and all(map(_are_numbers, self.levels))):
            return words or distinct
        joined = [tuple(map(", ".join, zip(*self.levels, strict=True)))] if self.levels else []
        return joined + distinct

    @cached_property
    def key_sets(self) -> list[frozenset[str]]:
        return [frozenset(map(key, labels)) for labels in self.spellings]

    @property
    def labels(self) -> Labels | None:
        return self.spellings[0] if self.sources else None

    def take(self, order: Any) -> "Names":
        """The names at these positions. Counted entries stay counted."""
        sources = (
            one[order] if _is_index(one) else tuple(one[i] for i in order) for one in self.sources
        )
        return replace(self, size=len(order), sources=tuple(sources))


class Axis:
    """An order of rows or of variables, and the names that inputs have given to it so far.

    An input with a set of names that the axis knows is put in that order. Any other goes by
    position, and its names are known from then on.
    """

    def __init__(self, known: Iterable[Names | None] = ()) -> None:
        self.known: list[Names] = []
        self._counted: dict[int, Names] = {}
        self._first: Names | None = None  # which is indexed only when other names come
        self._by_set: dict[frozenset[str], tuple[Names, Labels]] = {}
        self._by_key: dict[str, tuple[Names, Labels]] = {}
        for names in filter(None, known):
            self._learn(names)

    def place(self, *given: Names | None) -> Array | None:
        """The order in which to take the entries of an input with these names; None to keep it."""
        named = [names for names in given if names is not None]
        for names in sorted(named, key=lambda names: not names.sources):
            if (order := self._match(names)) is not None:
                break
        else:
            order = None
            for names in named:
                self._warn_of_overlap(names)
        if order is not None and (order == np.arange(len(order))).all():
            order = None
        for names in named:
            if order is None or names.sources:
                self._learn(names if order is None else names.take(order))
        return order

    @property
    def names(self) -> Names | None:
        """The first names that an input gave."""
        return self._first

    @property
    def words(self) -> Labels | None:
        """The entries' names, if they are distinct words and no input calls them otherwise."""
        named = [names for names in self.known if names.sources and not names.tentative]
        labels = named[0].labels if len(named) == 1 else None
        if labels is None or _are_numbers(labels) or len(set(labels)) < len(labels):
            return None
        return labels if all(label and label.isprintable() for label in labels) else None

    def _learn(self, names: Names) -> None:
        if not names.sources:
            if names.size not in self._counted:
                self._counted[names.size] = names
                self.known.append(names)
        elif self._first is None:
            self._first = names
            self.known.append(names)
        elif not names.same_as(self._first):
            if not any(keys in self._by_set for keys, _ in self._spellings(names)):
                self.known.append(names)
            self._index(names)

    def _index(self, names: Names) -> None:
        for keys, labels in zip(names.key_sets, names.spellings, strict=True):
            if keys not in self._by_set:
                self._by_set[keys] = names, labels
                self._by_key |= dict.fromkeys(keys, (names, labels))

    def _spellings(self, names: Names) -> list[tuple[frozenset[str], Labels]]:
        """What to look up for an input, if there is anything to find."""
        if self._first is None or not names.sources:
            return []
        self._index(self._first)
        return list(zip(names.key_sets, names.spellings, strict=True))

    def _match(self, names: Names) -> Array | None:
        if self._first is not None and names.same_as(self._first):
            return np.arange(names.size)
        for keys, labels in self._spellings(names):
            if keys in self._by_set:
                return _order(*self._by_set[keys], names, labels)
        # Row numbers that sorting has shuffled are matched to the plain count, as pandas would.
        pairs = [(self._counted.get(names.size), names)]
        for known, given in pairs if names.sources else [(one, names) for one in self.known]:
            if known is None or not 0 < known.size == given.size:
                continue
            numbers = known if known.sources else given
            if len(numbers.sources) == 1 and _are_shuffled_count(numbers):
                warn(
                    f"{given.owner} and {known.owner} have the same numbers in another order, "
                    "and are matched by them. To go by position, drop the index"
                )
                count = tuple(map(str, range(names.size)))
                return _order(known, known.labels or count, given, given.labels or count)
        return None

    def _warn_of_overlap(self, names: Names) -> None:
        for keys, labels in self._spellings(names):
            shared = keys & self._by_key.keys() - {""}
            if not shared or keys in self._by_set:
                continue
            known, theirs = self._by_key[min(shared)]
            their_keys = set(map(key, theirs))
            sides = (
                ("first", [label for label in labels if key(label) not in their_keys]),
                ("second", [label for label in theirs if key(label) not in keys]),
            )
            only = "; ".join(f"only the {which} have {_listed(o)}" for which, o in sides if o)
            warn(
                f"{names.owner} and {known.owner} share only some names, so they go by position: "
                f"{only}"
            )
            return


def _order(known: Names, wanted: Labels, given: Names, labels: Labels) -> Array | None:
    """Where each wanted name is among `labels`, which are the same but for case and repeats."""
    if labels == wanted:
        return np.arange(len(labels))
    if set(labels) != set(wanted):  # else names such as x and X stay apart
        wanted, labels = tuple(map(key, wanted)), tuple(map(key, labels))
        if labels == wanted:
            return np.arange(len(labels))
    places = {label: i for i, label in enumerate(labels)}
    if len(places) == len(labels) == len(wanted):
        return np.array([places[label] for label in wanted])
    repeated = (Counter(labels) | Counter(wanted)).most_common(1)[0][0]
    if Counter(labels) == Counter(wanted):
        raise InputError(
            f"{given.owner} and {known.owner} have the same names in another order, but "
            f"{repeated[:40]!r} is repeated, so they cannot be matched; make the names distinct, "
            "or put them in one order"
        )
    warn(
        f"{given.owner} and {known.owner} repeat names such as {repeated[:40]!r} differently, so "
        "they go by position"
    )
    return None


def _is_index(source: Any) -> bool:
    return hasattr(source, "nlevels")


def _are_shuffled_count(names: Names) -> bool:
    if not str(names.sources[0][0]).isdecimal():
        return False
    count = tuple(map(str, range(names.size)))
    return names.levels[0] != count and set(names.levels[0]) == set(count)


def _are_numbers(labels: Labels) -> bool:
    return all(map(str.isdecimal, labels))


def _listed(labels: Sequence[str]) -> str:
    more = f" and {len(labels) - _MOST_LISTED:,} more" if len(labels) > _MOST_LISTED else ""
    return ", ".join(repr(label[:40]) for label in labels[:_MOST_LISTED]) + more


def warn(message: str) -> None:
    if launcher_rank() == 0:  # every rank builds the same problem
        log.warning("warning: %s", message)


def joined_labels(parts: Iterable[tuple[Names | None, int]]) -> RowLabels | None:
    """The labels of stacked parts, from each one's names and size; None if no part has any."""
    listed = [(names.labels if names else None, size) for names, size in parts]
    if not any(labels for labels, _ in listed):
        return None
    return tuple(label for labels, size in listed for label in labels or [None] * size)


def storable(labels: RowLabels) -> list[str]:
    """As text that every file format can hold; empty for a row without a label."""
    return [(x or "").replace("\0", " ").encode(errors="replace").decode() for x in labels]
