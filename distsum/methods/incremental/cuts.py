"""Half-spaces that hold every solution, learnt from sweeps, and the nearest point that is in all.

A polyak step z → z + δ = P(z − τg) on a convex shortfall h has g·(z − s) ≥ h for each solution s,
and a projection only comes nearer to s. Together these give

    ‖z − s‖² − ‖z + δ − s‖² ≥ 2τh + δ·(δ + 2τg),

which the kernels add up as a sweep's *gain*. For a sweep from x to x + d, expanding the squares
leaves d·(s − x) ≥ (‖d‖² + gain)/2: a cut. Projecting x onto the latest cuts never moves it away
from a solution, and follows a thin set far faster than the sweeps do, which cross it to and fro.
All lengths and products here are in the walk's metric.
"""

import numpy as np

from distsum.core.types import Array
from distsum.methods.state import State
from distsum.sets.qp import least_nonnegative

_REMEMBERED = 24  # cuts of earlier cycles; more hardly save a cycle
_RELAXED = 1.5  # times the way to the cuts, as for the steps; any factor below 2 comes nearer
_RIDGE = 1e-12  # on the Gram matrix of unit normals: cuts at an angle below 1e-6 count as parallel
_MISSED = 0.5  # of the deepest cut; a point that misses one by more shows that they contradict


class Cuts:
    """normals·(y − x) ≥ depths, with x the current iterate. Unused rows are zero."""

    def __init__(self, strings: int, weight: Array) -> None:
        count, self._unit = strings + _REMEMBERED, np.sqrt(weight)
        self._normals, self._depths = np.zeros((count, len(weight))), np.zeros(count)
        self._gram, self._added = np.zeros((count, count)), np.zeros((), int)
        self._ridge = _RIDGE * np.eye(count)

    def step(self, moves: Array, gains: Array) -> Array | None:
        """Add the cuts of these sweeps. Return the way to all the cuts, if they show one."""
        moves = moves / self._unit
        lengths = np.linalg.norm(moves, axis=1)
        depths = (lengths + gains / lengths) / 2
        new = (lengths > 0) & (depths > 0) & np.isfinite(depths)
        if not new.any():
            return None
        slots = (self._added + np.arange(new.sum())) % len(self._depths)
        self._added += len(slots)
        self._normals[slots], self._depths[slots] = moves[new] / lengths[new, None], depths[new]
        self._gram[slots] = self._normals[slots] @ self._normals.T
        self._gram[:, slots] = self._gram[slots].T
        # The dual: max λ·depths − ½λᵀGλ over λ ≥ 0.
        deepest = self._depths.max()
        multipliers = least_nonnegative(self._gram + self._ridge, -self._depths / deepest)
        if multipliers is None:
            return None
        if not (self._depths / deepest - self._gram @ multipliers).max() < _MISSED:
            self._normals[:], self._depths[:], self._gram[:] = 0.0, 0.0, 0.0
            return None
        return _RELAXED * deepest * multipliers @ self._normals * self._unit

    def follow(self, move: Array) -> None:
        """x has moved."""
        self._depths -= self._normals @ (move / self._unit)

    def state(self) -> State:
        """The arrays themselves, so that filling them restores it."""
        names = "normals", "depths", "gram", "added"
        return {name: getattr(self, f"_{name}") for name in names}
