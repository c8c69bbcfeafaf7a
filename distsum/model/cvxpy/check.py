"""Judging a claim by the user's model: CVXPY's own values, and the exactness of the reductions.

The solver's audit sees only the reformulated problem. This module sees only the original one, and
the list of inexact reductions.
"""

from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy import constraints as kinds
from cvxpy.atoms.elementwise.power import Power

from distsum.core.tolerances import EPSILON, NONLINEAR_FEASIBILITY
from distsum.core.types import Array
from distsum.interface.result import STATUSES
from distsum.model.cvxpy import cones
from distsum.model.cvxpy.conic import ConicModel
from distsum.model.cvxpy.evaluation import Evaluation
from distsum.model.cvxpy.graph import nonnegative_arguments, text
from distsum.model.cvxpy.linear import Linear
from distsum.model.cvxpy.objective import Components
from distsum.model.cvxpy.program import Program
from distsum.model.cvxpy.reductions import Effect, Reduction

# One constraint of the user's is a chain of rows, each of which the audit lets miss by its own
# tolerance. This is relative to the constraint's terms, or absolute if those are below 1.
_FEASIBILITY = 5 * NONLINEAR_FEASIBILITY
# The objective with its epigraph variables may differ from that without them by this many times the
# solver's tolerance, and always by the second number, both relative to max(|value|, 1).
_GAPS, _AGREEMENT = 10.0, 1e-5
# The steps by which x may be moved into the domain, relative to max(‖x‖∞, 1).
_STEPS = np.geomspace(EPSILON, _FEASIBILITY, 17)
_UNSAFE_FOR_INFEASIBLE = (Effect.REDUNDANT, Effect.RESTRICTION, Effect.APPROXIMATION)


class CvxpyCheck:
    """The `ModelCheck` of a cvxpy.Problem. Its methods are local and deterministic.

    Args:
        stated: The cvxpy.Problem.
        expressions: All its subexpressions.
        program: Its finished reformulation.
        objective: The components of the reformulated objective.
        box: The bounds on x.
    """

    def __init__(
        self,
        stated: Any,
        expressions: list[Any],
        program: Program,
        objective: Components,
        box: tuple[Array, Array],
    ) -> None:
        self._objective, self._program, self._components = stated.objective.expr, program, objective
        self._constraints = [*stated.constraints, *program.attributes]
        self._with_domains = [e for e in expressions if e.args and nonnegative_arguments(e)]
        self._goal = 1.0 if isinstance(stated.objective, cp.Minimize) else -1.0
        self._box, self._count = box, program.variables.count
        self.assumption = program.assumption
        self._last: tuple[bytes, Evaluation] | None = None

    def dispute(self, x: Array | None, fun: float, status: str, tol: float) -> str | None:
        """Return why the user's model does not confirm this claim, or None if it does."""
        with np.errstate(all="ignore"):
            if status == "infeasible":
                return self._infeasibility_dispute
            if status == "unbounded":
                return self._unboundedness_dispute or self._empty_domain(x)
            if STATUSES[status][1] != 0:
                return None
            if x is None:
                return "there is no point at which to evaluate the CVXPY problem"
            at = self.evaluation(self.into_domain(x))
            tolerance = max(_FEASIBILITY, tol) if status == "feasible" else _FEASIBILITY
            fault = self._undefined(at) or self._violated(at, tolerance)
            if fault is not None or status == "feasible":
                return fault
            return self._disagreement(at, fun, status, tol)

    def into_domain(self, x: Array) -> Array:
        """Return x, or a point beside it if rounding has left x outside the model's domain.

        The solver works on closed sets and meets their rows only to rounding, so it may end at
        √(−1e-17), at 0·log 0, or at a ratio 0/0 that has no value. The feasible set is convex, so
        every point between x and one in its relative interior is inside. The nearest at which the
        model holds is taken, within the feasibility tolerance.
        """
        with np.errstate(all="ignore"):
            if not np.isfinite(x).all() or self._holds(x, relative=not self._has_ratio_constraints):
                return x
            if (inside := self._interior_point) is None:
                return x
            own, auxiliary = x[: self._count], x[self._count :]
            direction = inside - own
            reach = max(np.abs(own).max(), 1.0) / np.abs(direction).max()
            steps = np.minimum(_STEPS * reach, 1.0)
            points = [np.append(own + step * direction, auxiliary) for step in steps]
            for relative in (False, True):
                for point in [x, *points]:
                    if self._holds(point, relative):
                        return point
            return x

    def evaluation(self, x: Array) -> Evaluation:
        """Return CVXPY's values at x."""
        key = x[: self._count].tobytes()
        if self._last is None or self._last[0] != key:
            constants = self._program.canonicaliser.constants
            self._last = key, Evaluation(self._program.variables.values(x), constants)
        return self._last[1]

    @cached_property
    def _has_ratio_constraints(self) -> bool:
        cleared = (Reduction.CLEARED_DENOMINATOR, Reduction.ASSUMED_SIGN)
        return any(rows.reduction in cleared for rows in self._program.rows)

    @cached_property
    def _interior_point(self) -> Array | None:
        """A point in the relative interior, where an interior-point method without a cost ends."""
        point = ConicModel(self._program).minimise(0).point
        lb, ub = (bounds[: self._count] for bounds in self._box)
        return None if point is None else np.clip(point[: self._count], lb, ub)

    def _holds(self, x: Array, relative: bool) -> bool:
        at = self.evaluation(x)
        return not self._undefined(at) and not self._violated(at, _FEASIBILITY, relative)

    def _undefined(self, at: Evaluation) -> str | None:
        """Return which subexpression is outside its domain, if one is."""
        at.value(self._objective)
        for constraint in self._constraints:
            for argument in constraint.args:
                at.value(argument)
        if at.undefined is not None:
            return f"CVXPY finds no finite value for {text(at.undefined)} at x"
        for atom in self._with_domains:
            has_pole = isinstance(atom, cp.quad_over_lin) or (
                isinstance(atom, Power) and atom.p.value < 0
            )
            for k in nonnegative_arguments(atom):
                below = -at.array(atom.args[k])
                if (below > 0).any() and (
                    has_pole or (below > _allowance(at, atom.args[k], _FEASIBILITY)).any()
                ):
                    return f"x is outside the domain of {text(atom)}"
        return None

    def _violated(self, at: Evaluation, tolerance: float, relative: bool = True) -> str | None:
        """Return which constraint is violated, if one is. Its terms are sized only if need be."""
        for constraint in self._constraints:
            if _meets(at, constraint, lambda _: tolerance):
                continue
            if relative and _meets(at, constraint, lambda e: _allowance(at, e, tolerance)):
                continue
            return f"by CVXPY's values, x violates the constraint {text(constraint)}"
        return None

    def _disagreement(self, at: Evaluation, fun: float, status: str, tol: float) -> str | None:
        value = at.array(self._objective).item()
        difference = abs(value - fun)
        if status == "iteration_limit":  # epigraph variables need not have reached their nodes
            difference = self._goal * (value - fun)
        if difference <= max(_AGREEMENT, _GAPS * tol) * max(abs(fun), 1.0):
            return None
        if difference <= _FEASIBILITY * at.magnitude(self._objective).item():
            return None
        return f"CVXPY evaluates the objective as {value:.10g} at x, not {fun:.10g}"

    @cached_property
    def _infeasibility_dispute(self) -> str | None:
        """The claim stands if the exactly reformulated constraints alone have no point."""
        program = self._program
        used = {rows.reduction for rows in program.rows if rows.linear.m} | set(program.inexact)
        unsafe = [one for one in Reduction if one in used and one.effect in _UNSAFE_FOR_INFEASIBLE]
        if not unsafe and self.assumption is None:
            return None
        # The semidefinite part of a `quad_form` may be in any curved row.
        model = ConicModel(program, without=unsafe, affine=Reduction.DEFINITE_PART in unsafe)
        if model.minimise(0).value == np.inf:
            return None
        if self.assumption is not None:
            return f"no feasible point was found, but not all were searched. {self.assumption[:-1]}"
        return f"the proof of infeasibility rests on {self._described(unsafe[-1])}"

    @cached_property
    def _unboundedness_dispute(self) -> str | None:
        """The claim stands on exact reductions, and on restrictions too."""
        for reduction in self._program.inexact:
            if reduction is not Reduction.LOG_QUADRATURE or not self._is_unbounded_in_true_cones():
                return f"the unbounded ray rests on {self._described(reduction)}"
        return None

    def _empty_domain(self, x: Array | None) -> str | None:
        """Return why a ray is outside the domain: an argument or denominator is pinned to 0."""
        if x is None or (fault := self._undefined(self.evaluation(x))) is None:
            return None
        inside = self._interior_point
        return fault if inside is None or self._undefined(self.evaluation(inside)) else None

    def _is_unbounded_in_true_cones(self) -> bool:
        """Return whether a convex objective is unbounded where the logarithms are accurate.

        Without that limit the conic solver would take a distant optimum, such as e³⁰, for a ray.
        """
        program, others = self._program, self._components.others * self._goal
        if self._components.ratios or not (program.slots.curvatures(others) >= 0).all():
            return False
        model, limits = ConicModel(program), []
        for _, y, z in program.exponential_cones:
            both = Linear.stacked([y - z * cones.ACCURATE_RANGE, z - y * cones.ACCURATE_RANGE])
            limits.append(model.expression(both) <= 0)
        join = cp.sum if self._components.sense in ("min", "max") else cp.max
        return model.minimise(join(model.expression(others)), *limits).value == -np.inf

    def _described(self, reduction: Reduction) -> str:
        source = self._program.inexact.get(reduction)
        return reduction.words if source is None else f"{reduction.words} of {text(source)}"


def _allowance(at: Evaluation, expression: Any, tolerance: float) -> Array:
    return tolerance * np.maximum(at.magnitude(expression), 1.0)


def _meets(at: Evaluation, constraint: Any, allowance: Any) -> bool:
    """Return whether a constraint holds once each expression e in it may move by `allowance(e)`."""
    if isinstance(constraint, kinds.NonNeg):
        return bool(np.all(-at.array(constraint.expr) <= allowance(constraint.expr)))
    if isinstance(constraint, kinds.Inequality | kinds.NonPos):
        return bool(np.all(at.array(constraint.expr) <= allowance(constraint.expr)))
    if isinstance(constraint, kinds.Equality | kinds.Zero):
        return bool(np.all(np.abs(at.array(constraint.expr)) <= allowance(constraint.expr)))
    # CVXPY measures a cone's residual by solving a projection problem; these are its definitions.
    values = [np.ravel(at.array(one), "F") for one in constraint.args]
    slacks = [np.ravel(np.broadcast_to(allowance(one), one.shape), "F") for one in constraint.args]
    raised = [value + slack for value, slack in zip(values, slacks, strict=True)]
    smallest = np.maximum(np.abs(values[-1]) - slacks[-1], 0.0)
    if not len(smallest):
        return True
    if isinstance(constraint, kinds.SOC):
        table = cones.columns(constraint.args[1], constraint.axis)
        return bool(np.all(np.linalg.norm(smallest[table], axis=1) <= raised[0]))
    if isinstance(constraint, kinds.ExpCone):
        x, z = values[0] - slacks[0], raised[2]
        ys = np.array([raised[1], np.maximum(values[1] - slacks[1], EPSILON * slacks[1])])
        return bool(np.all((raised[1] > 0) & (x <= ys * np.log(z / ys)).any(axis=0)))
    table, exponents = cones.power_cone_layout(
        constraint, np.ravel(at.array(constraint.alpha), "F")
    )
    return bool(np.all((np.concatenate(raised[:-1])[table] ** exponents).prod(axis=1) >= smallest))
