"""The termination tests of a descent. ε and s are the scales that settings.py defines."""

import math

import numpy as np

from distsum.certificates.multipliers import dual_residual_after_fit
from distsum.core.tolerances import CANCELLATION
from distsum.core.types import TINY, Array
from distsum.methods.gradient import settings
from distsum.methods.gradient.iterate import Iterate, LocalScaling, Scales
from distsum.prepare.presolved import PresolvedProblem


class TerminationTest:
    """The tests read an iterate and leave it unchanged. Those that project are collective."""

    def __init__(self, presolved: PresolvedProblem, scales: Scales) -> None:
        self._presolved, self._scales = presolved, scales

    def is_at_bound(self, iterate: Iterate) -> bool:
        """Return whether f has reached the lower bound that the presolve has proved."""
        gap = abs(iterate.fun - self._presolved.bound)
        return gap <= settings.AT_BOUND * self._scales.tolerance(iterate)

    def is_stationary(self, iterate: Iterate) -> bool:
        """Return whether x meets the KKT conditions, by one long projected gradient step.

        Let y be the projection of x − W·g onto X in the norm of W⁻¹, with W = diag(s²)/σ. Then
        r = W⁻¹(x − y) is g plus a normal of X at y, so r is a dual residual, and gᵀ(x − y) bounds
        the complementarity gap of the constraints that are active at y. The test is

            ‖s∘r‖ ≤ MAX_DUAL_RESIDUAL·ε   and   gᵀ(x − y) ≤ ERROR_SHARE·ε.

        It uses no model of f, so a poor Hessian or step length cannot make it pass.
        """
        presolved, x, g = self._presolved, iterate.x, iterate.gradient
        region, tolerance = presolved.region, self._scales.tolerance(iterate)
        if iterate.smoothing_error > settings.ERROR_SHARE * tolerance:
            return False
        typical = self._scales.typical(x)
        held_by_bound = ((g > 0) & (x <= region.lb)) | ((g < 0) & (x >= region.ub))
        slope = float(np.linalg.norm(typical * g * ~held_by_bound))
        sigma = max(
            settings.TEST_STIFFNESS * tolerance, slope / settings.MAX_PROJECTION_DISTANCE, TINY
        )
        weight, rounding = typical**2 / sigma, CANCELLATION * slope
        y = presolved.nearest(x - weight * g, weight, iterate.projection_warm_start.copy())
        if y is None or rounding > settings.MAX_TEST_ROUNDING * tolerance:
            return False
        dual_residual = sigma * np.linalg.norm((y - x) / typical)
        return bool(
            dual_residual <= settings.MAX_DUAL_RESIDUAL * tolerance + rounding
            and g @ (x - y) <= settings.ERROR_SHARE * tolerance + rounding
        )

    def spectral_residual_is_small(self, iterate: Iterate, scaling: LocalScaling, d: Array) -> bool:
        """Return whether the dual residual D·d/λ of a spectral step d would pass `is_stationary`.

        This takes no projection, so it is asked first.
        """
        residual = float(np.linalg.norm(scaling.typical * scaling.metric * d))
        limit = settings.MAX_DUAL_RESIDUAL * self._scales.tolerance(iterate)
        return residual <= limit * iterate.spectral_length

    def newton_decrement_is_small(
        self, iterate: Iterate, scaling: LocalScaling, decrease: float
    ) -> bool:
        """Return whether a nearly undamped Newton step predicts a negligible decrease.

        The decrease −gᵀd is the squared Newton decrement, which measures the dual residual in the
        norm of the inverse Hessian (Boyd and Vandenberghe 2004, section 9.5). Under strong
        curvature it can be negligible while rounding keeps `is_stationary` from ever passing.
        """
        tolerance = self._scales.tolerance(iterate)
        rounding = CANCELLATION * np.abs(iterate.gradient * scaling.typical).max()
        return bool(
            iterate.damping <= settings.MAX_TRUSTED_DAMPING
            and abs(decrease) <= settings.MIN_PROGRESS * tolerance
            and rounding <= settings.MAX_TEST_ROUNDING * tolerance
        )

    def tangent_proves_bound(self, iterate: Iterate, estimate: Array) -> bool:
        """Return whether the tangent of a convex f at x gives a bound within the tolerance.

        That bound lies below f(x) by at most Σⱼ |rⱼ|·(ubⱼ − lbⱼ), where r are the reduced costs.
        A cheap `estimate` of r usually fails already, which spares the fit of the multipliers.
        """
        if not self._costs_bound_little(iterate, estimate):
            return False
        region, scale = self._presolved.region, self._presolved.scale
        reduced_costs = dual_residual_after_fit(region, scale, iterate.x, iterate.gradient)
        return self._costs_bound_little(iterate, reduced_costs)

    def _costs_bound_little(self, iterate: Iterate, reduced_costs: Array) -> bool:
        presolved, scales, sizes = self._presolved, self._scales, np.abs(reduced_costs)
        lb, ub = presolved.region.implied_box
        zero = settings.ZERO_REDUCED_COST * scales.magnitude(iterate) / math.sqrt(presolved.m)
        counted = sizes * scales.typical(iterate.x) > zero
        loss = sizes[counted] @ (ub - lb)[counted]
        return bool(loss <= settings.BOUND_SHARE * scales.tolerance(iterate))
