"""A CVXPY problem as a `Problem`, and the answer put back into it."""

import contextlib
import logging
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.constraints.nonpos import Inequality
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution, failure_solution

from distsum.core.errors import InputError
from distsum.inputs.arrays import dense, describe, finite, whole
from distsum.inputs.names import LIFTED, Axis, Names
from distsum.interface.result import Result
from distsum.model.cvxpy import constraints
from distsum.model.cvxpy.assembly import Assembly
from distsum.model.cvxpy.objective import Components, components
from distsum.model.cvxpy.polyhedron import LinearConstraints
from distsum.model.cvxpy.program import Constraint, Program
from distsum.model.cvxpy.ratios import Ratios
from distsum.model.cvxpy.signs import SignProver
from distsum.model.evaluation import point
from distsum.model.group import Group
from distsum.model.problem import Problem

log = logging.getLogger("distsum")
_AGREEMENT = 1e-5  # between the objective with its lifted variables and without
# CVXPY has no word for a point that is not proved best. Any other status is a limit reached.
_STATUSES = {
    "optimal": cp.OPTIMAL,
    "feasible": cp.OPTIMAL,
    "stationary": cp.OPTIMAL_INACCURATE,
    "not_attained": cp.OPTIMAL_INACCURATE,
    "infeasible": cp.INFEASIBLE,
    "unbounded": cp.UNBOUNDED,
    "stalled": cp.SOLVER_ERROR,
}


class Translation:
    def __init__(self, stated: Any) -> None:
        self._stated = stated
        if not stated.variables():
            raise InputError("the CVXPY problem has no variables")
        self._goal = goal = 1.0 if isinstance(stated.objective, cp.Minimize) else -1.0
        self._program = program = Program(stated.variables())
        self._ratios: list[tuple[Ratios, Any]] = []  # by group: the rows that it has of them
        with np.errstate(all="ignore"):
            objective = program.canonicaliser.read(stated.objective.expr)
            waiting = constraints.add_convex(program, stated.constraints)
            program.add_implied()
            signs, self._with_ratios = SignProver(program), {rows.origin for rows in waiting}
            for rows in waiting:
                constraints.add_ratios(program, signs, rows, stated.constraints[rows.origin])
            found = components(program, SignProver(program) if waiting else signs, objective, goal)
            program.add_implied()
            self.problem = self._assembled(found)

    def start(self, x0: Any) -> Any:
        """x0 may be values by variable, or leave out the lifted variables; those start at 0."""
        variables, x = self._program.variables, np.zeros(self.problem.n)
        if not isinstance(x0, Mapping):
            if x0 is None or (given := dense(whole("x0", x0))).size != variables.count:
                return x0
            if len(variables.own) > 1 or max(given.shape, default=1) == given.size:
                own = Axis([Names.of("the variables", variables.names(variables.count))])
                x[: variables.count] = point("x0", x0, variables.count, own)
                return x
            x0 = {variables.own[0]: given}
        for variable, given in x0.items():
            if isinstance(variable, str):
                named = [own for own in variables.own if own.name() == variable]
                variable = named[0] if len(named) == 1 else variable
            if not any(variable is own for own in variables.own):
                raise InputError(f"x0 has a value for {variable!s:.40}, which is no variable here")
            value = finite(name := f"x0 of {variable}", dense(whole(name, given)))
            if value.ndim and value.shape != variable.shape:
                raise InputError(f"{name} has {describe(value.shape)}, not {variable.shape}")
            variables.put(variable, np.broadcast_to(value, variable.shape), x)
        return x

    @contextlib.contextmanager
    def naming(self) -> Iterator[None]:
        """Put the subexpression in place of a component's number, in a refusal."""

        def name(match: re.Match[str]) -> str:
            if (k := int(match[1])) >= len(self._ratios):
                return "the objective"
            ratios, rows = self._ratios[k]
            return ratios.name(self._program.slots, rows[int(match[2] or 0)])

        try:
            yield
        except InputError as error:
            named = re.sub(r"^components\[(\d+)\](?:, row (\d+))?(?=:)", name, str(error))
            if named == str(error):
                raise
            raise InputError(named) from None

    def put_back(self, result: Result) -> None:
        """Set the variables' values, and the problem's value and status."""
        stated, variables = self._stated, self._program.variables
        status = _STATUSES.get(result.status, cp.USER_LIMIT)
        for constraint in stated.constraints:
            for dual in constraint.dual_variables:
                dual.save_value(None)
        if status in (cp.INFEASIBLE, cp.UNBOUNDED) or result.x is None:
            solution = failure_solution(cp.UNBOUNDED if status == cp.UNBOUNDED else cp.INFEASIBLE)
            solution.opt_val = self._goal * solution.opt_val if status == solution.status else None
        else:
            values = {one.id: variables.value(one, result.x) for one in variables.own}
            for one in variables.own:
                if one.attributes["diag"] and one.ndim == 2:
                    values[one.id] = scipy.sparse.diags_array(values[one.id].diagonal())
            solution = Solution(cp.OPTIMAL, result.fun, values, self._duals(result), {})
        with np.errstate(all="ignore"):
            stated.unpack(solution)
        if solution.primal_vars and np.isnan(stated.value):  # x is a rounding past a domain's edge
            stated._value = result.fun
        if status == cp.OPTIMAL and not _agree(stated.value, result):
            log.warning("warning: CVXPY evaluates the objective as %s at x", stated.value)
            status = cp.OPTIMAL_INACCURATE
        stated._status = solution.status = status  # `unpack` takes only some of them
        extra: Any = result
        stated._solver_stats = SolverStats(
            "distsum", result.seconds, None, result.iterations, extra
        )

    def _duals(self, result: Result) -> dict[int, Any]:
        """In CVXPY's convention, of the equalities and inequalities that have no ratio."""
        if (multipliers := result.multipliers) is None:
            return {}
        rises, duals = self._linear.shadow_prices(multipliers), {}
        rises[self._curved] = (
            np.append(multipliers["ball"], multipliers["inequalities"]) * self._rate
        )
        ends = np.cumsum([rows.linear.m for rows in self._program.rows], dtype=int)
        for rows, own in zip(self._program.rows, np.split(rises, ends), strict=False):
            if rows.origin is not None and rows.origin not in self._with_ratios:
                constraint = self._stated.constraints[rows.origin]
                duals[constraint.id] = 0.0 - self._goal * own.reshape(constraint.shape, order="F")
        return duals

    def _assembled(self, found: Components) -> Problem:
        program, groups = self._program, []
        assembly = Assembly(program)
        for ratios in found.ratios:
            shared = ratios.denominator.m < ratios.numerator.m
            for rows in assembly.batches(ratios.numerator, *[ratios.denominator] * (not shared)):
                numerator = assembly.term(ratios.numerator[rows])
                group = numerator / assembly.term(
                    ratios.denominator if shared else ratios.denominator[rows]
                )
                weight = None if (ratios.weight[rows] == 1).all() else ratios.weight[rows]
                outside = {"_apply": ratios.node.apply, "_exponent": ratios.node.exponent}
                groups.append(replace(group, **outside, _weight=weight))
                self._ratios.append((ratios, rows))
        if found.others.m:
            groups += [assembly.term(found.others[rows]) for rows in assembly.batches(found.others)]
        sense, labels = found.sense, [x for rows in program.rows for x in self._labels(rows)]
        sizes = [rows.linear.m for rows in program.rows]
        lower = np.repeat([self._is_lower(rows) for rows in program.rows], sizes).astype(bool)
        curved, self._curved, self._rate = assembly.inequalities(program.rows, labels, lower)
        constant = not found.ratios and not found.others.A.nnz and not found.others.b.any()
        if constant and curved and isinstance(curved[0], Group):
            sense, groups, curved = "feasible", curved, []
        self._linear = LinearConstraints(program.slots, program.rows, assembly.columns)
        linear = self._linear.polyhedron(labels, lower)
        return Problem(sense, groups, [linear, *curved], None, program.variables.names(assembly.n))

    def _is_lower(self, rows: Constraint) -> bool:
        """CVXPY keeps `expression >= number` as `number <= expression`."""
        constraint = None if rows.origin is None else self._stated.constraints[rows.origin]
        return isinstance(constraint, Inequality) and constraint.args[0].is_constant()

    def _labels(self, rows: Constraint) -> list[str]:
        if rows.origin is None or rows.entries is None:
            return [LIFTED] * rows.linear.m
        constraint = self._stated.constraints[rows.origin]
        name = constraint.label or f"constraints[{rows.origin}]"
        return [f"{name}[{i}]" if constraint.size > 1 else name for i in rows.entries.tolist()]


def _agree(value: float, result: Result) -> bool:
    allowed = max(_AGREEMENT, 10 * (result.gap or 0.0)) * max(abs(result.fun), 1.0)
    return bool(abs(value - result.fun) <= allowed)
