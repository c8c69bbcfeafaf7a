"""Steps for when there is no Hessian or no QP solver: limited-memory BFGS, and projections only."""

from collections.abc import Callable

import numpy as np

from distsum.core.types import Array
from distsum.methods.gradient.settings import LENGTHENING, SPECTRAL, SUFFICIENT_FALL

MEMORY = 20  # steps
_LEAST_SEEN = 0.01  # of the predicted curvature; Powell's damping to it keeps B positive definite
_SOLVED = 1e-6  # of the first step's squared residual
_RECENT = 10  # values: a full spectral step is kept unless it is worse than all of them


class SecantModel:
    """B = diag(base) − AᵀA + CᵀC: BFGS updates from past steps and changes of the gradient."""

    def __init__(self, diagonal: Array, steps: Array, changes: Array) -> None:
        self.base = diagonal
        if len(steps) and (curvature := steps[-1] @ changes[-1]) > 0:
            self.base = diagonal * ((changes[-1] ** 2 / diagonal).sum() / curvature)
        self._minus, self._plus = np.zeros((2, *steps.shape))
        for k, (step, change) in enumerate(zip(steps, changes, strict=True)):
            image = self.times(step)
            predicted, seen = step @ image, step @ change
            if not predicted > 0:
                continue
            if seen < _LEAST_SEEN * predicted:
                share = (1 - _LEAST_SEEN) * predicted / (predicted - seen)
                change, seen = share * change + (1 - share) * image, _LEAST_SEEN * predicted
            self._minus[k], self._plus[k] = image / np.sqrt(predicted), change / np.sqrt(seen)

    def times(self, d: Array) -> Array:
        return self.base * d - (self._minus @ d) @ self._minus + (self._plus @ d) @ self._plus

    def matrix(self) -> Array:
        return np.diag(self.base) - self._minus.T @ self._minus + self._plus.T @ self._plus


def minimise_model(
    g: Array,
    times: Callable[[Array], Array],
    metric: Array,
    project: Callable[[Array, Array], Array],
    most: int,
) -> Array:
    """Roughly minimise g·d + ½dᵀBd by spectral projected gradients; `project` keeps d feasible."""
    d, slope, length = np.zeros_like(g), g, 1.0
    best, values, first = d, [0.0], 0.0
    for _ in range(most):
        move = project(d - length * slope / metric, 1 / metric) - d
        image = times(move)
        gain, curvature, size = -slope @ move, move @ image, (move * move) @ metric
        first = first or size / length**2
        if not gain > 0 or size / length**2 <= _SOLVED * first:
            break
        full = values[-1] - gain + curvature / 2 <= max(values[-_RECENT:]) - SUFFICIENT_FALL * gain
        share = 1.0 if full else gain / curvature
        d, slope = d + share * move, slope + share * image
        values.append(values[-1] - share * gain + share**2 * curvature / 2)
        if values[-1] <= min(values):
            best = d
        length = min(size / curvature if curvature > 0 else LENGTHENING * length, SPECTRAL[1])
    return best
