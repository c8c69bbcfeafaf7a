"""Minimising the largest component, until a level just below the best value is proved out of reach.

A single ratio is the case of one component. The level moves after each step (`dinkelbach`). If that
goes astray, *rounds* follow: the classical iteration, which is slower and surer. Each round solves
one convex problem afresh, at a fixed level just below the best value so far.

Of very many components, only a *working set* is lifted, as in constraint generation. At most n + 1
decide the optimum, and a level that some of them put out of reach is out of reach for all.
"""

from dataclasses import replace

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.certificates.common_zero import CollapseTest, certificate_at_common_zero
from distsum.core.types import Array
from distsum.interface.log import explain
from distsum.methods.interior import duals, settings
from distsum.methods.interior.base import Formulation
from distsum.methods.interior.dinkelbach import Level, LevelRows
from distsum.methods.interior.divergence import ray_if_far_out
from distsum.methods.interior.feasibility import Evaluator, in_region
from distsum.methods.interior.formulation import groups
from distsum.methods.interior.formulation.lifting import Lifting
from distsum.methods.interior.formulation.problem import Values
from distsum.methods.interior.initial_point import (
    initial_iterate,
    initial_primal,
    with_slacks,
    without_slacks,
)
from distsum.methods.interior.state import EMPTY, Goal, Phase, SolverState, Status
from distsum.methods.state import unless_empty
from distsum.prepare.presolved import PresolvedProblem

# A working set saves time from this many components for each variable, and in all.
_TALL, _MANY = 10, 2000
# It takes in at least this many at once: for each variable, and in all.
_BATCH_PER_VARIABLE, _LEAST_BATCH = 3, 100


class MinimaxFormulation(Formulation):
    """The epigraph form of a minimax, at a level that the state holds."""

    goal = Goal.MINIMAX

    def __init__(
        self,
        presolved: PresolvedProblem,
        evaluator: Evaluator,
        tol: float,
        seed: int,
        working_set: Array,
    ) -> None:
        self.working_set = working_set
        components = groups.components(presolved, unless_empty(working_set))
        lifting = Lifting(presolved, components, groups.constraints(presolved), minimax=True)
        super().__init__(presolved, evaluator, lifting, tol, seed)
        self._rows = LevelRows(lifting, components)
        self._known_bound = max(presolved.bound, self._rows.lowest)
        self._common_zero = self._common_zero_at_origin()
        self._collapse = CollapseTest(presolved, known=self._common_zero is not None)

    # What one iteration needs.

    def activate(self, level: Level | None) -> None:
        assert level is not None
        self._rows.activate(level)

    def target(self, state: SolverState) -> float:
        allowed = self._allowed_gap(state)
        if self._common_zero is not None and self._level_is_final(state):
            # The excess vanishes with x, so no fixed error is small beside it.
            allowed = min(allowed, state.iterate.complementarity)
        return settings.TARGET_ERROR * allowed

    def centring_weights(self, state: SolverState) -> Array | None:
        if not state.has_objective:
            return None
        return self._rows.centring_weights(state.iterate, _level(state))

    def assess(self, state: SolverState) -> SolverState:
        """Also keep the best feasible point, which need not be the last."""
        state = super().assess(state)
        w, assessment, best_value = state.iterate.w, state.assessment, state.dinkelbach.best_value
        if assessment.feasible and self._collapse.at(self.lifting.x(w)):
            # The ratio is 0/0 but for rounding. It goes on as a sum, from a point that suits that.
            can_go_on = best_value < (0 if self.evaluator.needs_numerator_sign else np.inf)
            state = state.with_assessment(feasible=False)
            return state.with_status(Status.STALLED) if can_go_on else state
        if assessment.feasible and assessment.found_feasible and assessment.fun < best_value:
            return state.with_dinkelbach(
                best_value=assessment.fun, best_x=w[: self.lifting.n].copy()
            )
        return state

    # The tests after each step.

    def check_level(self, state: SolverState) -> SolverState:
        """Test whether the multipliers prove a level within the tolerance of the best value."""
        iterate, level, allowed = state.iterate, _level(state), self._allowed_gap(state)
        if state.dinkelbach.best_value - self._known_bound <= settings.FINAL_LEVEL.most * allowed:
            return self._converged(state)
        # The proof is that the excess stays positive when the duality gap is taken off it.
        excess = state.values.objective - level.value
        enough, gap = excess / 2, iterate.complementarity
        if self._common_zero is not None:  # there the excess is 0, and the proof is not strict
            enough, gap = settings.TARGET_ERROR * allowed, (abs(excess) + gap) / settings.NEGLIGIBLE
        if not (self._level_is_final(state) and gap < enough):
            return state
        lifting, gain = self.lifting, self._rows.corner_multipliers(iterate, state.values, level)
        found = duals.duals_at_x(lifting, iterate._replace(y=iterate.y + gain), state.values)
        added = slice(lifting.form_variables.stop, None)  # on heads and the excess the gain cancels
        found.reduced_costs[added] -= self.problem.transposed_product(found.values, gain)[added]
        size = max(abs(level.value), settings.NEGLIGIBLE * state.assessment.unit)
        sizes = self._rows.gradient_sizes(level)
        gap = duals.duality_gap(lifting, iterate, found, size, convex=True, extra_terms=sizes)
        return self._converged(state) if gap <= enough else state

    def check_working_set(self, state: SolverState, *, ending: bool = False) -> SolverState:
        """Ask for a larger working set once its own error is small beside what it leaves out."""
        if not self.working_set.size:
            return state
        objective, assessment = state.values.objective, state.assessment
        error = max(state.iterate.error, self.target(state))
        left_out = min(assessment.fun - objective, abs(objective) + assessment.unit)
        far = self.lifting.x_norm(state.iterate.w) > state.divergence.far
        if not (ending or far or error < settings.WORKING_SET_ERROR * left_out):
            return state
        values = self.evaluator.components(self.lifting.x(state.iterate.w))
        larger = _enlarged(self.presolved, self.working_set, values)
        if len(larger) == len(self.working_set):
            return state
        return state.with_dinkelbach(next_working_set=larger).with_status(Status.OUTGROWN)

    def move_level(self, state: SolverState) -> SolverState:
        """Set the level below t by a share of sᵀz, and at least to where it is final."""
        if self._level_is_final(state):
            return state
        iterate, old, rows = state.iterate, _level(state), self._rows
        excess = state.values.objective - old.value
        if state.dinkelbach.rounds:  # the level is fixed, until its problem is roughly solved
            solved = iterate.error < settings.ROUND_TOLERANCE * max(-excess, self.target(state))
            return self.conclude(state, "the last round is solved") if solved else state
        if 0 < iterate.last_step.length < settings.SHORT_STEP and excess > 0:
            return state  # so that the iterates can centre themselves
        t = rows.epigraph_value(iterate, state.values, old)
        final = settings.FINAL_LEVEL.usual * self._allowed_gap(state)
        to_final = final + max(t - state.dinkelbach.best_value, 0.0)
        distance = max(settings.LEVEL_LEAD * iterate.complementarity, to_final)
        unit = settings.LEAST_VALUE * state.assessment.unit
        iterate, level = rows.moved(iterate, state.values, old, t, distance, unit)
        rows.activate(level)
        values = self.problem.evaluate(iterate.w, state.values.ratio_weights)
        iterate = iterate._replace(y=self.problem.with_defined_multipliers(values, iterate.y))
        return state._replace(iterate=iterate, values=values, level=level)

    def check_astray(self, state: SolverState) -> SolverState:
        """Turn to a round if the moves have made the error grow, or sᵀz has vanished in vain."""
        iterate, dinkelbach = state.iterate, state.dinkelbach
        if not dinkelbach.best_x.size:
            return state
        if iterate.error > settings.ASTRAY * state.progress.least_error and not dinkelbach.rounds:
            return self.conclude(state, "moving the level has made the error grow")
        if iterate.complementarity < settings.FINEST_TOLERANCE * self._allowed_gap(state):
            return self.conclude(state, "μ has vanished without a proof")
        return state

    # How a solve ends.

    def conclude(self, state: SolverState, reason: str) -> SolverState:
        """Go on with a larger working set or with a further round if possible, or else end."""
        if state.assessment.found_feasible:
            state = self.check_working_set(state, ending=True)
            if not state.is_running:
                return state
        dinkelbach = state.dinkelbach
        failed = dinkelbach.rounds > 0 and dinkelbach.best_value > _level(state).value
        failures = dinkelbach.failed_rounds + int(failed)
        if dinkelbach.best_x.size and failures < 2 and dinkelbach.rounds < settings.MAX_ROUNDS:
            explain("interior: round %d at a fixed level, since %s", dinkelbach.rounds + 1, reason)
            return self._next_round(state, failures)
        return super().conclude(state, reason)

    def check_pole(self, state: SolverState) -> SolverState:
        """Look for a pole of all the components: at a corner of the bounds, or else nearby."""
        if not state.dinkelbach.best_x.size:
            return state
        best = self._at_best_point(state)  # since the iterate itself may lie on the pole
        x, region = self.lifting.x(state.dinkelbach.best_x), self.lifting.region
        corner, near = x, settings.NEGLIGIBLE * self.lifting.scale
        for bound in (region.lb, region.ub):
            corner = np.where(np.abs(x - bound) < near, bound, corner)
        nearer, _ = self.evaluator.value(corner + (x - corner) / settings.POLE_TEST_GROWTH)
        plunges = nearer < state.dinkelbach.best_value / settings.NEGLIGIBLE < 0
        if plunges and self.evaluator.meets_constraints(corner):
            return best.with_divergence(pole=corner).with_status(Status.UNBOUNDED)
        found = self._with_pole_nearby(best)
        return state if found.is_running else found

    def certificate(self, state: SolverState) -> Certificate:
        level, iterate = _level(state), state.iterate
        gain = self._rows.corner_multipliers(iterate, state.values, level)
        iterate = iterate._replace(y=iterate.y + gain)
        found = duals.all_multipliers(
            self.presolved, self.lifting, iterate, state.values, level.exact
        )
        ray = unless_empty(state.divergence.ray)
        certificate = Certificate(True, self._known_bound, found.multipliers, found.kinks, ray)
        certificate = replace(certificate, weights=found.weights)
        if state.dinkelbach.best_value - self._known_bound <= self._allowed_gap(state):
            return certificate
        if self._common_zero is not None:
            found = certificate_at_common_zero(self.presolved, found, self._common_zero)
        return replace(certificate, bound=level.value, farkas=found)

    def _converged(self, state: SolverState) -> SolverState:
        ray, limit = ray_if_far_out(self, self._at_best_point(state))
        state = state.with_divergence(ray=ray if limit < state.dinkelbach.best_value else EMPTY)
        state = state.with_assessment(acceptable=True, certified_error=0.0)
        return state.with_status(Status.CONVERGED)

    def _allowed_gap(self, state: SolverState) -> float:
        """Return how far below the best value a bound may be, by the tolerance."""
        dinkelbach = state.dinkelbach
        value = dinkelbach.best_value if dinkelbach.best_x.size else state.values.objective
        return self.tol * max(abs(value), settings.LEAST_LEVEL * state.assessment.unit)

    def _level_is_final(self, state: SolverState) -> bool:
        """Return whether the level is so near the best value that its proof ends the solve."""
        allowed, shares = self._allowed_gap(state), settings.FINAL_LEVEL
        distance = state.dinkelbach.best_value - _level(state).value
        return shares.least * allowed <= distance <= shares.most * allowed

    def _common_zero_at_origin(self) -> Array | None:
        """Return the user's origin, if it is feasible and every ratio is 0/0 there.

        Every N − L·D is 0 at such a point, so no level can be proved out of reach strictly.
        """
        presolved, lifting, parts = self.presolved, self.lifting, self.presolved.block.parts
        x, region = -presolved.preparation.origin, presolved.region
        if self.reduce.any((x < region.lb) | (x > region.ub)):
            return None
        vanish = all(part.denominator is not None for part in parts) and not any(
            np.count_nonzero(term.values(x, presolved.callbacks))
            for part in parts
            for term in part.terms
        )
        if presolved.team.any(not vanish)[0] or not in_region(lifting, lifting.lifted(x)):
            return None
        return x if self.evaluator.meets_constraints(x) else None

    # Initial points.

    def state_at(self, w: Array, freedom: float, start: int, phase: Phase) -> SolverState:
        values = self._without_level(w, freedom, start, phase)
        level, w = self._rows.initial_level(values, freedom)
        state = self._state_at_level(w, level, freedom, start, phase)
        return self.move_level(state) if state.has_objective and state.is_running else state

    def with_objective(self, state: SolverState, phase: Phase) -> SolverState:
        w = without_slacks(self.lifting, state.iterate.w, 1.0)
        return self.state_at(w, 1.0, state.mode.start, phase)

    def _next_round(self, state: SolverState, failures: int) -> SolverState:
        """Start from the best point, or from the first guess if that is far out or has failed."""
        old, start, unit = state.dinkelbach, state.mode.start, state.assessment.unit
        x, freedom = self.lifting.x(old.best_x), settings.WARM_START
        far = self.lifting.x_norm(old.best_x) > state.divergence.far
        if far or failures:
            x, freedom = self.presolved.space.guess, 1.0
        w = initial_primal(self.lifting, self.kkt, x, freedom)
        values = self._without_level(w, freedom, start, Phase.REGULAR)
        best = values if far else self.problem.evaluate(self._best_w(state))
        distance = settings.FINAL_LEVEL.usual * self._allowed_gap(state)
        level, w = self._rows.fixed_level(values, best, old.best_value, distance, unit)
        new = self._state_at_level(w, level, freedom, start, Phase.REGULAR)
        new = new._replace(dinkelbach=old._replace(rounds=old.rounds + 1, failed_rounds=failures))
        new = new.with_assessment(unit=unit, found_feasible=True)
        kept = state.divergence
        return new.with_divergence(far=kept.far, pole_test_slope=kept.pole_test_slope)

    def _without_level(self, w: Array, freedom: float, start: int, phase: Phase) -> Values:
        self._rows.activate(self._rows.no_level())
        values = self.problem.evaluate(w, self.sampler.ratio_weights(start, phase))
        if not self.lifting.has_constraints:
            return values
        w = with_slacks(self.lifting, values, freedom, set_excess=False)
        return self.problem.evaluate(w, values.ratio_weights)

    def _state_at_level(
        self, w: Array, level: Level, freedom: float, start: int, phase: Phase
    ) -> SolverState:
        self._rows.activate(level)
        values = self.problem.evaluate(w, self.sampler.ratio_weights(start, phase))
        iterate = initial_iterate(self.lifting, values, freedom)
        if phase is Phase.REGULAR:
            iterate = self._rows.normalised(iterate, level)
        state = self._first_state(iterate, values, start, phase, level)
        unit = min(max(level.unit, settings.NEGLIGIBLE * self._rows.typical_change(level)), 1.0)
        return state.with_assessment(unit=unit).with_dinkelbach(working_set=self.working_set)

    def _best_w(self, state: SolverState) -> Array:
        w = self.lifting.lifted(self.lifting.x(state.dinkelbach.best_x))
        return without_slacks(self.lifting, w, 0.0)

    def _at_best_point(self, state: SolverState) -> SolverState:
        state = state._replace(iterate=state.iterate._replace(w=self._best_w(state)))
        return state.with_assessment(fun=state.dinkelbach.best_value)


# What follows each regular step, in this order.
TESTS = (
    MinimaxFormulation.check_level,
    MinimaxFormulation.check_working_set,
    MinimaxFormulation.move_level,
    MinimaxFormulation.check_astray,
)


def first_working_set(presolved: PresolvedProblem) -> Array:
    """Return evenly spaced numbers of components, or none if all of them are to be lifted."""
    m = presolved.m
    if not presolved.is_minimax or m < max(_TALL * (presolved.n + 1), _MANY):
        return EMPTY
    spaced = np.arange(count := _batch(presolved)) * (m - 1) // (count - 1)
    return np.union1d(spaced, presolved.problem._offsets[:-1])


def _enlarged(presolved: PresolvedProblem, working_set: Array, values: Array) -> Array:
    """Return the working set with some of the components that exceed all of it. Collective.

    `values` are those of this rank's components. The largest are often all alike, so as many again
    are taken from all over.
    """
    team, first = presolved.team, presolved.layout.first
    own = working_set[(working_set >= first) & (working_set < presolved.layout.end)] - first
    largest = max(team.allgather(float(np.max(values[own], initial=-np.inf))))
    values[own] = -np.inf
    above = np.flatnonzero((values > largest) | (values == np.inf))
    count = max(_batch(presolved), len(working_set) // 2) // 2
    worst = above[np.argsort(-values[above], kind="stable")[:count]]
    found = team.allgather((len(above), values[worst], first + worst))
    counts, sizes, numbers = zip(*found, strict=True)
    worst = np.concatenate(numbers)[np.argsort(-np.concatenate(sizes), kind="stable")[:count]]
    spaced = np.arange(count) * sum(counts) // count - sum(counts[: team.rank])
    spaced = first + above[spaced[(spaced >= 0) & (spaced < len(above))]]
    return np.union1d(working_set, np.concatenate([worst, *team.allgather(spaced)]))


def _batch(presolved: PresolvedProblem) -> int:
    return max(_BATCH_PER_VARIABLE * (presolved.n + 1), _LEAST_BATCH)


def _level(state: SolverState) -> Level:
    assert state.level is not None
    return state.level
