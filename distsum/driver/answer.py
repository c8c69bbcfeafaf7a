"""From a method's outcome and the audit's verdict to the `Result` that the user is given."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from distsum.compiled.products import product, product_size, row_norms
from distsum.core.types import TINY, Array
from distsum.driver.audit.objective import objective_unit
from distsum.driver.audit.verdict import Verdict
from distsum.driver.shadow_prices import shadow_prices
from distsum.inputs.arrays import whole
from distsum.interface.result import Details, Result
from distsum.methods.base import Outcome
from distsum.model.evaluation import values_up_to_edges
from distsum.model.group import Group
from distsum.model.labels import labels_of
from distsum.model.problem import Problem
from distsum.prepare.original import OriginalProblem
from distsum.sets.region import FeasibleRegion

# A constraint binds if it has a shadow price, or if it holds with equality. The second test is by
# distance, and serves for answers without prices and for degenerate constraints.
_EQUAL = 1e-7  # of a constraint's magnitude: a smaller slack is none
_LEAST_SIZE = 1e-3  # of its scale: what a variable at 0 counts for in that magnitude
_MISSED = 1e-5  # of the limit or of x: a constraint that is violated by more does not bind


def to_result(
    problem: Problem,
    outcome: Outcome,
    verdict: Verdict,
    seconds: float,
    ranks: int,
    out: Path | None,
) -> Result:
    """Return the result in the user's sense, without the details that `explained` adds."""
    sign = -1.0 if problem._maximised else 1.0
    fun, x, bound, gap = verdict.fun, outcome.x, None, None
    if math.isfinite(verdict.bound):
        bound = sign * verdict.bound + 0.0
        if math.isfinite(fun):
            gap = max(fun - verdict.bound, 0.0) / max(abs(fun), outcome.unit, TINY)
    return Result(
        status=verdict.status,
        message=verdict.message,
        fun=sign * fun + 0.0,
        x=x,
        bound=bound,
        gap=gap,
        violation=None if x is None else problem._violation(x),
        iterations=outcome.iterations,
        seconds=seconds,
        ranks=ranks,
        out=out,
        names=problem.names,
        x_last=outcome.x_last,
        start_values=sign * outcome.start_values,
        components=None,
        multipliers=None,
        labels=dict(problem._labels),
    )


def in_users_sense(rows: Array, original: OriginalProblem) -> Array:
    """Give rows of the trajectory the user's sign, in place, and NaN where they have no bound."""
    known = np.isfinite(rows["bound"]) & (not original.feasibility)
    rows["bound"] = np.where(known, rows["bound"], np.nan)
    for name in ("fun", "best", "bound"):
        rows[name] *= original.sign
    return rows


def explained(
    result: Result,
    original: OriginalProblem,
    outcome: Outcome,
    verdict: Verdict,
    scale: Array,
    priced: bool,
) -> Result:
    """Collective: add the components, the shadow prices and the state of each constraint."""
    problem, x, at = original.problem, outcome.x, verdict.at
    if x is None:
        return result
    components = prices = None
    details = Details(negated=problem._negated)
    if at is not None:
        own = original.block.joined([rows.value for rows in at.parts])
        components = np.concatenate([[], *original.team.allgather(own)])
        if original.feasibility:
            levels, at_least = _levels(problem._groups)
            details = details._replace(levels=levels, at_least=at_least)
        elif priced and result.status in ("optimal", "stationary"):
            unit = objective_unit(outcome)
            prices = shadow_prices(at, outcome.certificate, scale, unit, verdict.derivatives)

    binding = _at_equality(problem._region, x, scale)
    if result.status != "running":  # checkpoints are kept quick
        with original.team.together():
            details = _with_constraints(details, problem, x)
        limits, values = details.limits, details.values
        if details.lower is not None:
            excess = values["inequalities"] - limits["inequalities"]
            slack = np.where(details.lower, excess, -excess)
            binding["inequalities"] = slack <= _EQUAL * np.abs(limits["inequalities"])
        if not verdict.inside:
            for kind in values.keys() & limits.keys():
                magnitude = np.maximum(np.abs(limits[kind]), np.abs(x).max())
                binding[kind] &= np.abs(limits[kind] - values[kind]) <= _MISSED * magnitude
        if prices is not None:
            binding = {kind: mask | (prices[kind] != 0) for kind, mask in binding.items()}
    indices = {kind: np.flatnonzero(mask) for kind, mask in binding.items() if mask.any()}
    details = details._replace(binding=indices)
    return replace(result, components=components, multipliers=prices, _details=details)


def _levels(groups: list[Group]) -> tuple[Array, Array]:
    """Return the levels of these inequalities, and a mask of those that are lower limits."""
    levels = np.concatenate([np.asarray(group._level) for group in groups])
    return levels, np.concatenate([np.full(group.m, group._at_least) for group in groups])


def _with_constraints(details: Details, problem: Problem, x: Array) -> Details:
    """Add both sides of every constraint at x, leaving out the kinds that the problem lacks."""
    region = problem._region
    limits = {"A_ub": region.b_ub, "A_eq": region.b_eq, "lb": region.lb, "ub": region.ub}
    limits["ball"] = np.array([radius for _, radius in region.balls])
    values = {"A_ub": product(region.A_ub, x), "A_eq": product(region.A_eq, x)}
    values["ball"] = np.array([np.linalg.norm(x - center) for center, _ in region.balls])
    limits = {kind: own for kind, own in limits.items() if np.isfinite(own).any()}
    values = {kind: own for kind, own in values.items() if len(own)}
    if groups := problem._inequalities:
        limits["inequalities"], lower = _levels(groups)
        values["inequalities"] = np.concatenate([values_up_to_edges(group, x) for group in groups])
        bounded = np.concatenate([_bounded_variables(group) for group in groups])
        details = details._replace(lower=lower, labels=labels_of(groups), bounded=bounded)
    return details._replace(limits=limits, values=values)


def _bounded_variables(group: Group) -> Array:
    """Return for each row j if the row is just xⱼ, as in `x >= 0`, and otherwise −1."""
    numerator, found = group._numerator, np.full(group.m, -1)
    bare = group._denominator is None and not group._outers and group._weight is None
    if not bare or (form := numerator._affine_form()) is None:
        return found
    A, b = whole("A", form.A), whole("b", form.b)
    # Only a lone 1 makes the length, the sum and the sum of absolute values all 1.
    if len(rows := np.flatnonzero((b == 0) & (row_norms(A) == 1))):
        A, ones = A[rows], np.ones(group.n)
        lone = (product(A, ones) == 1) & (product_size(A, ones) == 1)
        found[rows[lone]] = product(A, np.arange(group.n, dtype=float))[lone].round()
    return found


def _at_equality(region: FeasibleRegion, x: Array, scale: Array) -> dict[str, Array]:
    """Return masks, by kind, of the bounds, rows and balls that have no slack at x."""
    # An offset counts only for its rounding error.
    offset = np.clip(0.0, region.lb, region.ub)
    least = _LEAST_SIZE * np.minimum(scale, region.ub - region.lb)
    sizes = np.abs(x - offset) + least + _EQUAL * np.abs(x)
    on_balls = [np.linalg.norm(x - c) >= radius * (1 - _EQUAL) for c, radius in region.balls]
    return {
        "lb": x - region.lb <= _EQUAL * sizes,
        "ub": region.ub - x <= _EQUAL * sizes,
        "A_ub": region.b_ub - region.A_ub @ x <= _EQUAL * product_size(region.A_ub, sizes),
        "A_eq": np.ones(len(region.b_eq), bool),
        "ball": np.array(on_balls, bool),
    }
