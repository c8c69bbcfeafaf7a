"""The translation of a cvxpy.Problem into a `Problem`, and of the answer back into it."""

import contextlib
import logging
import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.atoms.elementwise.power import Power
from cvxpy.constraints.nonpos import Inequality
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from distsum.core.errors import DistsumError, InputError
from distsum.core.types import Array
from distsum.inputs.arrays import dense, describe, finite, whole
from distsum.inputs.names import LIFTED, Axis, Names
from distsum.interface.result import STATUSES, Result
from distsum.model.cvxpy import constraints
from distsum.model.cvxpy.assembly import Assembly
from distsum.model.cvxpy.canonicalisation import subexpressions_of, variables_of
from distsum.model.cvxpy.check import CvxpyCheck
from distsum.model.cvxpy.objective import Components, components
from distsum.model.cvxpy.polyhedron import LinearConstraints, by_row
from distsum.model.cvxpy.program import Constraint, Program
from distsum.model.cvxpy.ratios import Ratios
from distsum.model.cvxpy.reductions import Effect
from distsum.model.evaluation import point
from distsum.model.group import Group
from distsum.model.problem import Problem

log = logging.getLogger("distsum")
_NEGLIGIBLE_PRICE = 1e-6  # of the largest: less is what an inactive row keeps from a barrier method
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
    """A cvxpy.Problem, read with the values that its parameters have now.

    Reading raises InputError for anything that it cannot take, and Stopped if the run must stop.

    Attributes:
        problem: The reformulated problem, whose `_check` judges claims by the original.
    """

    def __init__(self, stated: Any) -> None:
        self._stated, self._constraints = stated, stated.constraints
        self._goal = 1.0 if isinstance(stated.objective, cp.Minimize) else -1.0
        self._ratios: list[tuple[Ratios, Array]] = []  # by group, with the rows that it takes
        with np.errstate(all="ignore"), _as_input_errors():
            self.problem = self._translated()
        if (assumption := self._program.assumption) is not None:
            log.warning("warning: a denominator may change sign. %s", assumption)

    def _translated(self) -> Problem:
        stated = self._stated
        expressions = subexpressions_of(stated)
        self._program = program = Program(variables_of(expressions))
        if not program.variables.count:
            raise InputError("the CVXPY problem has no variables")
        objective = program.canonicaliser.read(stated.objective.expr)
        for e in expressions:
            if isinstance(e, Power) and e.is_constant() and not e.args[0].is_constant():
                program.canonicaliser.read(e.args[0])  # f⁰ is constant, but f has a domain
        waiting = constraints.add_convex(program, self._constraints)
        self._with_ratios = {rows.origin for rows in waiting}
        program.add_implied()
        signs = constraints.add_ratios(program, waiting, self._constraints)
        found = components(program, signs, objective, self._goal)
        program.add_curved_domains(signs.plainly_nonnegative)
        problem = self._assembled(found)
        self._check = CvxpyCheck(stated, expressions, program, found, self._linear.box)
        problem._check = self._check
        return problem

    def start(self, x0: Any) -> Any:
        """Return x0 as a start for `problem`.

        x0 may be values by variable or name, or omit the auxiliary variables, which start at 0.
        """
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
        """Quote the user's subexpression in place of a component's number, in any refusal."""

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
        """Give the cvxpy.Problem its status and value, and its variables and constraints theirs.

        This is `Problem.unpack`, which takes only some statuses and recurses through the objective.
        """
        stated, variables = self._stated, self._program.variables
        status = _STATUSES.get(result.status, cp.USER_LIMIT)
        values: dict[int, Any] = {}
        duals: dict[int, Any] = {}
        value = {cp.INFEASIBLE: self._goal * np.inf, cp.UNBOUNDED: -self._goal * np.inf}.get(status)
        if value is None and (x := result.x) is not None:
            if STATUSES[result.status][1] == 0:
                x = self._check.into_domain(x)
            values, duals = variables.values(x), self._duals(result)
            value = self._check.evaluation(x).array(stated.objective.expr).item()
        for variable in variables.own:
            if values and variable.attributes["diag"] and variable.ndim == 2:
                values[variable.id] = scipy.sparse.diags_array(values[variable.id].diagonal())
            variable.save_value(values.get(variable.id))
        for constraint in self._constraints:
            for dual in constraint.dual_variables:
                dual.save_value(None)
            if constraint.id in duals:
                constraint.save_dual_value(duals[constraint.id])
        stated._status, stated._value = status, value
        stated._solution = Solution(status, value, values, duals, {})
        extra: Any = result
        stated._solver_stats = SolverStats(
            "distsum", result.seconds, None, result.iterations, extra
        )

    def _duals(self, result: Result) -> dict[int, Any]:
        """Return the dual values of the constraints without ratios or cones, by constraint id.

        They have CVXPY's signs. There are none if a row that follows from the user's constraints
        has a multiplier, since that belongs to them, and it is not known to which.
        """
        if (multipliers := result.multipliers) is None:
            return {}
        every, prices = self._program.rows, self._linear.shadow_prices(multipliers)
        curved = np.append(multipliers["ball"], multipliers["inequalities"])
        prices[self._curved] = curved * self._rate
        redundant = by_row(every, [rows.reduction.effect is Effect.REDUNDANT for rows in every])
        if (np.abs(prices[redundant]) > _NEGLIGIBLE_PRICE * np.abs(prices).max(initial=0)).any():
            return {}
        duals: dict[int, Any] = {}
        ends = np.cumsum([rows.linear.m for rows in every], dtype=int)
        for rows, own in zip(every, np.split(prices, ends), strict=False):
            if rows.origin is not None and rows.origin not in self._with_ratios:
                constraint = self._constraints[rows.origin]
                if rows.entries is not None and np.array_equal(
                    rows.entries, np.arange(constraint.size)
                ):
                    # A constraint that is listed twice has the sum of its two multipliers.
                    dual = self._goal * own.reshape(constraint.shape, order="F")
                    duals[constraint.id] = duals.get(constraint.id, 0.0) - dual
        return duals

    def _assembled(self, found: Components) -> Problem:
        program, assembly = self._program, Assembly(self._program)
        groups = [group for ratios in found.ratios for group in self._groups(assembly, ratios)]
        if found.others.m:
            groups += [assembly.term(found.others[rows]) for rows in assembly.batches(found.others)]
        sense, labels = found.sense, [x for rows in program.rows for x in self._labels(rows)]
        lower = by_row(program.rows, [self._is_lower(rows) for rows in program.rows])
        curved, self._curved, self._rate = assembly.inequalities(program.rows, labels, lower)
        no_objective = not found.ratios and not found.others.A.nnz and not found.others.b.any()
        if no_objective and curved and isinstance(curved[0], Group):
            sense, groups, curved = "feasible", curved, []
        self._linear = LinearConstraints(program.slots, program.rows, assembly.columns)
        linear = self._linear.polyhedron(labels, lower)
        return Problem(sense, groups, [linear, *curved], None, program.variables.names(assembly.n))

    def _groups(self, assembly: Assembly, ratios: Ratios) -> Iterator[Group]:
        numerator, denominator = ratios.numerator, ratios.denominator
        shared = denominator.m < numerator.m
        for rows in assembly.batches(*([numerator] if shared else [numerator, denominator])):
            divisor = assembly.term(denominator if shared else denominator[rows])
            self._ratios.append((ratios, rows))
            yield replace(
                assembly.term(numerator[rows]) / divisor,
                _apply=ratios.node.apply,
                _exponent=ratios.node.exponent,
                _weight=None if (ratios.weight[rows] == 1).all() else ratios.weight[rows],
            )

    def _is_lower(self, rows: Constraint) -> bool:
        """Return whether the user wrote `expression >= number`, which CVXPY keeps turned round."""
        constraint = None if rows.origin is None else self._constraints[rows.origin]
        return isinstance(constraint, Inequality) and constraint.args[0].is_constant()

    def _labels(self, rows: Constraint) -> list[str]:
        if rows.origin is None or rows.entries is None:
            return [LIFTED] * rows.linear.m
        constraint = self._constraints[rows.origin]
        name = constraint.label or f"constraints[{rows.origin}]"
        return [f"{name}[{i}]" if constraint.size > 1 else name for i in rows.entries.tolist()]


@contextlib.contextmanager
def _as_input_errors() -> Iterator[None]:
    """Turn what CVXPY raises for an expression that it cannot handle into an InputError."""
    try:
        yield
    except (DistsumError, MemoryError):
        raise
    except RecursionError:
        raise InputError(
            "the CVXPY problem is nested too deeply; give the steps of the recurrence a vector "
            "variable of their own, tied together by constraints"
        ) from None
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        raise InputError(f"the CVXPY problem could not be read ({cause:.300})") from error
