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

from distsum._arrays import entries
from distsum._types import Array
from distsum.compiled.linear import product_size
from distsum.driver.audit import duality
from distsum.driver.audit.membership import first_miss
from distsum.driver.audit.point import Point, Slopes
from distsum.methods.evidence import Evidence
from distsum.model.terms.rows import Local
from distsum.prepared.preparation import moved_region
from distsum.sets import cones
from distsum.sets.projector import Projector
from distsum.sets.region import Region

# The model's curvature is this much less than the estimate, which adds up terms that may cancel.
# Where f is straight it is less by the square, so a slope of 1e-5 of its terms is still followed.
_BOLDNESS = 100.0
_NEAR_KINK = 1e-3  # of the mean component: a norm below this is kept whole in the model
_MOST_CONIC_ENTRIES = 60_000  # beyond which kinks are modelled by their curvature
_CHAIN = 10  # rows through which a variable outside the objective may get its length


class FirstOrder:
    """Collective throughout. `allowed` is the gain that counts as none."""

    def __init__(self, at: Point, evidence: Evidence, unit: float, allowed: float) -> None:
        self._at, self._evidence, self._allowed = at, evidence, allowed
        self._region, self._size = at.stated.region, max(at.size, unit) or 1.0
        self._weights = [
            [p.part.sense / p.D, -p.f / p.D][: len(p.terms)] for p in at.parts
        ]  # of ∇N and ∇D

    def bound(self) -> float:
        """For a convex sum: its tangent plane's least value on X, by the evidence's multipliers."""
        if self._evidence.multipliers is None or self._slopes.steep:
            return -math.inf
        plane, lengths = self._lagrangian, self.lengths
        # At a smooth minimum the forces themselves vanish; the lengths say what they are nearby.
        plane = plane._replace(force=plane.force + self._size / lengths)
        return self._at.fun + duality.least_change(self._region, self._at.x, plane, lengths)

    def gain(self) -> float | None:
        """By how much f falls along the model's step; None if no step could be worked out."""
        if self._evidence.multipliers is not None and self._most_gain() <= self._allowed:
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
        with self._at.stated.team.together():
            missed = first_miss(region, self._at.calls, np.clip(trial.x, region.lb, region.ub))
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
        if np.nansum(np.maximum(misses, 0) / widths) * (self._slopes.force @ unit) <= self._allowed:
            return 0.0
        if self._evidence.multipliers is not None:
            return self._lagrangian.value
        with at.stated.team.together():
            step = _nearest(steps, at, np.zeros(len(unit)), weight, False)
        return 0.0 if step is None else float(self._slopes.gradient @ step)

    @cached_property
    def lengths(self) -> Array:
        """For each variable, about the move that changes f by its whole size."""
        slopes = self._slopes
        return self._filled(
            1 / np.sqrt(slopes.curvature / self._size + (slopes.force / self._size) ** 2)
        )

    @cached_property
    def _weight(self) -> Array:
        """The inverse of the model's curvature."""
        slopes, size = self._slopes, self._size
        stiffness = slopes.curvature + slopes.force**2 / (_BOLDNESS * size)
        return _BOLDNESS * np.minimum(1 / stiffness, _BOLDNESS * self.lengths**2 / size)

    @cached_property
    def _near_kinks(self) -> list[Array]:
        stated = self._at.stated
        near = max(_NEAR_KINK * self._size / stated.layout.m, _BOLDNESS * self._allowed)
        masks = [p.part.top.kinked & (np.abs(p.f) <= near) for p in self._at.parts]
        stored = sum(
            mask.sum() * entries(form.A) / len(mask)
            for mask, p in zip(masks, self._at.parts, strict=True)
            if mask.any() and (form := p.part.top.inner()) is not None
        )
        cheap = sum(stated.team.allgather(stored)) + self._region.entries <= _MOST_CONIC_ENTRIES
        return [mask & cheap for mask in masks]

    @cached_property
    def _slopes(self) -> Slopes:
        """With the evidence's vectors for norms."""
        return self._at.slopes(self._weights, self._locals(self._evidence.kinks))

    def _locals(self, kinks: dict[int, Array]) -> list[list[Local]]:
        """The terms, with what dividing by D adds to the curvature, and without that of kinks."""
        found = []
        for p, near in zip(self._at.parts, self._near_kinks, strict=True):
            top, *bottom = p.terms
            if p.part.group in kinks:
                u = kinks[p.part.group]
                u = u / np.maximum(np.linalg.norm(u, axis=1, keepdims=True), 1)
                top = top._replace(slope=u, bend=np.zeros_like(u))
            elif near.any():
                top = top._replace(bend=top.bend * ~near[:, None])
            for below in bottom:
                bend = np.abs(below.bend) + 2 * below.slope**2 / np.abs(p.D)[:, None]
                bottom = [below._replace(bend=bend)]
            found.append([top, *bottom])
        return found

    @cached_property
    def _lagrangian(self) -> duality.Plane:
        """A plane below f(x + d) − f(x) on X: everywhere if f is convex, else to first order."""
        at, stated, kinks, gaps = self._at, self._at.stated, self._evidence.kinks, []
        for p, (top, *_), (w, *_) in zip(at.parts, self._locals(kinks), self._weights, strict=True):
            gap = p.N - (top.slope * p.arguments[0]).sum(axis=1) if p.part.group in kinks else 0.0
            gaps.append(np.abs(w) * gap)
        gap = stated.layout.total(stated.block.joined(gaps))
        assert self._evidence.multipliers is not None
        with stated.team.together():
            held = duality.combined(self._region, at.calls, at.x, self._evidence.multipliers)
        return held + duality.Plane(-gap, self._slopes.gradient, 0.0, self._slopes.force)

    def _most_gain(self) -> float:
        plane, weight = self._lagrangian, self._weight
        slope = np.abs(plane.slope)
        move = np.clip(duality.room(self._region, self._at.x, plane.slope), 0, weight * slope)
        return float(slope @ move - np.nansum(move**2 / weight) / 2 - plane.value)

    def _step(self) -> tuple[Array, float] | None:
        """The model's best step, and the fall that it promises to first order."""
        at, team = self._at, self._at.stated.team
        norms = team.pooled(list(self._kinked_norms()))
        slopes = self._slopes
        if norms or team.any(bool(self._evidence.kinks))[0]:
            locals_ = self._locals({})
            for terms, near in zip(locals_, self._near_kinks, strict=True):
                terms[0] = terms[0]._replace(slope=np.where(near[:, None], 0.0, terms[0].slope))
            slopes = at.slopes(self._weights, locals_)
        region, g, weight = _steps_from(self._region, at.x), slopes.gradient, self._weight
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
        for p, near, (w, *_) in zip(self._at.parts, self._near_kinks, self._weights, strict=True):
            if near.any() and (form := p.part.top.inner()) is not None:
                z, factors = p.arguments[0][near], np.abs(w[near])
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
                demand += np.where(reach > 0, 1 / reach, 0.0) @ abs(A)
            if not (demand * unknown).any():
                break
            lengths = np.where(unknown, 1 / demand, lengths)
        known = np.isfinite(lengths) & (lengths > 0)
        return np.where(known, lengths, np.median(lengths[known]) if known.any() else 1.0)


def _steps_from(region: Region, x: Array) -> Region:
    """The steps that keep x in the region, or as nearly in it as it is."""
    steps = moved_region(region, x)
    balls = tuple((c, max(radius, float(np.linalg.norm(c)))) for c, radius in steps.balls)
    return replace(steps, b_ub=np.maximum(steps.b_ub, 0), b_eq=0 * steps.b_eq, balls=balls)


def _nearest(
    region: Region, at: Point, target: Array, weight: Array, by_slope: bool
) -> Array | None:
    """Where the weights differ too much for a projection, they are evened out by degrees."""
    project, middle = Projector(region, at.calls), np.median(weight)
    for share in (0.0,) if region.customs else (1.0, 0.5, 0.0):
        evened = middle * (weight / middle) ** share
        if (step := project.attempt(target * (evened / weight) ** by_slope, evened)) is not None:
            return step
    return None
