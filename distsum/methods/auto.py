"""The default, whose choices depend on the problem alone: not on the clock, nor on the ranks."""

import logging
import math
from dataclasses import replace

from distsum._types import Array
from distsum.methods import structure
from distsum.methods.base import Method, Outcome, Plan, State, nested, unnested
from distsum.methods.evidence import Evidence
from distsum.methods.gradient.infeasibility import EarlyProof
from distsum.methods.gradient.multistart import ITERATIONS_A_START, MultiStart
from distsum.methods.gradient.state import Point
from distsum.methods.incremental import Ring
from distsum.methods.tangent_level import finer, with_level
from distsum.methods.working_set import WorkingSet, gradient_steps, suits_working_set
from distsum.prepared.instance import Instance
from distsum.prepared.optima import find_optima

log = logging.getLogger("distsum")
DESCENT = "descent"  # the ring, and then gradient steps
_SCOUTING_CYCLES, _MOST_CYCLES = 2, 3000  # for a sum, and for feasibility
SIMPLEX, CONIC = "simplex", "conic"
_CREEPING = 400  # gradient steps from one start, after which the interior method is likely quicker
# Newton steps on so few variables end sooner than this, unless they follow a corner of 0/0.
_CREEPING_IF_SMALL, _SMALL = 150, 30
_LARGE = 2500  # variables, from which a second start is no longer cheap for the interior method


def auto_order(instance: Instance) -> list[str]:
    """The methods to try: each takes over if the audit rejects the answer of the one before."""
    if structure.needs_interior(instance):
        return ["interior"]
    if not instance.differentiable:
        log.info("auto: a Custom term has no gradient=, so the run stays with the ring")
        return ["ring"]
    if instance.feasibility or not structure.interior_takes(instance):
        return [DESCENT]
    linear = structure.is_linear_program(instance)
    if linear and not instance.region.rows:
        return [DESCENT]
    crowded = len(instance.region.b_eq) >= structure.CROWD
    order, local = [DESCENT, "interior"], instance.kinked and structure.kinks_are_local(instance)
    if local or structure.suits_interior(instance):
        order = ["interior"] if crowded else ["interior", DESCENT]
    elif not structure.interior_is_affordable(instance):
        order = [DESCENT]
    if local and structure.suits_conic(instance):
        return [CONIC, *order]
    return [SIMPLEX] * (linear and structure.suits_simplex(instance.region)) + order


def descent(instance: Instance, plan: Plan) -> Method:
    if instance.m == 1 and instance.linear_ratios:
        log.info("auto: one linear ratio is a linear program")
        find_optima(instance, by_lp=True)
        method = MultiStart(instance, plan, plan.options.starts or 1)
        if instance.minimisers:
            method.lead_with(instance.inside(instance.minimisers[0]))
        return method
    if instance.feasibility and plan.options.tol > 0 and suits_working_set(instance):
        return WorkingSet(instance, plan, Stages(instance, plan, relieved=True))
    return Stages(instance, plan)


def usual_starts(instance: Instance, *, interior: bool = False) -> int:
    """Several starts where they are cheap and could end in different places."""
    if instance.unimodal or instance.feasibility or instance.by_worst:
        return 1
    if interior and (instance.n > _LARGE or structure.wants_a_level(instance)):
        return 1
    size = (instance.block.entries + instance.region.entries) * (20 if instance.block.custom else 1)
    return 24 if size <= 10_000 and instance.n <= 100 else 4 if size <= 50_000 else 1


class RingOnly(Ring):
    def outcome(self) -> Outcome:
        outcome = super().outcome()
        outcome.remark += " A Custom term has no gradient=, so auto stayed with the ring."
        return outcome


class Stages:
    """For a sum, two cycles lead the first start; the others skip the ring, which would pull them
    all to one place. For feasibility, the ring goes on for as long as it converges briskly."""

    def __init__(self, instance: Instance, plan: Plan, *, relieved: bool = False) -> None:
        self._instance, self._plan, self._relieved = instance, plan, relieved
        self._starts = plan.options.starts or usual_starts(instance)
        self._ring = Ring(instance, plan, scouting=True)
        limit = plan.options.max_iter
        self.limit = ITERATIONS_A_START * self._starts if limit is None else limit
        self._ring.limit = min(
            self.limit, _MOST_CYCLES if instance.feasibility else _SCOUTING_CYCLES
        )
        self._gradient: MultiStart | None = None
        self._proof = EarlyProof(instance)

    @property
    def done(self) -> bool:
        if self._gradient is not None:
            return self._gradient.done
        if not self._ring.done:
            return False
        outcome = self._ring.outcome()
        return (
            self._instance.feasibility and outcome.evidence.settled
        ) or outcome.iterations >= self.limit

    def advance(self, until: float) -> Array:
        if self._gradient is None:
            if not self._ring.done:
                return self._ring.advance(until)
            instance, scouted = self._instance, self._ring.outcome()
            assert scouted.x is not None
            self._gradient = self._new_gradient()
            self._gradient.follow(scouted, instance.interior.enter(scouted.x))
        return self._gradient.advance(until)

    def outcome(self) -> Outcome:
        if self._gradient is not None:
            outcome, instance = self._gradient.outcome(), self._instance
            if (conflict := self._proof.conflict) is not None:
                return replace(outcome, evidence=Evidence(conflict=conflict), at_limit=False)
            if not instance.feasibility and self.done and structure.wants_a_level(instance):
                return with_level(instance, outcome, self._plan.options.tol)
            return outcome
        outcome = self._ring.outcome()
        solved = outcome.evidence.settled and self._instance.feasibility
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
        relieved = self._instance.feasibility or "interior" in auto_order(self._instance)[1:]
        plan = finer(self._instance, self._plan)
        return MultiStart(self._instance, plan, self._starts, self._failing if relieved else None)

    def _failing(self, p: Point) -> bool:
        region, k = self._instance.region, p.iteration
        if self._instance.feasibility:
            most = gradient_steps(self._instance.n) if self._relieved else math.inf
            return k >= most or (most == math.inf and self._plan.options.tol > 0 and self._proof(p))
        if p.second_order and k >= _CREEPING_IF_SMALL and region.n <= _SMALL:
            return True
        if k & (k - 1) or len(region.b_ub) + len(region.b_eq) < structure.CROWD:
            return k >= _CREEPING
        return len(region.b_eq) + structure.binding_rows(region, p.x).sum() >= structure.CROWD
