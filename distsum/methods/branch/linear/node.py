"""The processing of one node of the linear relaxation: bounding, bound tightening and branching."""

import contextlib
import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from distsum.core.types import Array
from distsum.methods.branch.incumbent import LP_RESOLUTION, Incumbent
from distsum.methods.branch.linear.heuristic import ConeHeuristic
from distsum.methods.branch.linear.lp import LPResult, OutOfTime
from distsum.methods.branch.linear.mccormick import (
    DENOMINATOR,
    HIGH,
    LOW,
    RATIO,
    VANISHING,
    McCormickLP,
)
from distsum.methods.branch.linear.problem import HomogeneousForm

_ZERO_DENOMINATOR = 1e-12  # in the form's units, a smaller one is rounding error
_TINY = 1e-100  # stands for a divisor of zero, and leaves room for the quotient
_OBBT_RATIOS = 12  # the most whose ranges are tightened at one node, which keeps a node short
_MIN_OBBT_GAIN = 0.15  # the share of a range that an LP must be able to remove, to be solved
_RESOLVE_BELOW = 0.4  # a node is solved again, not split, if OBBT leaves this share of its error
_FACE_GAP_SHARE = 0.25  # of the tolerance, which the gap of a face's own search may use up
_SMALL_RATIO = (
    1e-3  # the ratios are scaled to about 1, and a smaller one is resolved no more finely
)


class NodeResult(NamedTuple):
    bound: float  # on every point of the box that beats the incumbent
    children: tuple[Array, ...] = ()  # their boxes; none if the node is pruned or abandoned


class FaceBound(NamedTuple):
    """What is known of the weighted sum of some ratios, over the whole feasible set."""

    bound: float
    best_z: Array | None
    is_final: bool


class LinearNodeProcessor:
    """Only safe bounds remove anything. An LP's solution merely guides the heuristic and branching.

    `bound_face(ratios, gap)` works for a while on bounding the sum of some ratios to within a gap.
    """

    def __init__(
        self,
        form: HomogeneousForm,
        relaxation: McCormickLP,
        heuristic: ConeHeuristic,
        incumbent: Incumbent,
        bound_face: Callable[[tuple[int, ...], float], FaceBound],
    ) -> None:
        self._form, self._relaxation, self._heuristic = form, relaxation, heuristic
        self._incumbent, self._bound_face = incumbent, bound_face

    def process(self, box: Array, bound: float, deadline: float) -> NodeResult:
        """Process a node. The box shrinks in place, and stays valid if OutOfTime is raised."""
        form, relaxation, incumbent = self._form, self._relaxation, self._incumbent
        relaxation.lp.deadline = deadline
        if not self._load(box):
            return NodeResult(np.inf)
        result = relaxation.minimise_objective(incumbent.cutoff)
        bound = max(bound, result.bound, float(form.weights @ box[LOW, RATIO]))
        if bound >= incumbent.cutoff:
            return NodeResult(bound)
        if result.point is None or not np.isfinite(result.point).all():
            return NodeResult(bound, self._bisect(box))

        z, solution = result.point[form.z], relaxation.box_coordinates(result.point)
        self._heuristic.offer(z)
        d = form.denominators @ z
        if self._separate_face(z, d):
            return NodeResult(bound, (box,))
        if bound >= incumbent.cutoff:
            return NodeResult(bound)
        is_defined = d > _ZERO_DENOMINATOR
        ratios = np.divide(form.numerators @ z, d, out=solution[RATIO].copy(), where=is_defined)
        resolution = self._resolution(solution[RATIO])
        if is_defined.all() and abs(form.weights @ ratios - bound) <= resolution:
            return NodeResult(bound)  # the LP is exact at its solution, so branching cannot help

        scores = form.weights * (ratios - solution[RATIO])  # what each violation gains the LP
        errors_before = _mccormick_errors(box)
        self._tighten_by_reduced_costs(box, result)
        with contextlib.suppress(OutOfTime):  # branch all the same, or a slow node would never end
            candidates = [i for i in np.argsort(-scores)[:_OBBT_RATIOS] if errors_before[i] > 0]
            if not self._tighten_by_lps(box, solution, candidates):
                return NodeResult(np.inf)

        if form.weights @ errors_before <= resolution:  # the box is too small to matter
            lp_is_accurate = result.bound >= bound - resolution
            return NodeResult(bound, () if lp_is_accurate else self._bisect(box))
        i = int(np.argmax(scores))
        if not resolution / form.m < scores[i] < 2 * form.weights[i] * errors_before[i]:
            return NodeResult(bound, self._bisect(box))  # the solution does not explain the gap
        if _mccormick_errors(box)[i] < _RESOLVE_BELOW * errors_before[i]:
            return NodeResult(bound, (box,))
        # Splitting a denominator that reaches zero would leave the same error in the lower child.
        kind = DENOMINATOR if box[LOW, DENOMINATOR, i] > VANISHING else RATIO
        low, high = box[:, kind, i]
        # The branching point is halfway between the range's midpoint and the LP's solution.
        point = (low + high) / 4 + np.clip(solution[kind, i], low, high) / 2
        return NodeResult(bound, _split(box, kind, i, point))

    def _load(self, box: Array) -> bool:
        """Propagate the incumbent's value, and give the LP the box. Return False if it is empty."""
        weights, least = self._form.weights, box[LOW, RATIO]
        gap = self._incumbent.value - weights @ least
        np.minimum(box[HIGH, RATIO], least + gap / weights, out=box[HIGH, RATIO])
        if (box[LOW] > box[HIGH]).any():
            return False
        self._relaxation.set_box(box)
        return True

    def _tighten_by_reduced_costs(self, box: Array, result: LPResult) -> None:
        """Keep each variable within gap/|reduced cost| of its bound (Ryoo and Sahinidis 1996)."""
        if result.reduced_costs is None or result.bound == -np.inf:
            return
        costs = self._relaxation.box_coordinates(result.reduced_costs)
        reach = (self._incumbent.value - result.bound) / np.maximum(np.abs(costs), _TINY)
        high = np.where(costs > 0, np.minimum(box[HIGH], box[LOW] + reach), box[HIGH])
        box[LOW] = np.where(costs < 0, np.maximum(box[LOW], box[HIGH] - reach), box[LOW])
        box[HIGH] = high

    def _tighten_by_lps(self, box: Array, solution: Array, ratios: list[int]) -> bool:
        """Apply OBBT to these ratios and their denominators. Return False if the box is empty.

        The relaxation's error is a product of two widths, so each gain makes the next one larger.
        This takes several times fewer LPs in all than branching alone.
        """
        seen = np.array(
            [solution, solution]
        )  # the range of the solutions, which no bound can enter
        for i in ratios:
            is_loaded = False
            for kind, side in itertools.product((DENOMINATOR, RATIO), (LOW, HIGH)):
                sign = 1.0 if side == LOW else -1.0
                possible_gain = sign * (seen[side, kind, i] - box[side, kind, i])
                if possible_gain <= _MIN_OBBT_GAIN * (box[HIGH, kind, i] - box[LOW, kind, i]):
                    continue
                if not is_loaded and not self._load(box):
                    return False
                is_loaded = True
                result = self._relaxation.minimise_coordinate(side, kind, i, self._incumbent.value)
                if result.bound > sign * box[1 - side, kind, i]:
                    return False
                box[side, kind, i] = sign * max(sign * box[side, kind, i], result.bound)
                if result.point is not None:
                    solution = self._relaxation.box_coordinates(result.point)
                    np.fmin(seen[LOW], solution, out=seen[LOW])
                    np.fmax(seen[HIGH], solution, out=seen[HIGH])
        return bool((box[LOW] <= box[HIGH]).all())

    def _separate_face(self, z: Array, d: Array) -> bool:
        """Cut by the ratios that are 0/0 at z. Return whether the node should be solved again."""
        ratios = tuple(np.flatnonzero(d <= VANISHING).tolist())
        if not 0 < len(ratios) < len(d):
            return False
        face = self._bound_face(
            ratios, _FACE_GAP_SHARE * self._incumbent.tolerance(self._incumbent.value)
        )
        self._heuristic.approach(z, face.best_z)
        # The bound of a single ratio is in the box already.
        has_new_cut = len(ratios) > 1 and self._relaxation.add_cut(ratios, face.bound)
        return has_new_cut or not face.is_final

    def _bisect(self, box: Array) -> tuple[Array, ...]:
        """Halve the widest range of a ratio, which makes progress with no help from an LP."""
        widths = self._form.weights * (box[HIGH, RATIO] - box[LOW, RATIO])
        if widths.sum() <= self._resolution(box[LOW, RATIO]):
            return ()
        i = int(np.argmax(widths))
        return _split(box, RATIO, i, box[:, RATIO, i].mean())

    def _resolution(self, ratios: Array) -> float:
        """Return the least difference in the objective that the LP resolves at these ratios."""
        return LP_RESOLUTION * float(self._form.weights @ (np.abs(ratios) + _SMALL_RATIO))


def _mccormick_errors(box: Array) -> Array:
    """Return Δr·Δd/d, the most by which the LP can underestimate each ratio in the box."""
    widths = box[HIGH] - box[LOW]
    return widths[RATIO] * widths[DENOMINATOR] / np.maximum(box[HIGH, DENOMINATOR], _TINY)


def _split(box: Array, kind: int, i: int, point: float) -> tuple[Array, Array]:
    below, above = box.copy(), box.copy()
    below[HIGH, kind, i] = above[LOW, kind, i] = point
    return below, above
