"""The descent of `auto`: the ring, and then gradient steps for as long as they do well."""

import logging
import math
from dataclasses import replace

from distsum._types import Array
from distsum.methods import structure
from distsum.methods.base import Method, Outcome, Plan, State, nested, unnested
from distsum.methods.evidence import Evidence
from distsum.methods.gradient import MultiStart, settings
from distsum.methods.gradient.infeasibility import EarlyProof
from distsum.methods.gradient.state import Point
from distsum.methods.incremental import Ring
from distsum.methods.starts import usual_starts
from distsum.methods.tangent_level import finer, with_level
from distsum.methods.working_set import WorkingSet, gradient_steps, suits_working_set
from distsum.prepared.instance import Instance
from distsum.prepared.optima import find_optima
from distsum.sets.region import Region

log = logging.getLogger("distsum")
_SCOUTING_CYCLES, _MOST_CYCLES = 2, 3000  # for a sum, and for feasibility
_CREEPING = 400  # gradient steps from one start, after which the interior method is likely quicker
# Newton steps on so few variables end sooner than this, unless they follow a corner of 0/0.
_CREEPING_IF_SMALL, _SMALL = 150, 30


def descent(instance: Instance, plan: Plan, *, relieved: bool) -> Method:
    """It is `relieved` if the interior method is yet to be tried."""
    if instance.m == 1 and instance.linear_ratios:
        log.info("auto: one linear ratio is a linear program")
        find_optima(instance, by_lp=True)
        method = MultiStart(instance, plan, plan.options.starts or 1)
        if instance.minimisers:
            method.lead_with(instance.inside(instance.minimisers[0]))
        return method
    if instance.feasibility and plan.options.tol > 0 and suits_working_set(instance):
        return WorkingSet(instance, plan, Stages(instance, plan, relieved=True))
    return Stages(instance, plan, relieved=relieved)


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

    def __init__(self, instance: Instance, plan: Plan, *, relieved: bool = False) -> None:
        self._instance, self._plan, self._relieved = instance, plan, relieved
        self._starts = plan.options.starts or usual_starts(instance)
        self._ring = Ring(instance, plan, scouting=True)
        limit = plan.options.max_iter
        self.limit = settings.ITERATIONS_A_START * self._starts if limit is None else limit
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
        solved = self._instance.feasibility and outcome.evidence.settled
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
        instance, plan = self._instance, finer(self._instance, self._plan)
        proving = instance.convex and not instance.region.customs and plan.options.tol > 0
        return MultiStart(instance, plan, self._starts, self._failing, proving=proving)

    def _failing(self, p: Point) -> bool:
        """Whether the gradient steps should end here, unfinished."""
        if not self._instance.feasibility:
            return self._relieved and not p.polishing and _is_slow(self._instance.region, p)
        if self._relieved and (most := gradient_steps(self._instance.n)) < math.inf:
            return p.iteration >= most
        return self._plan.options.tol > 0 and self._proof(p)


def _is_slow(region: Region, p: Point) -> bool:
    """Whether a descent on a sum creeps, or has so many rows binding that projections are dear."""
    k = p.iteration
    if p.second_order and k >= _CREEPING_IF_SMALL and region.n <= _SMALL:
        return True
    if k.bit_count() > 1 or region.rows < structure.CROWD:  # rows are counted at powers of two
        return k >= _CREEPING
    return len(region.b_eq) + structure.binding_rows(region, p.x).sum() >= structure.CROWD
