"""`gradient` as a local solver for the multistart loop: its claims, certificates and log."""

import math
from dataclasses import replace

import numpy as np

from distsum.certificates.certificate import Certificate, FarkasCertificate
from distsum.certificates.infeasibility import certificate_from_least_squares, level_certificate
from distsum.certificates.multipliers import fitted_multipliers, smoothed_kinks
from distsum.certificates.weighted_residuals import MOST_LSMR_ITERATIONS
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.interface.log import IterationTable, is_verbose
from distsum.interface.options import Options
from distsum.methods import structure
from distsum.methods.base import within
from distsum.methods.gradient import settings
from distsum.methods.gradient.descent import Descent
from distsum.methods.gradient.iterate import Ending, Iterate
from distsum.methods.multistart import AGREEING_STARTS, UNMET, Claim, Report
from distsum.methods.state import Fields, State, unless_empty
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.feasibility import active_rows, ball_normals

_CLAIMS = {
    Ending.STATIONARY: Claim.STATIONARY,
    Ending.NOT_ATTAINED: Claim.ASYMPTOTE,
    Ending.UNBOUNDED: Claim.UNBOUNDED,
    Ending.FEASIBLE: Claim.FEASIBLE,
    Ending.INFEASIBLE: Claim.INFEASIBLE,
}
_UNCONFIRMED = (
    "The value stopped improving, but the first-order conditions could not be confirmed. Try more "
    "--starts or a larger --tol; check a Custom gradient with check_subgradients."
)
_SCALES_FIELDS = Fields(unit="unit")
_LOG_COLUMNS = (
    ("iteration", 9, "d"),
    ("objective", 15, ".7e"),
    ("decrease", 9, ".2e"),  # −gᵀd, which is zero exactly at a stationary point
    ("step", 9, ".2e"),
    ("kind", 9, "s"),
)


class GradientSolver:
    """A `LocalSolver`; multistart.py documents the methods of that interface.

    With `certify`, it spends more iterations so as to end with a bound, for a convex sum or for one
    ratio. With `early_farkas`, it tries for a certificate of infeasibility at a few iterations: on
    a large system the descent takes thousands of steps to converge, and a proof needs only a few.
    """

    name, state_version, is_descent = "gradient", 2, True

    def __init__(
        self,
        presolved: PresolvedProblem,
        options: Options,
        *,
        certify: bool = False,
        early_farkas: bool = False,
    ) -> None:
        if not presolved.differentiable:
            raise InputError(
                "gradient needs true gradients: give Custom its gradient=, or use --method ring"
            )
        self._presolved, self._tol, self._seed = presolved, options.tol, options.seed
        self._proves_level = certify and structure.needs_parametric_proof(presolved)
        tol = options.tol
        if self._proves_level and presolved.region.boxed:
            tol *= settings.LEVEL_ACCURACY
        proves_bound = certify and presolved.convex and not presolved.region.customs and tol > 0
        self._descent = Descent(presolved, tol, proves_bound=proves_bound)
        self._tries_early_farkas = early_farkas and presolved.feasibility
        self._early_farkas: FarkasCertificate | None = None
        self._needs_weights = presolved.feasibility
        self._table = IterationTable(*_LOG_COLUMNS) if is_verbose() else None
        self.objective, self.initial_point = self._descent.objective, presolved.centre
        self.iterations_per_start = settings.ITERATIONS_A_START

    def begin(self, start: int, x: Array | None) -> Iterate:
        self._weigh_inequalities()
        presolved = self._presolved
        first = presolved.promising_start(start, self._seed) if x is None else presolved.inside(x)
        iterate = self._descent.begin(first)
        self._log(iterate)
        return iterate

    def refine(self, start: int, x: Array) -> Iterate:
        return self.begin(start, x)

    def iterate(self, state: Iterate, *, has_incumbent: bool) -> Iterate:
        self._weigh_inequalities()
        iterate = self._descent.iterate(state)
        is_due = self._tries_early_farkas and iterate.iteration in settings.FARKAS_ITERATIONS
        if is_due and iterate.ending is Ending.RUNNING:
            self._early_farkas = self._farkas_certificate(iterate, early=True)
            if self._early_farkas is not None:
                iterate.ending = Ending.INFEASIBLE
        self._log(iterate)
        return iterate

    def report(self, state: Iterate) -> Report:
        ended, claim = state.ending is not Ending.RUNNING, _CLAIMS.get(state.ending, Claim.NONE)
        is_decided = claim in (Claim.FEASIBLE, Claim.INFEASIBLE)
        if ended and self._presolved.feasibility and not is_decided:
            claim = Claim.LOCALLY_INFEASIBLE
        return Report(state.x, state.fun, state.step, self._unit, True, ended, claim)

    def improves(self, new: Iterate, old: Iterate) -> bool:
        return self._presolved.feasibility or new.fun < old.fun

    def certificate(self, solution: Iterate) -> Certificate:
        presolved, x, ending = self._presolved, solution.x, solution.ending
        if ending is Ending.INFEASIBLE:  # a resumed run finds the same certificate again
            farkas = self._early_farkas or self._farkas_certificate(solution, early=True)
            return Certificate(farkas=farkas)
        if presolved.feasibility and ending is not Ending.FEASIBLE:
            return Certificate(farkas=self._farkas_certificate(solution, early=False))

        converged = ending is not Ending.UNBOUNDED
        ray, pole = unless_empty(solution.ray), unless_empty(solution.pole)
        certificate = Certificate(converged, presolved.bound, ray=ray, pole=pole)
        if ending is Ending.STATIONARY:
            multipliers = fitted_multipliers(
                presolved.region, presolved.scale, x, solution.gradient
            )
            certificate = replace(certificate, multipliers=multipliers)
            if multipliers is not None and self._descent.proves_bound:
                kinks = smoothed_kinks(presolved.block.parts, x, solution.smoothing)
                certificate = replace(certificate, kinks=kinks)

        # One ratio is bounded by a certificate that a level just below its value is infeasible.
        fun, unit = solution.fun, self._unit
        if self._proves_level and converged and not within(fun, presolved.bound, self._tol, unit):
            level = fun - settings.LEVEL_SHARE * self._tol * max(abs(fun), unit)
            if (farkas := level_certificate(presolved, x, level)) is not None:
                return replace(certificate, bound=level, farkas=farkas)
        return certificate

    def runs_to_limit(self, state: Iterate) -> bool:
        return self._tol == 0 and state.ending is not Ending.UNDEFINED

    def agreeing_starts(self, x: Array) -> int:
        region = self._presolved.region
        at_bound = ((x <= region.lb) | (x >= region.ub)) & (region.lb < region.ub)
        on_ball = np.any(ball_normals(region, x))
        if region.customs or on_ball or at_bound.any() or active_rows(region, x).any():
            return AGREEING_STARTS
        if self._presolved.kinked:
            return settings.AGREEING_AT_KINKS
        return settings.AGREEING_IN_THE_INTERIOR

    def restored_to_feasibility(self, state: Iterate) -> Iterate:
        return state  # every iterate lies in X

    def advice(self, state: Iterate) -> str:
        return UNMET if self._presolved.feasibility else _UNCONFIRMED

    def save(self, state: Iterate) -> State:
        return state.save() | _SCALES_FIELDS.save(self._descent.scales)

    def load(self, saved: State) -> Iterate:
        _SCALES_FIELDS.restore(self._descent.scales, saved)
        return Iterate.load(saved)

    @property
    def _unit(self) -> float:
        unit = self._descent.scales.unit
        return 1.0 if math.isnan(unit) else unit

    def _weigh_inequalities(self) -> None:
        """Fix the weights of the merit function, once, at a point that a resumed run shares.

        This is a pass over the data that can be interrupted, so the constructor does not make it.
        """
        if self._needs_weights:
            self.objective.weigh(self._presolved.centre)
            self._needs_weights = False

    def _farkas_certificate(self, iterate: Iterate, *, early: bool) -> FarkasCertificate | None:
        effort = (
            min(settings.FARKAS_EFFORT * iterate.iteration, MOST_LSMR_ITERATIONS)
            if early
            else MOST_LSMR_ITERATIONS
        )
        return certificate_from_least_squares(
            self._presolved, iterate.x, iterate.merit, iterate.gradient, effort
        )

    def _log(self, iterate: Iterate) -> None:
        if self._table is not None:
            fun = self._presolved.preparation.original.sign * iterate.fun + 0.0
            self._table.row(
                iterate.iteration, fun, iterate.predicted_decrease, iterate.step, iterate.step_kind
            )
