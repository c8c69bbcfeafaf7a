"""The `gradient` method, as a local solver for the multistart loop."""

import math
from dataclasses import replace

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.certificates.infeasibility import level_certificate
from distsum.certificates.multipliers import fitted_multipliers, smoothed_kinks
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.interface.options import Options
from distsum.methods import structure
from distsum.methods.base import within
from distsum.methods.gradient import endings, settings
from distsum.methods.gradient.descent import Descent
from distsum.methods.gradient.infeasibility import EarlyProof, find_conflict
from distsum.methods.gradient.state import Point
from distsum.methods.multistart import AGREEING_STARTS, UNMET, Claim, Report
from distsum.methods.state import State, unless_empty
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.feasibility import active_rows, ball_normals

_CLAIMS = {
    endings.STATIONARY: Claim.STATIONARY,
    endings.NOT_ATTAINED: Claim.ASYMPTOTE,
    endings.UNBOUNDED: Claim.UNBOUNDED,
    endings.FEASIBLE: Claim.FEASIBLE,
    endings.INFEASIBLE: Claim.INFEASIBLE,
}
_BELOW = 0.9  # of the tolerance: how far the level is under the value
_FINER = 1e-2  # of it: what a descent must work to, for its tangent to be level enough
_UNCONFIRMED = (
    "The value stopped improving, but the first-order conditions could not be confirmed. Try more "
    "--starts or a larger --tol; check a Custom gradient with check_subgradients."
)


class GradientSolver:
    """With `certify`, it spends more iterations to end with a bound. With `early_farkas`, it looks
    for a certificate of infeasibility long before the descent has converged."""

    name, state_version, is_descent = "gradient", 1, True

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
        self._by_level = certify and structure.wants_a_level(presolved)
        tol = self._tol * (_FINER if self._by_level and presolved.region.boxed else 1.0)
        proving = certify and presolved.convex and not presolved.region.customs and tol > 0
        self._descent = Descent(presolved, tol, proving=proving)
        self._early = EarlyProof(presolved) if early_farkas and presolved.feasibility else None
        self._weighed = not presolved.feasibility
        self.objective, self.initial_point = self._descent.objective, presolved.centre
        self.iterations_per_start = settings.ITERATIONS_A_START

    def begin(self, start: int, x: Array | None) -> Point:
        self._weigh()
        presolved = self._presolved
        first = presolved.promising_start(start, self._seed) if x is None else presolved.inside(x)
        return self._descent.begin(first)

    def iterate(self, state: Point, *, has_incumbent: bool) -> Point:
        self._weigh()
        p = self._descent.iterate(state)
        if p.ending == endings.RUNNING and self._early is not None and self._early(p):
            p.ending = endings.INFEASIBLE
        return p

    def _weigh(self) -> None:
        if not self._weighed:
            self.objective.weigh(self._presolved.centre)
            self._weighed = True

    def report(self, state: Point) -> Report:
        ended, claim = state.ending != endings.RUNNING, _CLAIMS.get(state.ending, Claim.NONE)
        if (
            ended
            and self._presolved.feasibility
            and claim not in (Claim.FEASIBLE, Claim.INFEASIBLE)
        ):
            claim = Claim.LOCALLY_INFEASIBLE
        return Report(state.x, state.at.true, state.step, self._unit, True, ended, claim)

    def improves(self, new: Point, old: Point) -> bool:
        if self._presolved.feasibility:
            return True
        # Of two ends that are equally good, one that is attained says more.
        unattained = (new.ending == endings.NOT_ATTAINED) - (old.ending == endings.NOT_ATTAINED)
        margin = settings.TIE * self._tol * max(abs(new.at.true), self._unit) * unattained
        return new.at.true + margin < old.at.true

    def certificate(self, solution: Point) -> Certificate:
        presolved, p = self._presolved, solution
        if p.ending == endings.INFEASIBLE and self._early is not None and self._early(p):
            return Certificate(farkas=self._early.conflict)
        if presolved.feasibility and p.ending != endings.FEASIBLE:
            return Certificate(farkas=find_conflict(presolved, p))
        ray, pole = unless_empty(p.ray), unless_empty(p.pole)
        found = Certificate(p.ending != endings.UNBOUNDED, presolved.bound, ray=ray, pole=pole)
        if p.ending == endings.STATIONARY:
            multipliers = fitted_multipliers(presolved.region, presolved.scale, p.x, p.at.gradient)
            found = replace(found, multipliers=multipliers)
            if multipliers is not None and self._descent.proving:
                found = replace(
                    found, kinks=smoothed_kinks(presolved.block.parts, p.x, p.smoothing)
                )
        fun, unit = p.at.true, min(self._unit, 1.0)
        if self._by_level and found.converged and not within(fun, found.bound, self._tol, unit):
            level = fun - _BELOW * self._tol * max(abs(fun), unit)
            if (farkas := level_certificate(presolved, p.x, level)) is not None:
                return replace(found, bound=level, farkas=farkas)
        return found

    def runs_to_limit(self, state: Point) -> bool:
        return self._tol == 0 and state.ending != endings.OUTSIDE

    def agreeing_starts(self, x: Array) -> int:
        region = self._presolved.region
        at_bound = ((x <= region.lb) | (x >= region.ub)) & (region.lb < region.ub)
        on_ball = np.any(ball_normals(region, x, settings.NEAR_SPHERE))
        if region.customs or on_ball or at_bound.any() or active_rows(region, x).any():
            return AGREEING_STARTS
        return settings.AGREEING_AT_KINKS if self._presolved.kinked else settings.AGREEING_INSIDE

    def restored_to_feasibility(self, state: Point) -> Point:
        return state

    def advice(self, state: Point) -> str:
        return UNMET if self._presolved.feasibility else _UNCONFIRMED

    def save(self, state: Point) -> State:
        return state.state() | {"unit": np.array(self._descent.gauge.unit)}

    def load(self, saved: State) -> Point:
        self._descent.gauge.unit = float(saved["unit"])
        return Point.from_state(saved)

    @property
    def _unit(self) -> float:
        unit = self._descent.gauge.unit
        return 1.0 if math.isnan(unit) else unit
