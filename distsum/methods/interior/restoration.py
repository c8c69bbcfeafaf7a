"""What is done when the iterates do not become feasible.

*Feasibility restoration* drops the objective and starts afresh from the initial guess. The same
Newton steps then head for the analytic centre of the constraints, or their multipliers grow along a
Farkas certificate. Unlike IPOPT's restoration phase, it discards the iterate, minimises no measure
of the violation, and is entered only before the first feasible point, never by the line search.

*Phase 1* minimises the largest violation of the nonlinear inequalities (Boyd and Vandenberghe 2004,
section 11.4). It ends at a feasible point, or at a positive minimum, which proves that there is
none. A feasibility problem is solved by phase 1 alone.
"""

from dataclasses import replace

from distsum.certificates.certificate import Certificate, FarkasCertificate
from distsum.certificates.empty_region import find_farkas_multipliers
from distsum.certificates.farkas import is_farkas_certificate, refined_farkas_multipliers
from distsum.certificates.infeasibility import refined_certificate
from distsum.core.types import Array
from distsum.methods.interior import duals, settings
from distsum.methods.interior.base import Formulation, announce
from distsum.methods.interior.feasibility import Evaluator, in_region
from distsum.methods.interior.formulation import groups
from distsum.methods.interior.formulation.lifting import Lifting
from distsum.methods.interior.state import Goal, Phase, SolverState, Status
from distsum.prepare.derived import nonlinear_feasibility
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.multipliers import EmptySet


def enter_if_stuck(formulation: Formulation, state: SolverState) -> SolverState:
    """Begin restoration, or call for phase 1, if the iterates are stuck outside X."""
    progress = state.progress
    stuck = progress.patience <= 0 or progress.stuck >= settings.RESTORATION_AFTER
    if not stuck or state.assessment.found_feasible or not state.has_objective:
        return state
    if formulation.lifting.has_constraints and not state.mode.switches:
        return state.with_status(Status.NEEDS_PHASE_1)
    reason = "the primal residual has stopped falling"
    return enter(formulation, state, settings.RESTORATION_FREEDOM, reason)


def enter(formulation: Formulation, state: SolverState, freedom: float, reason: str) -> SolverState:
    """Return the first state of a restoration, from the problem's own initial guess."""
    announce(Phase.RESTORATION, reason)
    guess = formulation.presolved.space.guess
    return formulation.restart(guess, freedom, state.mode.start, Phase.RESTORATION)


def leave_if_ready(formulation: Formulation, state: SolverState) -> SolverState:
    """Restore the objective: after APPROACH once c(w) is small, after RESTORATION once x ∈ X."""
    return formulation.with_objective_if_ready(state)


def from_point(formulation: Formulation, x: Array) -> SolverState:
    """Return the first state of a restoration that stays near x."""
    return formulation.restart(x, settings.WARM_START, 0, Phase.RESTORATION)


def detect_infeasibility(formulation: Formulation, state: SolverState) -> SolverState:
    """Count the steps that fail to halve the residual of X's rows, and test them for a proof.

    On an empty set the multipliers grow along a Farkas certificate, which ends the solve.
    """
    if state.assessment.found_feasible or state.assessment.feasible:
        return state
    lifting, iterate, progress = formulation.lifting, state.iterate, state.progress
    of_region = state.values.residual[: lifting.inequality_rows.start]
    residual, step = float(formulation.reduce.norm_inf(of_region)), iterate.last_step.length
    if residual <= progress.halved_residual / 2 or in_region(lifting, iterate.w):
        return state.with_progress(halved_residual=residual, stuck=0)
    # The first steps from a poor start are as short, but grow.
    jammed = step < settings.JAMMED_STEP and state.mode.steps > settings.PROOF_AFTER
    stuck = progress.stuck + (settings.JAMMED_COST if jammed else 1)
    multipliers = duals.farkas_multipliers(lifting, iterate, state.values)
    if is_farkas_certificate(lifting.region, multipliers):
        return state.with_status(Status.SUSPECTED_INFEASIBLE)
    if progress.stuck < settings.PROOF_AFTER <= stuck:
        with formulation.presolved.team.together():
            refined = refined_farkas_multipliers(lifting.region, lifting.scale, multipliers)
        if refined is not None:
            return state.with_status(Status.SUSPECTED_INFEASIBLE)
    return state.with_progress(stuck=stuck)


class InfeasibilityProver:
    """Ends the whole run, by raising EmptySet, when the rows and balls of X have no point."""

    def __init__(self, presolved: PresolvedProblem) -> None:
        self._presolved, self._asked = presolved, False

    def ask_library_if_stuck(self, state: SolverState) -> None:
        """Ask HiGHS or Clarabel for a certificate, once, if even restoration is stuck."""
        if self._asked or state.has_objective or state.progress.stuck < settings.PROOF_AFTER:
            return
        presolved = self._presolved
        with presolved.team.together():
            proof = find_farkas_multipliers(presolved.region, presolved.scale, presolved.callbacks)
        if is_farkas_certificate(presolved.region, proof):
            raise EmptySet(proof)
        self._asked = True

    def raise_if_linear(self, formulation: Formulation, state: SolverState) -> None:
        """Raise with the state's multipliers, unless nonlinear constraints may be at fault."""
        if not formulation.lifting.has_constraints:
            raise EmptySet(
                duals.farkas_multipliers(formulation.lifting, state.iterate, state.values)
            )


class Phase1Formulation(Formulation):
    """Minimising the largest violation (the excess) of a system, or of nonlinear constraints."""

    goal = Goal.PHASE_1

    def __init__(
        self, presolved: PresolvedProblem, evaluator: Evaluator, tol: float, seed: int
    ) -> None:
        gather = groups.components if presolved.feasibility else groups.constraints
        super().__init__(presolved, evaluator, Lifting(presolved, gather(presolved), []), tol, seed)

    def assess(self, state: SolverState) -> SolverState:
        """The constraints that are being minimised do not count toward `found_feasible`."""
        state = super().assess(state)
        if state.assessment.found_feasible or self.presolved.feasibility:
            return state
        return state.with_assessment(found_feasible=in_region(self.lifting, state.iterate.w))

    def with_objective_if_ready(self, state: SolverState) -> SolverState:
        if state.assessment.found_feasible and not self.presolved.feasibility:
            announce(Phase.REGULAR, "x meets the linear constraints")
            return self.with_objective(state, Phase.REGULAR)
        return super().with_objective_if_ready(state)

    def certificate(self, state: SolverState) -> Certificate:
        """Return the multipliers, refined to a Farkas certificate if they can be."""
        presolved = self.presolved
        rough = duals.all_multipliers(presolved, self.lifting, state.iterate, state.values)
        if presolved.feasibility:
            return Certificate(farkas=refined_certificate(presolved, rough) or rough)
        assert rough.multipliers.nonlinear is not None
        as_system = FarkasCertificate(rough.point, rough.multipliers.nonlinear, rough.multipliers)
        with presolved.team.together():
            found = refined_certificate(nonlinear_feasibility(presolved), as_system)
        if found is None:
            return Certificate(farkas=rough)
        multipliers = replace(found.multipliers, nonlinear=found.weights, kinks=found.kinks)
        return Certificate(farkas=replace(rough, point=found.point, multipliers=multipliers))
