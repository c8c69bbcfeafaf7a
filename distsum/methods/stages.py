"""The descent of `auto`: the ring, and then gradient steps for as long as they do well."""

import logging
import math
from dataclasses import replace

from distsum.certificates.certificate import Certificate
from distsum.certificates.level_bound import level_certificate
from distsum.core.types import Array
from distsum.methods import structure
from distsum.methods.base import Method, Outcome, Plan, within
from distsum.methods.constraint_generation import WorkingSet, gradient_steps, suits_working_set
from distsum.methods.gradient import MultiStart, settings
from distsum.methods.gradient.infeasibility import EarlyProof
from distsum.methods.gradient.state import Point
from distsum.methods.incremental import Ring
from distsum.methods.starts import usual_starts
from distsum.methods.state import State, nested, unnested
from distsum.prepare.optima import find_optima
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.feasibility import MANY_ACTIVE_ROWS, active_rows
from distsum.sets.region import FeasibleRegion

log = logging.getLogger("distsum")
_SCOUTING_CYCLES, _MOST_CYCLES = 2, 3000  # for a sum, and for feasibility
_BELOW = 0.9  # of the tolerance: how far the level is under the value
_FINER = 1e-2  # of it: what a descent must work to, for its tangent to be level enough
_CREEPING = 400  # gradient steps from one start, after which the interior method is likely quicker
# Newton steps on so few variables end sooner than this, unless they follow a corner of 0/0.
_CREEPING_IF_SMALL, _SMALL = 150, 30


def descent(presolved: PresolvedProblem, plan: Plan, *, relieved: bool) -> Method:
    """It is `relieved` if the interior method is yet to be tried."""
    if presolved.m == 1 and presolved.linear_ratios:
        log.info("auto: one linear ratio is a linear program")
        find_optima(presolved, by_lp=True)
        method = MultiStart(presolved, plan, plan.options.starts or 1)
        if presolved.minimisers:
            method.lead_with(presolved.inside(presolved.minimisers[0]))
        return method
    if presolved.feasibility and plan.options.tol > 0 and suits_working_set(presolved):
        return WorkingSet(presolved, plan, Stages(presolved, plan, relieved=True))
    return Stages(presolved, plan, relieved=relieved)


class RingOnly(Ring):
    """All that is left of the descent where there are no gradients."""

    def outcome(self) -> Outcome:
        outcome = super().outcome()
        outcome.remark += " A Custom term has no gradient=, so auto stayed with the ring."
        return outcome


class Stages:
    """For a sum, two cycles lead the first start; the others skip the ring, which would pull them
    all to one place. For feasibility, the ring goes on for as long as it converges briskly.

    If it is `relieved` by a later method, it gives up once the gradient steps are slow.
    """

    def __init__(self, presolved: PresolvedProblem, plan: Plan, *, relieved: bool = False) -> None:
        self._instance, self._plan, self._relieved = presolved, plan, relieved
        self._starts = plan.options.starts or usual_starts(presolved)
        self._ring = Ring(presolved, plan, scouting=True)
        limit = plan.options.max_iter
        self.limit = settings.ITERATIONS_A_START * self._starts if limit is None else limit
        self._ring.limit = min(
            self.limit, _MOST_CYCLES if presolved.feasibility else _SCOUTING_CYCLES
        )
        self._gradient: MultiStart | None = None
        self._proof = EarlyProof(presolved)

    @property
    def done(self) -> bool:
        if self._gradient is not None:
            return self._gradient.done
        if not self._ring.done:
            return False
        outcome = self._ring.outcome()
        solved = self._instance.feasibility and outcome.certificate.converged
        return solved or outcome.iterations >= self.limit

    def advance(self, until: float) -> Array:
        if self._gradient is None:
            if not self._ring.done:
                return self._ring.advance(until)
            gradient, scouted = self._new_gradient(), self._ring.outcome()
            assert scouted.x is not None
            gradient.follow(scouted, self._instance.interior.enter(scouted.x))
            self._gradient = gradient
        return self._gradient.advance(until)

    def outcome(self) -> Outcome:
        if self._gradient is not None:
            outcome, presolved = self._gradient.outcome(), self._instance
            if (conflict := self._proof.conflict) is not None:
                return replace(outcome, certificate=Certificate(farkas=conflict), at_limit=False)
            if not presolved.feasibility and self.done and structure.wants_a_level(presolved):
                return with_level(presolved, outcome, self._plan.options.tol)
            return outcome
        outcome = self._ring.outcome()
        solved = outcome.certificate.converged and self._instance.feasibility
        return replace(outcome, at_limit=not solved, remark="")

    def state(self) -> State:
        state = nested("ring", self._ring.state())
        return state | (nested("gradient", self._gradient.state()) if self._gradient else {})

    def restore(self, state: State) -> None:
        self._ring.restore(unnested("ring", state))
        if later := unnested("gradient", state):
            self._gradient = self._new_gradient()
            self._gradient.restore(later)

    def _new_gradient(self) -> MultiStart:
        presolved, plan = self._instance, finer(self._instance, self._plan)
        proving = presolved.convex and not presolved.region.customs and plan.options.tol > 0
        return MultiStart(presolved, plan, self._starts, self._failing, proving=proving)

    def _failing(self, p: Point) -> bool:
        """Whether the gradient steps should end here, unfinished."""
        if not self._instance.feasibility:
            return self._relieved and not p.polishing and _is_slow(self._instance.region, p)
        if self._relieved and (most := gradient_steps(self._instance.n)) < math.inf:
            return p.iteration >= most
        return self._plan.options.tol > 0 and self._proof(p)


def _is_slow(region: FeasibleRegion, p: Point) -> bool:
    """Whether a descent on a sum creeps, or has so many rows binding that projections are dear."""
    k = p.iteration
    if p.second_order and k >= _CREEPING_IF_SMALL and region.n <= _SMALL:
        return True
    if k.bit_count() > 1 or region.rows < MANY_ACTIVE_ROWS:  # rows are counted at powers of two
        return k >= _CREEPING
    return len(region.b_eq) + active_rows(region, p.x).sum() >= MANY_ACTIVE_ROWS


def finer(presolved: PresolvedProblem, plan: Plan) -> Plan:
    if not structure.wants_a_level(presolved) or not presolved.region.boxed:
        return plan
    return replace(plan, options=replace(plan.options, tol=_FINER * plan.options.tol))


def with_level(presolved: PresolvedProblem, outcome: Outcome, tol: float) -> Outcome:
    x, certificate, unit = outcome.x, outcome.certificate, min(outcome.unit, 1.0)
    if x is None or not certificate.converged or within(outcome.fun, certificate.bound, tol, unit):
        return outcome
    level = outcome.fun - _BELOW * tol * max(abs(outcome.fun), unit)
    if (conflict := level_certificate(presolved, x, level)) is None:
        return outcome
    return replace(outcome, certificate=replace(certificate, bound=level, farkas=conflict))
