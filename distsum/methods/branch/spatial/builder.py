"""Construction of the expression graph, one operation after another."""

import math
import zlib
from collections.abc import Sequence

import numpy as np

from distsum.core.types import Array
from distsum.methods.branch.spatial.graph import LEAF, LINEAR, MEAN, NORM, RATIO, UNIVARIATE
from distsum.model.functions.absolute import Absolute
from distsum.model.functions.base import Operation

WeightedSum = Sequence[tuple[int, float]]  # pairs of a variable and its weight
_DENSE_SHARE = 0.4  # a row that fills this share of its span is stored with its zeros, to vectorise
_MAX_TYPICAL = 1e100  # typical sizes lie between this and its inverse, so their products are finite


class GraphBuilder:
    """A graph under construction. Each operation returns the number of its variable.

    The leaves are y₀, ..., yₙ₋₁ and t, which stand for x = y/t; then the constant 1; and then the
    epigraph variable, which is the LP's objective in the reduced space. Common subexpressions are
    shared, unless a variable is asked to be `distinct` because it will get bounds of its own.
    """

    def __init__(self, scale: Array) -> None:
        self.n = n = len(scale)
        self.t, self.one, self.epigraph, self.leaves = n, n + 1, n + 2, n + 3
        self._leaf_sizes = np.append(scale, np.ones(3))
        # By variable, as in `ExpressionGraph`.
        self.kind = [LEAF] * self.leaves
        self.operation: list[Operation | None] = [None] * self.leaves
        self.inputs: list[Array] = [np.zeros(0, np.int64)] * self.leaves
        self.weights: list[Array] = [np.zeros(0)] * self.leaves
        self.typical: list[float] = self._leaf_sizes.tolist()
        self.low, self.high = [-math.inf] * self.leaves, [math.inf] * self.leaves

        self.logarithmic: set[int] = set()  # variables whose relative change is what matters
        self.linear_end = self.leaves  # those before this are leaves or linear constraints
        self.constraints: list[int] = []  # convex functions that must be ≤ 0
        # Differences of two forms of one expression, which are 0, and their weights as errors.
        self.identities: dict[int, float] = {}
        self.normalisation: int | None = None  # the linear variable that is fixed at 1, if t is not
        self.has_horizon = False  # see `reformulation.HORIZON`
        self._known: dict[tuple[int, Operation | None, bytes, bytes], int] = {}
        self.restrict(self.one, 1.0, 1.0)

    def __len__(self) -> int:
        return len(self.kind)

    def checksum(self) -> int:
        """Return a checksum of the variables' definitions."""
        names = "".join(operation.name for operation in self.operation if operation is not None)
        numbers = np.concatenate([self.kind, *self.inputs, *self.weights])
        return zlib.crc32(names.encode() + numbers.tobytes())

    def restrict(self, k: int, low: float = -math.inf, high: float = math.inf) -> int:
        """Intersect variable k's range with [low, high], and return k."""
        self.low[k], self.high[k] = max(self.low[k], low), min(self.high[k], high)
        return k

    def is_constant(self, k: int) -> bool:
        """Return whether variable k is a multiple of t, which is how a constant is written."""
        return k == self.t or (self.kind[k] == LINEAR and self.inputs[k].tolist() == [self.t])

    def constant(self, k: int) -> float:
        """Return the multiple of t that a constant variable is."""
        return 1.0 if k == self.t else float(self.weights[k][0])

    def grows_like_x(self) -> Array:
        """Return a mask of the variables that far exceed their typical size only where x does."""
        mask = np.arange(len(self)) < self.n
        for k in range(self.leaves, len(self)):
            mask[k] = self.kind[k] in (LINEAR, MEAN) and self.inputs[k][-1] < self.leaves
        return mask

    def equation(self) -> Array | None:
        """Return the normalisation, or else the longest equality, as e with e·leaves = 0."""
        fixed = [k for k in range(self.leaves, self.linear_end) if self.low[k] == self.high[k]]
        if not fixed:
            return None
        k = max(fixed, key=lambda k: (k == self.normalisation, np.count_nonzero(self.weights[k])))
        row = np.zeros(self.leaves)
        row[self.inputs[k]], row[self.one] = self.weights[k], -self.low[k]
        return row

    def affine(
        self, columns: Array, values: Array, constant: float, *, distinct: bool = False
    ) -> int:
        """Add values·y[columns] + constant·t. The columns must ascend."""
        return self._linear(np.append(columns, self.t), np.append(values, constant), distinct)

    def sum(self, terms: WeightedSum, *, distinct: bool = False) -> int:
        inputs, positions = np.unique([k for k, _ in terms], return_inverse=True)
        weights = np.bincount(positions, [weight for _, weight in terms])
        return self._linear(inputs, weights, distinct)

    def ratio(self, numerator: int, denominator: int) -> int:
        self.logarithmic.add(self.restrict(denominator, 0.0))
        typical = self.typical[numerator] / self.typical[denominator]
        return self._add(RATIO, [numerator, denominator], typical)

    def norm(self, inputs: list[int]) -> int:
        if len(inputs) == 1:
            return Absolute().add_to(self, inputs[0])
        return self._add(NORM, inputs, math.hypot(*(self.typical[k] for k in inputs)))

    def geometric_mean(self, inputs: Array, weights: Array) -> int:
        if len(inputs) == 1:
            return self.restrict(int(inputs[0]), 0.0)
        logs = np.log([self.typical[self.restrict(k, 0.0)] for k in inputs.tolist()])
        return self._add(MEAN, inputs, math.exp(weights @ logs), weights=weights)

    def univariate(self, operation: Operation, k: int, typical: float = 1.0) -> int:
        return self._add(UNIVARIATE, [k], typical, operation)

    def _linear(self, inputs: Array, weights: Array, distinct: bool) -> int:
        used = weights != 0
        inputs, weights = inputs[used].astype(np.int64), weights[used]
        if not len(inputs):
            inputs, weights = np.array([self.t]), np.zeros(1)
        if len(inputs) == 1 and weights[0] == 1 and not distinct:
            return int(inputs[0])
        of_leaves = inputs[-1] < self.leaves
        sizes = self._leaf_sizes[inputs] if of_leaves else [self.typical[k] for k in inputs]
        typical = float(np.abs(weights) @ sizes)
        span = inputs[-1] - inputs[0] + 1
        if of_leaves and len(inputs) >= _DENSE_SHARE * span:
            padded = np.zeros(span)
            padded[inputs - inputs[0]] = weights
            inputs, weights = np.arange(inputs[0], inputs[-1] + 1), padded
        return self._add(LINEAR, inputs, typical, weights=weights, distinct=distinct)

    def _add(
        self,
        kind: int,
        inputs: Array | list[int],
        typical: float,
        operation: Operation | None = None,
        *,
        weights: Array | None = None,
        distinct: bool = False,
    ) -> int:
        inputs = np.asarray(inputs, np.int64)
        weights = np.ones(len(inputs)) if weights is None else weights
        if not distinct:
            key = kind, operation, inputs.tobytes(), weights.tobytes()
            if key in self._known:
                return self._known[key]
            self._known[key] = len(self)
        self.kind.append(kind)
        self.operation.append(operation)
        self.inputs.append(inputs)
        self.weights.append(weights)
        self.typical.append(min(max(typical, 1 / _MAX_TYPICAL), _MAX_TYPICAL) if typical else 1.0)
        self.low.append(-math.inf)
        self.high.append(math.inf)
        return len(self) - 1
