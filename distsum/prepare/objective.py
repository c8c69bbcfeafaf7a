"""The objective and its derivatives at a point, summed over all ranks by one all-reduce."""

import math
import zlib
from typing import NamedTuple

import numpy as np

from distsum.compiled.clock import new_clock
from distsum.compiled.structs import scratch
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.parallel.layout import TREE_DEPTH
from distsum.prepare import sums
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import Stopped, now

_POLL_INTERVAL = 0.05  # seconds between two checks of whether the run must stop


class Evaluation(NamedTuple):
    """The objective at one point. Derivatives that were not asked for are empty."""

    smooth: float  # the smoothed objective or the penalty, to which the derivatives belong
    true: float  # the objective itself
    size: float  # Σ|fᵢ|
    steep: int  # components with an infinite derivative in a direction of descent
    unmet: int  # inequalities that are violated beyond the tolerance
    gradient: Array
    curvature: Array  # a non-negative diagonal, or the Hessian


class Objective:
    """Evaluates the function that `sums` defines.

    Every method is collective, and raises Stopped on all ranks if the run must stop.
    """

    def __init__(self, presolved: PresolvedProblem, *, stoppable: bool = True) -> None:
        self._stoppable = stoppable
        self._presolved, n, layout = presolved, presolved.n, presolved.layout
        self._x, self._memo = scratch(n), scratch(2 * n + 1)
        self._stacks: dict[int, Array] = {}
        self._width = 0  # of the stack in use
        self._data = sums.Sums(block=presolved.block.data, x=self._x, memo=self._memo)
        self._data.clock = new_clock(presolved.callbacks.failed)
        self._clock = self._data.clock  # assigning a struct copies it
        self._data.edges, self._data.heights = layout.edges, np.zeros(TREE_DEPTH, np.int64)
        self._data.table, self._data.weights = np.zeros((2, layout.end - layout.first))
        self._data.own_gradient, self._data.denominator_gradient = scratch(n), scratch(n)
        self.pause_at = math.inf
        self.paused = False  # whether some rank had passed `pause_at` at the last evaluation

    def value(self, x: Array) -> Evaluation:
        return self._evaluate(x, 0.0, sums.VALUE, 0)

    def gradient(self, x: Array, smoothing: float) -> Evaluation:
        """Evaluate with the gradient and a diagonal estimate of the curvature. `smoothing` is δ."""
        return self._evaluate(x, smoothing, sums.GRADIENT, 2 * len(x))

    def hessian(self, x: Array, smoothing: float) -> Array:
        n = len(x)
        lower = self._evaluate(x, smoothing, sums.HESSIAN, n + n * n).curvature.reshape(n, n)
        hessian = lower + lower.T
        hessian.flat[:: n + 1] /= 2
        return hessian

    def ratios(self, x: Array) -> Array:
        """Return N/D for each of this rank's components."""
        self._evaluate(x, 0.0, sums.TABLE, 0)
        return self._data.table.copy()

    @property
    def weights(self) -> Array:
        """The weights wᵢ of this rank's level residuals in the penalty, as `weigh` set them."""
        return self._data.weights

    def weigh(self, x: Array) -> None:
        """Set the weights of a feasibility problem's penalty from the gradients at x."""
        self._evaluate(x, 0.0, sums.WEIGHTS, 0)

    def _evaluate(self, x: Array, smoothing: float, mode: int, extra: int) -> Evaluation:
        presolved, data, layout = self._presolved, self._data, self._presolved.layout
        width = sums.HEADER + extra
        if width not in self._stacks:
            self._stacks[width] = scratch(min(TREE_DEPTH, layout.leaves + 1), width)
        if self._width != width:
            self._width, data.width, data.stack = width, width, self._stacks[width]
        self._x[:], self._memo[0] = x, 0.0
        data.mode, data.smoothing = mode, smoothing
        data.depth, data.leaf, data.position = 0, layout.first_leaf, layout.first
        failed, has_callbacks = presolved.callbacks.failed, presolved.block.custom
        finished = stopped = False
        busy = True
        while busy and not stopped:
            if not finished:
                self._clock.deadline = now() + _POLL_INTERVAL
                finished = bool(sums.accumulate.run(data.address))
            busy = not finished
            asked = (busy or has_callbacks) and self._stoppable and presolved.control.must_stop()
            stopped = bool(failed[0]) or asked
            if has_callbacks:  # Python functions can be slow, so all ranks check together
                busy, stopped = presolved.team.any(busy, stopped)
        # All ranks have the same x only if their checksums c have (Σc)² = ranks·Σc².
        checksum = zlib.crc32(self._x.data) & 0xFFFF if presolved.team.size > 1 else 0
        notes = np.array(
            [stopped or failed[0], now() > self.pause_at, checksum, checksum * checksum], float
        )
        total = layout.join(self._stacks[width], notes)
        header = total[: sums.HEADER].tolist()
        if header[0]:
            presolved.team.raise_first(presolved.callbacks.take_error())
            raise Stopped("stopped")
        if int(header[2]) ** 2 != presolved.team.size * int(header[3]):
            raise InputError(
                "the ranks have computed different points. Give every rank the same problem and "
                "start, and use nodes with the same kind of processor"
            )
        self.paused = header[1] > 0
        smooth, true, size, steep, unmet = header[sums.NOTES :]
        middle = sums.HEADER + len(x)
        gradient, curvature = total[sums.HEADER : middle], total[middle:]
        if not math.isfinite(smooth):
            smooth = math.inf
        return Evaluation(smooth, true, size, int(steep), int(unmet), gradient, curvature)
