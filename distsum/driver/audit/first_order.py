"""Whether anything is to be gained near a point, and the bound that follows for a convex sum.

The objective's own slopes and curvature give each variable a length, so no size is guessed. In that
measure a model of the objective is minimised over X. If multipliers show that it gains nothing, the
point passes. Otherwise the user's functions are evaluated along the model's step, and they decide.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse

from distsum.certificates.certificate import Certificate
from distsum.compiled.products import column_sums, product_size
from distsum.core.types import Array
from distsum.driver.audit import duality
from distsum.driver.audit.inequalities import outside
from distsum.inputs.arrays import entries
from distsum.prepare.evaluator import Derivatives, Linearisation, PointEvaluation, TermDerivatives
from distsum.prepare.preparation import moved_region
from distsum.sets import cones
from distsum.sets.projector import Projector
from distsum.sets.region import FeasibleRegion

# The model's curvature is this much less than the estimate, which adds up terms that may cancel.
# Where f is straight it is less by the square, so a slope of 1e-5 of its terms is still followed.
_BOLDNESS = 100.0
_NEAR_KINK = 1e-3  # of the mean component: a norm below this is kept whole in the model
_MOST_CONIC_ENTRIES = 60_000  # beyond which kinks are modelled by their curvature
_CHAIN = 10  # rows through which a variable outside the objective may get its length


class FirstOrder:
    """Collective throughout. `allowed` is the gain that counts as none."""

    def __init__(
        self, at: PointEvaluation, certificate: Certificate, unit: float, allowed: float
    ) -> None:
        self._at, self._evidence, self._allowed = at, certificate, allowed
        self._region, self._size = at.original.region, max(at.magnitude, unit) or 1.0

    def bound(self) -> float:
        """For a convex sum: its tangent plane's least value on X, by the evidence's multipliers."""
        if self._evidence.multipliers is None or self.slopes.infinite:
            return -math.inf
        plane, lengths = self._lagrangian, self.lengths
        # At a smooth minimum the forces themselves vanish; the lengths say what they are nearby.
        plane = replace(plane, gradient_magnitude=plane.gradient_magnitude + self._size / lengths)
        return self._at.fun + duality.least_change(self._region, self._at.x, plane, lengths)

    def is_plain(self) -> bool:
        """Whether the multipliers show at once that nothing is gained or stolen.

        It is stricter than `gain` and `stolen`, and spares their passes over the rows.
        """
        if self._evidence.multipliers is None:
            return False
        weight, plane = self._weight_for(self._felt_lengths), self._lagrangian
        box = self._region.lb, self._region.ub
        known = np.isfinite(weight).all()
        return bool(known and max(plane.value, self._most_gain(weight, box)) <= self._allowed)

    def gain(self) -> float | None:
        """By how much f falls along the model's step; None if no step could be worked out."""
        given, box = self._evidence.multipliers is not None, self._region.implied_box
        if given and self._most_gain(self._weight, box) <= self._allowed:
            return 0.0
        found = self._step()
        if found is None:
            return None
        step, promised = found
        if not promised > 2 * self._allowed:
            return 0.0
        # If f falls by twice the allowance anywhere along the step, then it does by once here.
        trial = self._at.moved(2 * self._allowed / promised * step)
        region = self._region
        missed = outside(self._at.original, self._at.calls, np.clip(trial.x, region.lb, region.ub))
        return 0.0 if missed else self._at.fun - trial.fun

    def stolen(self) -> float:
        """How much of f is owed to missing the rows, by however little: what mending that costs."""
        at, region, weight = self._at, self._region, self._weight
        steps = moved_region(region, at.x)
        misses = np.concatenate([np.abs(steps.b_eq), -steps.b_ub])
        if not (misses > 0).any():
            return 0.0
        unit = np.sqrt(weight)
        widths = np.concatenate([product_size(A, unit) for A in (region.A_eq, region.A_ub)])
        if (
            np.nansum(np.maximum(misses, 0) / widths) * (self.slopes.gradient_magnitude @ unit)
            <= self._allowed
        ):
            return 0.0
        if self._evidence.multipliers is not None:
            return self._lagrangian.value
        with at.original.team.together():
            step = _nearest(steps, at, np.zeros(len(unit)), weight, False)
        return 0.0 if step is None else float(self.slopes.gradient @ step)

    @cached_property
    def lengths(self) -> Array:
        """For each variable, about the move that changes f by its whole size."""
        return self._filled(self._felt_lengths)

    @cached_property
    def _felt_lengths(self) -> Array:
        slopes = self.slopes
        return 1 / np.sqrt(
            slopes.curvature / self._size + (slopes.gradient_magnitude / self._size) ** 2
        )

    @cached_property
    def _weight(self) -> Array:
        return self._weight_for(self.lengths)

    def _weight_for(self, lengths: Array) -> Array:
        """The inverse of the model's curvature."""
        slopes, size = self.slopes, self._size
        stiffness = slopes.curvature + slopes.gradient_magnitude**2 / (_BOLDNESS * size)
        return _BOLDNESS * np.minimum(1 / stiffness, _BOLDNESS * lengths**2 / size)

    @cached_property
    def _tangents(self) -> dict[tuple[int, int, int], TermDerivatives]:
        """By part, its first row, and piece. The curvature of dividing, and of the outer function,
        is shared out among the pieces."""
        found = {}
        for k, p in enumerate(self._at.parts):
            first = np.where(np.isfinite(p.f), p.df_dr / p.D, 0.0)
            outside = np.abs(p.d2f_dr2) / p.D**2
            extra = outside, outside * p.ratio**2 + 2 * np.abs(first * p.ratio / p.D)
            for j, tangent in enumerate(p.derivatives(first, -first * p.ratio)):
                position, atom, _, local = tangent.term
                if extra[position].any():
                    factor = np.abs(atom.scattered(extra[position]) * atom.weights)
                    tangent = tangent._replace(
                        hessian_diagonal=tangent.hessian_diagonal
                        + factor[:, None] * local.gradient**2
                    )
                found[k, p.part.first, j] = tangent
        return found

    @cached_property
    def _near_kinks(self) -> list[Array]:
        """For each tangent, the norms that are so small as to be kept whole in the model."""
        original, tangents = self._at.original, self._tangents.values()
        near = max(_NEAR_KINK * self._size / original.layout.m, _BOLDNESS * self._allowed)
        masks = [
            t.term.atom.term.kinked & (t.weights > 0) & (t.weights * t.term.local.value <= near)
            for t in tangents
        ]
        stored = sum(
            mask.sum() * entries(form.A) / len(mask)
            for mask, t in zip(masks, tangents, strict=True)
            if mask.any() and (form := t.term.atom.term.inner()) is not None
        )
        cheap = sum(original.team.allgather(stored)) + self._region.entries <= _MOST_CONIC_ENTRIES
        return [mask & cheap for mask in masks]

    @cached_property
    def _given(self) -> tuple[list[TermDerivatives], float]:
        """The tangents with the evidence's vectors for norms, and how far they then lie below f."""
        tangents, gap = [], 0.0
        for (key, t), near in zip(self._tangents.items(), self._near_kinks, strict=True):
            if (u := self._evidence.kinks.get(key[1:])) is None:
                tangents.append(
                    t._replace(hessian_diagonal=t.hessian_diagonal * ~near[:, None])
                    if near.any()
                    else t
                )
                continue
            linear, error = t.with_subgradient(u)
            gap += error
            tangents.append(linear)
        return tangents, sum(self._at.original.team.allgather(float(gap)))

    @cached_property
    def slopes(self) -> Derivatives:
        """Of the sum, with the evidence's vectors for norms."""
        return self._at.derivatives(self._given[0])

    @cached_property
    def _lagrangian(self) -> Linearisation:
        """A plane below f(x + d) − f(x) on X: everywhere if f is convex, else to first order."""
        assert self._evidence.multipliers is not None
        own = Linearisation(
            -self._given[1], self.slopes.gradient, 0.0, self.slopes.gradient_magnitude
        )
        return own + duality.constraints(self._at, self._evidence.multipliers)

    def _most_gain(self, weight: Array, box: tuple[Array, Array]) -> float:
        plane, x = self._lagrangian, self._at.x
        slope, room = np.abs(plane.gradient), np.where(plane.gradient > 0, x - box[0], box[1] - x)
        move = np.clip(room, 0, weight * slope)
        return float(slope @ move - np.nansum(move**2 / weight) / 2 - plane.value)

    def _step(self) -> tuple[Array, float] | None:
        """The model's best step, and the fall that it promises to first order."""
        at, team = self._at, self._at.original.team
        norms = team.pooled(list(self._kinked_norms()))
        slopes = self.slopes
        if norms or team.any(bool(self._evidence.kinks))[0]:
            pairs = zip(self._tangents.values(), self._near_kinks, strict=True)
            slopes = at.derivatives(
                [t._replace(gradient=t.gradient * ~near[:, None]) for t, near in pairs]
            )
        region, g, weight = _steps_from(self._region, at), slopes.gradient, self._weight
        with team.together():
            target: Array | None = -weight * g
            if norms:
                plain, unit = replace(region, customs=()), np.sqrt(weight * self._size)
                scaled = [(A / self._size, b / self._size) for A, b in norms]
                target = cones.nearest_with_norms(plain, unit, g / self._size, scaled)
            step = None if target is None else _nearest(region, at, target, weight, not norms)
        if step is None:
            return None
        promised = -g @ step
        for A, b in norms:
            after = (A @ step).reshape(b.shape) + b
            promised += np.linalg.norm(b, axis=1).sum() - np.linalg.norm(after, axis=1).sum()
        return step, float(promised)

    def _kinked_norms(self) -> list[cones.Norms]:
        """The norms near their kinks as functions of a step, each times its weight in f."""
        norms = []
        for t, near in zip(self._tangents.values(), self._near_kinks, strict=True):
            if near.any() and (form := t.term.atom.term.inner()) is not None:
                z, factors = t.term.z[near], t.weights[near]
                A = scipy.sparse.csr_array(form.A[np.flatnonzero(np.repeat(near, z.shape[1]))])
                A = scipy.sparse.diags_array(np.repeat(factors, z.shape[1])) @ A
                norms.append((A, z * factors[:, None]))
        return norms

    def _filled(self, lengths: Array) -> Array:
        """A variable that f does not feel moves as far as its rows ask; none leaves its bounds."""
        region, width = self._region, np.subtract(*self._region.implied_box[::-1])
        lengths = np.where(width > 0, np.minimum(lengths, width), lengths)
        for _ in range(_CHAIN):
            unknown, demand = ~np.isfinite(lengths), np.zeros(len(lengths))
            for A in (region.A_eq, region.A_ub) if unknown.any() else ():
                reach = product_size(A, np.where(unknown, 0.0, lengths))
                demand += column_sums(A, np.where(reach > 0, 1 / reach, 0.0))[1]
            if not (demand * unknown).any():
                break
            lengths = np.where(unknown, 1 / demand, lengths)
        known = np.isfinite(lengths) & (lengths > 0)
        return np.where(known, lengths, np.median(lengths[known]) if known.any() else 1.0)


def _steps_from(region: FeasibleRegion, at: PointEvaluation) -> FeasibleRegion:
    """The steps that keep x in the region, or as nearly in it as it is."""
    steps = moved_region(region, at.x).with_rows(*duality.tangent_rows(at))
    balls = tuple((c, max(radius, float(np.linalg.norm(c)))) for c, radius in steps.balls)
    return replace(steps, b_ub=np.maximum(steps.b_ub, 0), b_eq=0 * steps.b_eq, balls=balls)


def _nearest(
    region: FeasibleRegion, at: PointEvaluation, target: Array, weight: Array, by_slope: bool
) -> Array | None:
    """Where the weights differ too much for a projection, they are evened out by degrees."""
    project, middle = Projector(region, at.calls), np.median(weight)
    for share in (0.0,) if region.customs else (1.0, 0.5, 0.0):
        evened = middle * (weight / middle) ** share
        if (step := project.attempt(target * (evened / weight) ** by_slope, evened)) is not None:
            return step
    return None
