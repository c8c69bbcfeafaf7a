"""Bounds for the faces of the cone on which some denominators vanish together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distsum.core.types import Array
from distsum.methods.branch.linear.form import Form
from distsum.methods.branch.search import NoBound, Search

_SECONDS, _NODES = 0.05, 8  # for one visit to a face


class Face(NamedTuple):
    bound: float  # on the sum of the face's ratios, anywhere
    side: Array | None  # the best z so far for that sum
    finished: bool


class Faces:
    """Where the ratios in a set S are 0/0 at z, the McCormick LP cannot tie them to one another.

    But at z + εz', for any z' of the cone, they have their values at z', while the others tend to
    their values at z. So the least sum of the ratios in S alone is exactly what they contribute on
    that face. It is a smaller problem of the same kind, and its bound holds everywhere.

    `start(components, gap)` begins the search for that problem, on this rank alone.
    """

    def __init__(self, form: Form, start: Callable[[list[int], float], Search]) -> None:
        self._form, self._start = form, start
        self._searches: dict[tuple[int, ...], tuple[Search, float]] = {}

    def visit(self, members: tuple[int, ...], gap: float) -> Face:
        """Work a little on a face, until its bound is within about `gap`."""
        if members not in self._searches or self._searches[members][1] > 2 * gap:
            components = [k for i in members for k in self._form.components[i]]
            self._searches[members] = self._start(components, gap), gap
        search = self._searches[members][0]
        try:
            if not (search.closed or search.exhausted):
                search.advance(_SECONDS, _NODES)
        except NoBound:  # these ratios have bounds, so an LP failed; other ranks do not know
            return Face(-np.inf, None, finished=True)
        side = None if search.x is None else np.append(search.x / self._form.scale, 1.0)
        return Face(search.bound, side, search.closed or search.exhausted)
