"""The work on one node: bound its box, shrink it, and split it."""

import contextlib
from typing import NamedTuple

import numpy as np

from distsum.core.types import Array
from distsum.methods.branch.incumbent import RESOLUTION
from distsum.methods.branch.linear.faces import Faces
from distsum.methods.branch.linear.form import Form
from distsum.methods.branch.linear.incumbent import LinearIncumbent
from distsum.methods.branch.linear.program import Answer, OutOfTime
from distsum.methods.branch.linear.relaxation import (
    DENOMINATOR,
    HIGH,
    LOW,
    RATIO,
    VANISHING,
    Relaxation,
)

_ZERO = 1e-12  # a denominator this small is rounding
_NO_DIVISOR = 1e-100  # stands for zero, and leaves room for the quotient
_SMALL_RATIO = 1e-3  # in the form's units: a smaller one is resolved no more finely
_FACE_GAP = 0.25  # of the tolerance, that the bound of a face may use up
_TIGHTENED = 12  # ratios a node; keeps a node short however many there are
_WORTHWHILE = 0.15  # the share of an edge that an LP must be able to remove
_SHRUNK = 0.4  # a box whose error has fallen to this share is solved again, not split
_SIDES = ((LOW, DENOMINATOR), (HIGH, DENOMINATOR), (LOW, RATIO), (HIGH, RATIO))


class Processed(NamedTuple):
    bound: float  # for every point of the box that beats the incumbent
    children: tuple[Array, ...] = ()  # none if the box is done with


class Brancher:
    """Only proved bounds remove anything. An LP's point merely says where to look and to split."""

    def __init__(
        self, form: Form, faces: Faces, relaxation: Relaxation, incumbent: LinearIncumbent
    ) -> None:
        self._form, self._faces, self._incumbent = form, faces, incumbent
        self.relaxation = relaxation

    def process(self, box: Array, bound: float) -> Processed:
        """Shrinks `box` in place, so that it stays valid if time runs out."""
        form, relaxation = self._form, self.relaxation
        if not self._load(box):
            return Processed(np.inf)
        answer = relaxation.least_sum(self._incumbent.cutoff())
        bound = max(bound, answer.bound, float(form.weights @ box[LOW, RATIO]))
        if bound >= self._incumbent.cutoff():
            return Processed(bound)
        if answer.point is None or not np.isfinite(answer.point).all():
            return Processed(bound, self._bisect(box))

        z, at = answer.point[form.z], relaxation.coordinates(answer.point)
        self._incumbent.offer_solution(z)
        d = form.denominators @ z
        if self._visit_face(z, d):
            return Processed(bound, (box,))
        if bound >= self._incumbent.cutoff():
            return Processed(bound)
        defined = d > _ZERO
        ratios = np.divide(form.numerators @ z, d, out=at[RATIO].copy(), where=defined)
        resolution = self._resolution(at[RATIO])
        if defined.all() and abs(form.weights @ ratios - bound) <= resolution:
            return Processed(bound)  # the LP is exact at its solution, so splitting cannot help

        errors = form.weights * (ratios - at[RATIO])
        before = _envelope_errors(box)
        self._reduce(box, answer)
        with contextlib.suppress(OutOfTime):  # split all the same, or a slow node would never end
            worst = [i for i in np.argsort(-errors)[:_TIGHTENED] if before[i] > 0]
            if not self._tighten(box, at, worst):
                return Processed(np.inf)

        i = int(np.argmax(errors))
        after = _envelope_errors(box)
        if form.weights @ before <= resolution:
            return Processed(bound, () if answer.bound >= bound - resolution else self._bisect(box))
        if not errors[i] > resolution / form.m or not form.weights[i] * before[i] > errors[i] / 2:
            return Processed(bound, self._bisect(box))  # the point does not explain the gap
        if after[i] < _SHRUNK * before[i]:
            return Processed(bound, (box,))
        # Halving a denominator that reaches down to zero would leave the same error below.
        kind = DENOMINATOR if box[LOW, DENOMINATOR, i] > VANISHING else RATIO
        low, high = box[:, kind, i]
        cut = (low + high) / 4 + np.clip(at[kind, i], low, high) / 2  # between the middle and z
        return Processed(bound, _halves(box, kind, i, cut))

    def _load(self, box: Array) -> bool:
        """Cut the box by the incumbent and hand it to the LP. Returns False if nothing is left."""
        weights, least = self._form.weights, box[LOW, RATIO]
        room = self._incumbent.value - weights @ least
        np.minimum(box[HIGH, RATIO], least + room / weights, out=box[HIGH, RATIO])
        if (box[LOW] > box[HIGH]).any():
            return False
        self.relaxation.set_box(box)
        return True

    def _reduce(self, box: Array, answer: Answer) -> None:
        """Drop the parts of the box where reduced costs lift the bound above the incumbent."""
        if answer.reduced is None or answer.bound == -np.inf:
            return
        reduced = self.relaxation.coordinates(answer.reduced)
        reach = (self._incumbent.value - answer.bound) / np.maximum(np.abs(reduced), _NO_DIVISOR)
        high = np.where(reduced > 0, np.minimum(box[HIGH], box[LOW] + reach), box[HIGH])
        box[LOW] = np.where(reduced < 0, np.maximum(box[LOW], box[HIGH] - reach), box[LOW])
        box[HIGH] = high

    def _tighten(self, box: Array, at: Array, ratios: list[int]) -> bool:
        """Move each side in as far as an LP allows. Returns False if nothing is left.

        The error of the envelope is a product of two edges, so each gain makes the next one larger:
        this takes several times fewer LPs in all than splitting alone.
        """
        seen = np.array([at, at])  # the range of the LPs' solutions; no side can move past it
        for i in ratios:
            loaded = False
            for side, kind in _SIDES:
                sign = 1.0 if side == LOW else -1.0
                gain = sign * (seen[side, kind, i] - box[side, kind, i])
                if gain <= _WORTHWHILE * (box[HIGH, kind, i] - box[LOW, kind, i]):
                    continue
                if not loaded and not self._load(box):
                    return False
                loaded = True
                answer = self.relaxation.extreme(side, kind, i, self._incumbent.value)
                if answer.bound > sign * box[1 - side, kind, i]:
                    return False
                box[side, kind, i] = sign * max(sign * box[side, kind, i], answer.bound)
                if answer.point is not None:
                    at = self.relaxation.coordinates(answer.point)
                    np.fmin(seen[LOW], at, out=seen[LOW])
                    np.fmax(seen[HIGH], at, out=seen[HIGH])
        return bool((box[LOW] <= box[HIGH]).all())

    def _visit_face(self, z: Array, d: Array) -> bool:
        """Deal with ratios that are 0/0 at z. Returns whether the node should be solved again."""
        members = tuple(np.flatnonzero(d <= VANISHING).tolist())
        if not 0 < len(members) < len(d):
            return False
        gap = _FACE_GAP * self._incumbent.tolerance(self._incumbent.value)
        face = self._faces.visit(members, gap)
        self._incumbent.approach(z, face.side)
        # The box has the bound of a single ratio already.
        return (len(members) > 1 and self.relaxation.cut(members, face.bound)) or not face.finished

    def _bisect(self, box: Array) -> tuple[Array, ...]:
        """Halve the widest range of a ratio, which makes progress with no help from an LP."""
        widths = self._form.weights * (box[HIGH, RATIO] - box[LOW, RATIO])
        if widths.sum() <= self._resolution(box[LOW, RATIO]):
            return ()
        i = int(np.argmax(widths))
        return _halves(box, RATIO, i, box[:, RATIO, i].mean())

    def _resolution(self, ratios: Array) -> float:
        return RESOLUTION * float(self._form.weights @ (np.abs(ratios) + _SMALL_RATIO))


def _envelope_errors(box: Array) -> Array:
    """How far the McCormick LP can underestimate each ratio in the box."""
    edges = box[HIGH] - box[LOW]
    return edges[RATIO] * edges[DENOMINATOR] / np.maximum(box[HIGH, DENOMINATOR], _NO_DIVISOR)


def _halves(box: Array, kind: int, i: int, cut: float) -> tuple[Array, Array]:
    below, above = box.copy(), box.copy()
    below[HIGH, kind, i] = above[LOW, kind, i] = cut
    return below, above
