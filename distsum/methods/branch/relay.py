"""Which searches suit a problem, and the passing from one that can do no more to the next."""

import logging
import math

import numpy as np

from distsum.core.types import Array
from distsum.methods.branch.incumbent import RESOLUTION
from distsum.methods.branch.outlook import hard_components
from distsum.methods.branch.search import NoBound, Polish, Search
from distsum.methods.branch.spatial.denominators import Denominators
from distsum.methods.branch.spatial.strategy import Strategy, is_bounded, strategies
from distsum.methods.state import State, unless_empty
from distsum.parallel.team import Team
from distsum.prepare.presolved import PresolvedProblem

log = logging.getLogger("distsum")
_ROWS_A_RATIO = 4  # of a tableau: for its numerator, its denominator, and two planes
_DENSE_ENTRIES = 150_000  # in a larger tableau, HiGHS's sparse factors are the quicker
_MOST_ENTRIES = 20_000_000  # and a larger one than this is not worth a second try
_SPARE = 10  # components that are no burden, whether or not they could be added up
_LOST = 10 * RESOLUTION  # of the value: so small a gap is no fault of the search


def _order(whole: PresolvedProblem) -> list[Strategy | None]:
    """None stands for the search by HiGHS, which takes only linear ratios, but is exact on rays
    and at zeros of denominators."""
    clear = Denominators(whole).are_clear()
    choices = strategies(whole, clear)
    compiled: list[Strategy | None] = [*choices]
    if not whole.linear_ratios:
        return compiled
    entries, hard = (whole.region.rows + _ROWS_A_RATIO * whole.m) * whole.n, hard_components(whole)
    # HiGHS's search adds up the components that share a denominator before it makes its LP.
    merges = whole.m > 2 * hard + _SPARE
    regular = whole.m > 1 and is_bounded(whole) and clear and entries <= _DENSE_ENTRIES
    if (choices[0].reduced or regular) and not merges:
        return [compiled[0], None, *compiled[1:]]
    return [None, *compiled * (entries <= _MOST_ENTRIES)]


class Relay:
    """Goes on from one `search` to the next, keeping the point, the bound and the count."""

    def __init__(
        self, whole: PresolvedProblem, team: Team, tol: float, floor: float, polish: Polish
    ) -> None:
        self._whole, self._team, self._settings = whole, team, (tol, floor, polish)
        with team.together():
            self._order = _order(whole)
        self._refused = False  # the current search has no bound to begin from
        self._begin(0)

    @property
    def at_resolution(self) -> bool:
        """Whether only rounding keeps the gap open."""
        best, (_, floor, _) = self.search.best, self._settings
        return best - self.search.bound <= _LOST * max(abs(best), floor) < math.inf

    @property
    def exhausted(self) -> bool:
        last = self._leg == len(self._order) - 1
        last = last or self.at_resolution or self.search.bound == math.inf
        return last and (self.search.exhausted or self._refused)

    def advance(self, seconds: float, max_nodes: int) -> None:
        if (self.search.exhausted or self._refused) and not self.exhausted:
            earlier = self.search
            self._begin(self._leg + 1)
            self._take_over(earlier.x, earlier.bound, earlier.nodes)
        try:
            self.search.advance(seconds, max_nodes)
        except NoBound as reason:
            log.info("global: %s", reason)
            self._refused = True

    def state(self) -> State:
        return self.search.state() | {"leg": np.array(self._leg)}

    def restore(self, state: State) -> None:
        if "leg" not in state:  # format 1, whose boxes are in other units: only its point is kept
            return self._take_over(unless_empty(state["x"]), -math.inf, int(state["nodes"][0]))
        if (leg := int(state["leg"])) != self._leg:
            self._begin(leg)
        self.search.restore(state)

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
        self.search, self._leg, self._refused = search, leg, False

    def _take_over(self, x: Array | None, bound: float, nodes: int) -> None:
        self.search.take_over(bound, nodes)
        if x is not None:
            self.search.offer(x)
