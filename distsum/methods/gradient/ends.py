"""Where the descents have ended, which tells when further starts are not worth making."""

import math

import numpy as np

from distsum.core.types import Array
from distsum.methods.gradient import endings, settings
from distsum.methods.gradient.state import Point
from distsum.methods.starts import AGREEING
from distsum.methods.state import State
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.feasibility import active_rows, ball_normals


class Ends:
    """The stationary points found so far."""

    def __init__(self, presolved: PresolvedProblem) -> None:
        self._instance = presolved
        self._x, self._values = np.empty((0, presolved.n)), np.empty(0)
        self._agreeing = 0  # descents that ended at the only one; −1 once one ended elsewhere
        self._lowest = math.inf  # of all descents, stalled ones too
        self._stalls = 0  # descents in a row that proved nothing

    def joined(self, p: Point) -> float | None:
        """The value of the end that a descent has all but reached, if there is one."""
        if not len(self._values):
            return None
        left, whole = (np.abs((x - self._x) / self._instance.scale).max(1) for x in (p.x, p.origin))
        reached = self._values[(self._values <= p.at.true) & (left <= settings.JOINED * whole)]
        return float(reached.max()) if reached.size else None

    def add(self, p: Point, tie: float) -> None:
        """A descent that has ended. Values within `tie` of each other are one end."""
        self._stalls = self._stalls + 1 if p.ending == endings.STALLED else 0
        if p.ending == endings.STATIONARY and not (np.abs(self._values - p.at.true) <= tie).any():
            self._x, self._values = np.vstack([self._x, p.x]), np.append(self._values, p.at.true)
        self._lowest = min(self._lowest, p.at.true)
        plain = p.ending in (endings.STATIONARY, endings.JOINED, endings.STALLED)
        if not plain or len(self._values) > 1 or (self._lowest < self._values - tie).any():
            self._agreeing = -1
        elif self._agreeing >= 0:
            self._agreeing += p.ending != endings.STALLED

    @property
    def enough(self) -> bool:
        inside = settings.AGREEING_AT_KINKS if self._instance.kinked else settings.AGREEING_INSIDE
        if self._stalls >= settings.MOST_STALLS or self._agreeing >= AGREEING:
            return True
        return self._agreeing >= inside and not self._on_edge(self._x[0])

    def state(self) -> State:
        counts, lowest = np.array([self._agreeing, self._stalls]), np.array(self._lowest)
        return {"x": self._x, "values": self._values, "counts": counts, "lowest": lowest}

    def restore(self, state: State) -> None:
        if not state:  # format 1 kept none, so every start is made
            self._agreeing = -1
            return
        self._x, self._values = state["x"], state["values"]
        self._lowest = float(state["lowest"])
        self._agreeing, self._stalls = state["counts"].tolist()

    def _on_edge(self, x: Array) -> bool:
        region = self._instance.region
        at_bound = ((x <= region.lb) | (x >= region.ub)) & (region.lb < region.ub)
        on_ball = np.any(ball_normals(region, x, settings.NEAR_SPHERE))
        return bool(region.customs or on_ball or at_bound.any() or active_rows(region, x).any())
