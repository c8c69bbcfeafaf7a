"""Writing a graph, one operation after another."""

import math
import zlib
from collections.abc import Sequence

import numpy as np

from distsum.core.types import Array
from distsum.methods.branch.spatial.graph import (
    EXP,
    FREE,
    LINEAR,
    LOG,
    MEAN,
    NORM,
    POWER,
    RAMP,
    RATIO,
)

Terms = Sequence[tuple[int, float]]  # variables and their weights
_DENSE = 0.4  # a row that fills this share of its span is stored with its zeros, to vectorise
_SMALLEST, _LARGEST = 1e-100, 1e100  # typical sizes, so that their products and ratios are finite


class Builder:
    """The leaves are y, then t, the constant 1, and one that the LP may use as its objective.

    They stand for x = y/t. An operation that is asked for twice is one variable.
    """

    def __init__(self, typical: Array) -> None:
        self.n = n = len(typical)
        self.t, self.one, self.spare, self.leaves = n, n + 1, n + 2, n + 3
        self.kind, self.power = [FREE] * self.leaves, [0.0] * self.leaves
        self.inputs: list[Array] = [np.zeros(0, np.int64)] * self.leaves
        self.weights: list[Array] = [np.zeros(0)] * self.leaves
        self._leaf_sizes = np.append(typical, np.ones(3))
        self.typical: list[float] = self._leaf_sizes.tolist()
        self.low, self.high = [-math.inf] * self.leaves, [math.inf] * self.leaves
        self.logarithmic: set[int] = set()
        self.rows = self.leaves  # the variables before this one are leaves, or rows of the set
        self.limits: list[int] = []  # convex functions that must be ≤ 0
        self.ties: dict[int, float] = {}  # variables that are always 0, and a unit's worth
        self.chart: int | None = None  # the variable that is fixed at 1, if t is not
        self.has_horizon = False  # see graph.HORIZON
        self._known: dict[tuple[int, float, bytes, bytes], int] = {}
        self.restrict(self.one, 1.0, 1.0)

    def __len__(self) -> int:
        return len(self.kind)

    def digest(self) -> int:
        """Of what the variables mean."""
        return zlib.crc32(np.concatenate([self.kind, *self.inputs, *self.weights]).tobytes())

    def restrict(self, k: int, low: float = -math.inf, high: float = math.inf) -> int:
        self.low[k], self.high[k] = max(self.low[k], low), min(self.high[k], high)
        return k

    def affine(self, columns: Array, values: Array, constant: float, *, own: bool = False) -> int:
        """values · y[columns] + constant · t, for rising columns."""
        inputs, weights = np.append(columns, self.t), np.append(values, constant)
        return self._linear(inputs, weights, own)

    def sum(self, terms: Terms, *, own: bool = False) -> int:
        """With `own`, a new variable even if there is an equal one."""
        inputs, places = np.unique([k for k, _ in terms], return_inverse=True)
        return self._linear(inputs, np.bincount(places, [w for _, w in terms]), own)

    def is_constant(self, k: int) -> bool:
        """Whether it is a multiple of t."""
        return k == self.t or (self.kind[k] == LINEAR and self.inputs[k].tolist() == [self.t])

    def constant(self, k: int) -> float:
        return 1.0 if k == self.t else float(self.weights[k][0])

    def sized_like_x(self) -> Array:
        """A mask of the variables that are far beyond their typical size only where x is."""
        mask = np.arange(len(self)) < self.n
        for k in range(self.leaves, len(self)):
            mask[k] = self.kind[k] in (LINEAR, MEAN) and self.inputs[k][-1] < self.leaves
        return mask

    def equation(self) -> Array | None:
        """The chart or else the longest equality, as weights of the leaves that add up to 0."""
        fixed = [k for k in range(self.leaves, self.rows) if self.low[k] == self.high[k]]
        if not fixed:
            return None
        k = max(fixed, key=lambda k: (k == self.chart, np.count_nonzero(self.weights[k])))
        row = np.zeros(self.leaves)
        row[self.inputs[k]], row[self.one] = self.weights[k], -self.low[k]
        return row

    def ratio(self, numerator: int, denominator: int) -> int:
        self.logarithmic.add(self.restrict(denominator, 0.0))
        return self._add(
            RATIO, [numerator, denominator], self.typical[numerator] / self.typical[denominator]
        )

    def norm(self, inputs: list[int]) -> int:
        if len(inputs) == 1:
            return self.absolute(inputs[0])
        return self._add(NORM, inputs, math.hypot(*(self.typical[k] for k in inputs)))

    def mean(self, inputs: Array, weights: Array) -> int:
        if len(inputs) == 1:
            return self.restrict(int(inputs[0]), 0.0)
        logs = np.log([self.typical[self.restrict(k, 0.0)] for k in inputs.tolist()])
        return self._add(MEAN, inputs, math.exp(weights @ logs), weights=weights)

    def log(self, k: int) -> int:
        self.logarithmic.add(self.restrict(k, 0.0))
        return self._add(LOG, [k], 1.0)

    def exp(self, k: int) -> int:
        return self._add(EXP, [k], 1.0)

    def absolute(self, k: int) -> int:
        return self._add(POWER, [k], self.typical[k], 1.0)

    def raised(self, k: int, p: float) -> int:
        if p == 1:
            return k
        with np.errstate(over="ignore", under="ignore"):
            typical = float(np.float64(self.typical[k]) ** p)
        if p < 0 or p != int(p):
            self.restrict(k, 0.0)
            if p < 1:
                self.logarithmic.add(k)
        elif p % 2:  # as the difference of two convex functions
            ramps = (self._add(RAMP, [j], typical, p) for j in (k, self.sum([(k, -1.0)])))
            return self.sum(list(zip(ramps, (1.0, -1.0), strict=True)))
        return self._add(POWER, [k], typical, p)

    def _linear(self, inputs: Array, weights: Array, own: bool) -> int:
        used = weights != 0
        inputs, weights = inputs[used].astype(np.int64), weights[used]
        if not len(inputs):
            inputs, weights = np.array([self.t]), np.zeros(1)
        if len(inputs) == 1 and weights[0] == 1 and not own:
            return int(inputs[0])
        of_leaves = inputs[-1] < self.leaves
        sizes = self._leaf_sizes[inputs] if of_leaves else [self.typical[k] for k in inputs]
        typical = float(np.abs(weights) @ sizes)
        if of_leaves and len(inputs) >= _DENSE * (inputs[-1] - inputs[0] + 1):
            padded = np.zeros(inputs[-1] - inputs[0] + 1)
            padded[inputs - inputs[0]] = weights
            inputs, weights = np.arange(inputs[0], inputs[-1] + 1), padded
        return self._add(LINEAR, inputs, typical, weights=weights, own=own)

    def _add(
        self,
        kind: int,
        inputs: Array | list[int],
        typical: float,
        power: float = 0.0,
        *,
        weights: Array | None = None,
        own: bool = False,
    ) -> int:
        inputs = np.asarray(inputs, np.int64)
        weights = np.ones(len(inputs)) if weights is None else weights
        key = kind, power, inputs.tobytes(), weights.tobytes()
        if not own and key in self._known:
            return self._known[key]
        if not own:
            self._known[key] = len(self)
        self.kind.append(kind)
        self.power.append(power)
        self.inputs.append(inputs)
        self.weights.append(weights)
        self.typical.append(min(max(typical, _SMALLEST), _LARGEST) if typical else 1.0)
        self.low.append(-math.inf)
        self.high.append(math.inf)
        return len(self) - 1
