"""The first-order (KKT) conditions at a point, and the dual bound that follows for a convex sum.

The KKT residual is measured by what it is worth: the decrease of a local model

    g·d + ½·Σⱼ dⱼ²/wⱼ,   over the steps d that keep x + d feasible.

The objective's own gradient and curvature give the weights w, so no scale is guessed. If the
method's multipliers show by duality that the model gains nothing, the point passes. Otherwise the
model is minimised by a projection, and the true objective along that step decides. The choice of
the weights is our own.
"""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse

from distsum.certificates.certificate import Certificate
from distsum.compiled.products import column_sums, product_size
from distsum.core.tolerances import CURVATURE_MARGIN
from distsum.core.types import Array
from distsum.driver.audit import duality
from distsum.driver.audit.feasibility import first_violation
from distsum.inputs.arrays import entries
from distsum.prepare.evaluator import (
    BlockEvaluation,
    Derivatives,
    Linearisation,
    PointEvaluation,
    TermDerivatives,
    scaled_rows,
)
from distsum.prepare.preparation import moved_region
from distsum.sets import cones
from distsum.sets.projector import Projector
from distsum.sets.region import FeasibleRegion

_NEAR_KINK = 1e-3  # of the mean component: a smaller norm stays a norm in the model
_MOST_CONIC_ENTRIES = 60_000  # beyond which such norms are modelled by their curvature instead
_MOST_TANGENTS = 50  # of the nonlinear constraints, the tightest of which are in the model
_LONGEST_CHAIN = 10  # of rows, through which a variable outside the objective gets its length


class FirstOrder:
    """The local model at a feasible point. Every method here is collective.

    A decrease of the objective up to `allowed` counts as none. `unit` is the least size that the
    objective is taken to have.
    """

    def __init__(
        self, at: PointEvaluation, certificate: Certificate, unit: float, allowed: float
    ) -> None:
        self._at, self._certificate, self._allowed = at, certificate, allowed
        self._region, self._size = at.original.region, max(at.magnitude, unit) or 1.0

    @cached_property
    def derivatives(self) -> Derivatives:
        """The objective's derivatives, with the certificate's subgradients for its norms."""
        return self._at.derivatives(self._with_subgradients[0])

    @cached_property
    def lengths(self) -> Array:
        """For each variable, about the move that changes the objective by its whole size."""
        return _completed_lengths(self._region, self._objective_lengths)

    def dual_bound(self) -> float:
        """Return the Lagrangian dual bound, which is valid if the objective is convex."""
        if self._certificate.multipliers is None or self.derivatives.infinite:
            return -math.inf
        plane = duality.with_typical_gradient(self._lagrangian, self._size, self.lengths)
        return self._at.fun + duality.least_on_bounds(self._region, self._at.x, plane, self.lengths)

    def multipliers_suffice(self) -> bool:
        """Return whether the multipliers show at once that x passes.

        This is stricter than `decrease` and `violation_cost`, and spares passes over the rows.
        """
        if self._certificate.multipliers is None:
            return False
        weights = self._weights_for(self._objective_lengths)
        if not np.isfinite(weights).all():
            return False
        decrease = self._decrease_bound(weights, self._region.lb, self._region.ub)
        return bool(max(self._lagrangian.value, decrease) <= self._allowed)

    def decrease(self) -> float | None:
        """Return by how much the objective falls along the model's step; None without a step."""
        region, has_multipliers = self._region, self._certificate.multipliers is not None
        if (
            has_multipliers
            and self._decrease_bound(self._weights, *region.implied_box) <= self._allowed
        ):
            return 0.0
        if (found := self._model_step()) is None:
            return None
        step, predicted = found
        if not predicted > 2 * self._allowed:
            return 0.0
        # If a parabola falls by twice the allowance anywhere along the step, it does by once here.
        trial = self._at.moved(2 * self._allowed / predicted * step)
        x = np.clip(trial.x, region.lb, region.ub)
        if first_violation(self._at.original, self._at.calls, x):
            return 0.0
        return self._at.fun - trial.fun

    def violation_cost(self) -> float:
        """Return λᵀr: the rise of f, to first order, if the rows' violations r were removed.

        However small r is, this can be large beside a denominator that is nearly zero.
        """
        at, region = self._at, self._region
        steps = moved_region(region, at.x)
        violations = np.maximum(np.concatenate([np.abs(steps.b_eq), -steps.b_ub]), 0)
        if not violations.any():
            return 0.0
        # A cheap estimate comes first: the length of a step that removes r, times the gradient.
        units = np.sqrt(self._weights)
        row_units = np.concatenate([product_size(A, units) for A in (region.A_eq, region.A_ub)])
        slope = self.derivatives.gradient_magnitude @ units
        if np.nansum(violations / row_units) * slope <= self._allowed:
            return 0.0
        if self._certificate.multipliers is not None:
            return self._lagrangian.value
        with at.team.together():
            step = self._project(steps, np.zeros(len(units)), is_gradient_step=False)
        return 0.0 if step is None else float(self.derivatives.gradient @ step)

    @cached_property
    def _objective_lengths(self) -> Array:
        """As `lengths`, but infinite for a variable on which the objective does not depend."""
        _, magnitude, curvature, _ = self.derivatives
        return 1 / np.sqrt(curvature / self._size + (magnitude / self._size) ** 2)

    @cached_property
    def _weights(self) -> Array:
        return self._weights_for(self.lengths)

    def _weights_for(self, lengths: Array) -> Array:
        """Return w, the inverse of the model's curvature."""
        _, magnitude, curvature, _ = self.derivatives
        curvature = curvature + magnitude**2 / (CURVATURE_MARGIN * self._size)
        longest = CURVATURE_MARGIN * lengths**2 / self._size
        return CURVATURE_MARGIN * np.minimum(1 / curvature, longest)

    @cached_property
    def _terms(self) -> list[tuple[tuple[int, int], TermDerivatives]]:
        """The derivatives of this rank's terms, each with its key in `NormSubgradients`."""
        return [
            ((rows.part.first, j), own)
            for rows in self._at.parts
            for j, own in enumerate(rows.component_derivatives())
        ]

    @cached_property
    def _near_kinks(self) -> list[Array]:
        """For each term, a mask of the norms that are so small as to stay norms in the model."""
        at, masks, stored = self._at, [], 0.0
        small = max(_NEAR_KINK * self._size / at.layout.m, CURVATURE_MARGIN * self._allowed)
        for _, own in self._terms:
            term, value = own.term.atom.term, own.weights * own.term.local.value
            masks.append(mask := term.kinked & (own.weights > 0) & (value <= small))
            if mask.any() and (form := term.inner()) is not None:
                stored += mask.sum() * entries(form.A) / len(mask)
        affordable = sum(at.team.allgather(stored)) + self._region.entries <= _MOST_CONIC_ENTRIES
        return [mask & affordable for mask in masks]

    @cached_property
    def _with_subgradients(self) -> tuple[list[TermDerivatives], float]:
        """The terms with the certificate's subgradients, and the linearisation error of those."""
        terms, error = [], 0.0
        for (key, own), near in zip(self._terms, self._near_kinks, strict=True):
            if (u := self._certificate.kinks.get(key)) is not None:
                own, own_error = own.with_subgradient(u)
                error += own_error
            elif near.any():
                own = own._replace(hessian_diagonal=own.hessian_diagonal * ~near[:, None])
            terms.append(own)
        return terms, sum(self._at.team.allgather(error))

    @cached_property
    def _lagrangian(self) -> Linearisation:
        """The Lagrangian's linearisation, less f(x).

        It is below f(x + d) − f(x) on X: everywhere if f is convex, and otherwise to first order.
        """
        assert self._certificate.multipliers is not None
        gradient, magnitude, _, _ = self.derivatives
        objective = Linearisation(-self._with_subgradients[1], gradient, 0.0, magnitude)
        return objective + duality.weighted_constraints(self._at, self._certificate.multipliers)

    def _decrease_bound(self, weights: Array, lb: Array, ub: Array) -> float:
        """Bound the model's decrease, by minimising its Lagrangian over a box."""
        plane, x = self._lagrangian, self._at.x
        slope, distance = np.abs(plane.gradient), np.where(plane.gradient > 0, x - lb, ub - x)
        move = np.clip(distance, 0, weights * slope)
        return float(slope @ move - np.nansum(move**2 / weights) / 2 - plane.value)

    def _model_step(self) -> tuple[Array, float] | None:
        """Return the model's best step, and the decrease that it predicts to first order."""
        at, weights = self._at, self._weights
        norms, g = at.team.pooled(self._norms_near_kinks()), self.derivatives.gradient
        if norms or at.team.any(bool(self._certificate.kinks))[0]:
            g = at.derivatives(
                own._replace(gradient=own.gradient * ~near[:, None])
                for (_, own), near in zip(self._terms, self._near_kinks, strict=True)
            ).gradient
        steps = _feasible_steps(at)
        with at.team.together():
            target: Array | None = -weights * g
            if norms:
                explicit, units = replace(steps, customs=()), np.sqrt(weights * self._size)
                scaled = [(A / self._size, b / self._size) for A, b in norms]
                target = cones.nearest_with_norms(explicit, units, g / self._size, scaled)
            step = None
            if target is not None:
                step = self._project(steps, target, is_gradient_step=not norms)
        if step is None:
            return None
        predicted = -g @ step
        for A, b in norms:
            after = (A @ step).reshape(b.shape) + b
            predicted += np.linalg.norm(b, axis=1).sum() - np.linalg.norm(after, axis=1).sum()
        return step, float(predicted)

    def _norms_near_kinks(self) -> list[cones.Norms]:
        """Return those norms as functions of a step, each times its weight in the objective."""
        norms = []
        for (_, own), near in zip(self._terms, self._near_kinks, strict=True):
            if near.any() and (form := own.term.atom.term.inner()) is not None:
                z, weights = own.term.z[near], own.weights[near]
                A = scipy.sparse.csr_array(form.A[np.flatnonzero(np.repeat(near, z.shape[1]))])
                norms.append((scaled_rows(np.repeat(weights, z.shape[1]), A), z * weights[:, None]))
        return norms

    def _project(
        self, steps: FeasibleRegion, target: Array, *, is_gradient_step: bool
    ) -> Array | None:
        """Project in the model's norm. If the weights differ too much for that, even them out.

        A target that is the gradient step −w·g changes with the weights.
        """
        project, weights = Projector(steps, self._at.calls), self._weights
        median = np.median(weights)
        for power in (0.0,) if steps.customs else (1.0, 0.5, 0.0):
            evened = median * (weights / median) ** power
            point = target * (evened / weights) if is_gradient_step else target
            if (step := project.attempt(point, evened)) is not None:
                return step
        return None


def _completed_lengths(region: FeasibleRegion, lengths: Array) -> Array:
    """Cap the lengths by the bounds, and give each infinite one the move that its rows ask for."""
    lb, ub = region.implied_box
    lengths = np.where(ub - lb > 0, np.minimum(lengths, ub - lb), lengths)
    for _ in range(_LONGEST_CHAIN):
        if not (unknown := ~np.isfinite(lengths)).any():
            break
        inverse = np.zeros(len(lengths))
        for A in (region.A_eq, region.A_ub):
            row_lengths = product_size(A, np.where(unknown, 0.0, lengths))
            inverse += column_sums(A, np.where(row_lengths > 0, 1 / row_lengths, 0.0))[1]
        if not (inverse * unknown).any():
            break
        lengths = np.where(unknown, 1 / inverse, lengths)
    known = np.isfinite(lengths) & (lengths > 0)
    return np.where(known, lengths, np.median(lengths[known]) if known.any() else 1.0)


def _feasible_steps(at: PointEvaluation) -> FeasibleRegion:
    """Return the steps that keep x feasible to first order, or as nearly feasible as it is."""
    steps = moved_region(at.original.region, at.x).with_rows(*_tangent_rows(at))
    balls = tuple((c, max(radius, float(np.linalg.norm(c)))) for c, radius in steps.balls)
    return replace(steps, b_ub=np.maximum(steps.b_ub, 0), b_eq=0 * steps.b_eq, balls=balls)


def _tangent_rows(at: PointEvaluation) -> tuple[Array, Array]:
    """Return the linearisations A·d ≤ b of the tightest nonlinear constraints."""
    n = len(at.x)
    if at.original.nonlinear is None:
        return np.empty((0, n)), np.empty(0)
    own = BlockEvaluation(at.original.nonlinear.block, at.calls, at.x)
    slacks = [
        rows.part.sense * (level - rows.ratio) / (abs(level) + abs(rows.ratio))
        for rows in own.parts
        if (level := rows.part.level) is not None
    ]
    tightest = np.argsort(np.nan_to_num(np.concatenate(slacks)))[:_MOST_TANGENTS]
    planes = [own.linearised_residuals(np.eye(1, own.layout.m, i)[0], {}) for i in tightest]
    finite = [plane for plane in planes if plane is not None]
    return np.reshape([p.gradient for p in finite], (-1, n)), np.array([-p.value for p in finite])
