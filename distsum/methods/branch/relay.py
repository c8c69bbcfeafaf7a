"""Which searches suit a problem, and the passing from one that can do no more to the next."""

import math

import numpy as np

from distsum._errors import InputError
from distsum._types import Array
from distsum.methods.base import State
from distsum.methods.branch.outlook import hard_components
from distsum.methods.branch.search import RESOLUTION, Polish, Search
from distsum.methods.branch.spatial.denominators import Denominators
from distsum.methods.branch.spatial.strategy import (
    Strategy,
    is_bounded,
    strategies,
)
from distsum.parallel.team import Team
from distsum.prepared.instance import Instance

_DENSE_ENTRIES = 150_000  # in a larger tableau, HiGHS's sparse factors are the quicker
_SPARE = 10  # components that are no burden, whether or not they could be added up
_MOST_ENTRIES = 20_000_000  # and a larger one than this is not worth a second try


def _order(whole: Instance) -> list[Strategy | None]:
    """None stands for the search by HiGHS, which takes only linear ratios, but is exact on rays
    and at zeros of denominators."""
    clear = Denominators(whole).are_clear()
    choices = strategies(whole, clear)
    compiled: list[Strategy | None] = [*choices]
    if not whole.linear_ratios:
        return compiled
    entries, hard = (whole.region.rows + 4 * whole.m) * whole.n, hard_components(whole)
    # HiGHS's search adds up the components that share a denominator before it makes its LP.
    merges = whole.m > 2 * hard + _SPARE
    regular = whole.m > 1 and is_bounded(whole) and clear and entries <= _DENSE_ENTRIES
    if (choices[0].reduced or regular) and not merges:
        return [compiled[0], None, *compiled[1:]]
    return [None, *compiled * (entries <= _MOST_ENTRIES)]


class Relay:
    """A `Search` that goes on with the next, keeping the point, the bound and the count."""

    def __init__(
        self, whole: Instance, team: Team, tol: float, floor: float, polish: Polish | None
    ) -> None:
        self._whole, self._team, self._settings = whole, team, (tol, floor, polish)
        with team.together():
            self._order = _order(whole)
        self._refused = False  # the current search has no bound to begin from
        self._begin(0)

    @property
    def x(self) -> Array | None:
        return self._search.x

    @property
    def best(self) -> float:
        return self._search.best

    @property
    def bound(self) -> float:
        return self._search.bound

    @property
    def nodes(self) -> int:
        return self._search.nodes

    @property
    def ray(self) -> Array | None:
        return self._search.ray

    @property
    def rooted(self) -> bool:
        return self._search.rooted

    @property
    def closed(self) -> bool:
        return self._search.closed

    @property
    def at_resolution(self) -> bool:
        """Whether only rounding keeps the gap open."""
        size = max(abs(self.best), self._settings[1])
        return self.best - self.bound <= 10 * RESOLUTION * size < math.inf

    @property
    def exhausted(self) -> bool:
        last = self._leg == len(self._order) - 1 or self.at_resolution or self.bound == math.inf
        return last and (self._search.exhausted or self._refused)

    def offer(self, x: Array) -> None:
        self._search.offer(x)

    def advance(self, seconds: float, max_nodes: int) -> None:
        if (self._search.exhausted or self._refused) and not self.exhausted:
            earlier = self._search
            self._begin(self._leg + 1)
            self._take_over(earlier.x, earlier.bound, earlier.nodes)
        try:
            self._search.advance(seconds, max_nodes)
        except InputError:  # some linear ratio has no bound of its own; all ranks see that
            self._refused = True

    def state(self) -> State:
        return self._search.state() | {"leg": np.array(self._leg)}

    def restore(self, state: State) -> None:
        if "leg" not in state:  # format 1, whose boxes are in other units: only its point is kept
            x = np.array(state["x"]) if len(state["x"]) else None
            return self._take_over(x, -math.inf, int(state["nodes"][0]))
        if (leg := int(state["leg"])) != self._leg:
            self._begin(leg)
        self._search.restore(state)

    def _begin(self, leg: int) -> None:
        strategy, whole, team = self._order[leg], self._whole, self._team
        search: Search
        with team.together():
            if strategy is None:
                from distsum.methods.branch.linear.problem import linear_ratios
                from distsum.methods.branch.linear.search import LinearSearch

                search = LinearSearch(linear_ratios(whole), team, *self._settings)
            else:
                from distsum.methods.branch.spatial.tree import Tree

                search = Tree(whole, strategy, team, *self._settings)
        self._search, self._leg, self._refused = search, leg, False

    def _take_over(self, x: Array | None, bound: float, nodes: int) -> None:
        self._search.take_over(bound, nodes)
        if x is not None:
            self._search.offer(x)
