"""From a method's outcome to what the user is told."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from distsum.compiled.products import product, product_size, row_norms
from distsum.core.types import Array
from distsum.driver.audit.verdict import Verdict
from distsum.driver.shadow_prices import shadow_prices
from distsum.inputs.arrays import whole
from distsum.interface.result import Details, Result
from distsum.methods.base import Outcome
from distsum.model.evaluation import group_values
from distsum.model.group import Group
from distsum.model.labels import labels_of
from distsum.model.problem import Problem
from distsum.model.terms import Affine
from distsum.prepare.original import OriginalProblem
from distsum.sets.region import FeasibleRegion

_BINDING = 1e-7  # relative to the size of a row's terms
_PRICED = 1e-5  # of the limit or of x: within this, a constraint with a shadow price binds
_RESIDUE = 1e-5  # of the objective: a price that is worth less, on a slack constraint, is 0
_ROUNDING = 1e-7  # the share of an offset that counts toward that size, for its rounding


def to_result(
    problem: Problem,
    outcome: Outcome,
    verdict: Verdict,
    seconds: float,
    ranks: int,
    out: Path | None,
) -> Result:
    sign = -1.0 if problem._maximised else 1.0
    fun, x, bound, gap = verdict.fun, outcome.x, None, None
    if math.isfinite(verdict.bound):
        bound = sign * verdict.bound + 0.0
        if math.isfinite(fun):
            gap = max(fun - verdict.bound, 0.0) / max(abs(fun), outcome.unit, 1e-300)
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
    """Collective: with the components, the multipliers and the state of each constraint."""
    problem, x, at = original.problem, outcome.x, verdict.at
    if x is None:
        return result
    components = multipliers = None
    facts: dict[str, Any] = {"binding": _binding(problem._region, x, scale)}
    facts["negated"] = problem._negated
    if at is not None:
        own = original.block.joined([rows.value for rows in at.parts])
        components = np.concatenate([[], *original.team.allgather(own)])
        if original.feasibility:
            facts["levels"], facts["at_least"] = _levels(problem._groups)
        elif priced and result.status in ("optimal", "stationary"):
            multipliers = shadow_prices(
                original, verdict, outcome.certificate, scale, min(outcome.unit, 1.0)
            )
    if result.status != "running":  # checkpoints are kept quick
        with original.team.together():
            facts |= _constraints(problem, x, facts["binding"], multipliers)
        if not verdict.inside:
            _drop_missed(facts, x)
        if multipliers is not None and at is not None:
            _clear_idle(multipliers, facts, at.magnitude)
    facts["binding"] = {kind: rows for kind, rows in facts["binding"].items() if len(rows)}
    return replace(
        result, components=components, multipliers=multipliers, _details=Details(**facts)
    )


def _clear_idle(multipliers: dict[str, Array], facts: dict[str, Any], size: float) -> None:
    """An interior-point method leaves a little on the curved constraints that do not bind."""
    for kind in facts["values"].keys() & {"ball", "inequalities"}:
        reach = np.abs(facts["limits"][kind]) + np.abs(facts["values"][kind])
        idle = np.abs(multipliers[kind]) * reach <= _RESIDUE * size
        idle[facts["binding"][kind]] = False
        multipliers[kind][idle] = 0.0


def _drop_missed(facts: dict[str, Any], x: Array) -> None:
    """A constraint that x misses does not bind, though it has no slack."""
    for kind, values in facts["values"].items():
        rows, limits = facts["binding"][kind], facts["limits"].get(kind)
        if len(rows):
            facts["binding"][kind] = rows[_near(values[rows], limits[rows], x)]


def _near(values: Array, limits: Array, x: Array) -> Array:
    return np.abs(limits - values) <= _PRICED * np.maximum(np.abs(limits), np.abs(x).max())


def _levels(groups: list[Group]) -> tuple[Array, Array]:
    levels = np.concatenate([np.asarray(group._level) for group in groups])
    return levels, np.concatenate([np.full(group.m, group._at_least) for group in groups])


def _constraints(
    problem: Problem, x: Array, binding: dict[str, Array], multipliers: dict[str, Array] | None
) -> dict[str, Any]:
    region, facts = problem._region, dict[str, Any]()
    limits = {"A_ub": region.b_ub, "A_eq": region.b_eq, "lb": region.lb, "ub": region.ub}
    limits["ball"] = np.array([radius for _, radius in region.balls])
    values = {"A_ub": product(region.A_ub, x), "A_eq": product(region.A_eq, x)}
    values["ball"] = np.array([np.linalg.norm(x - center) for center, _ in region.balls])
    if groups := problem._inequalities:
        limits["inequalities"], lower = _levels(groups)
        values["inequalities"] = np.concatenate([group_values(group, x) for group in groups])
        facts |= {"lower": lower, "labels": labels_of(groups)}
        facts["bounded"] = np.concatenate([_bounded_variables(group) for group in groups])
        slack = (limits["inequalities"] - values["inequalities"]) * (1 - 2.0 * lower)
        binding = binding | {
            "inequalities": np.flatnonzero(slack <= _BINDING * np.abs(limits["inequalities"]))
        }
    for kind, prices in multipliers.items() if multipliers else ():
        if len(prices):  # an interior-point method stops a little short of what binds
            binds = _near(values.get(kind, x), limits[kind], x) & (prices != 0)
            binds[binding[kind]] = True
            binding = binding | {kind: np.flatnonzero(binds)}
    limits = {kind: own for kind, own in limits.items() if np.isfinite(own).any()}
    values = {kind: own for kind, own in values.items() if len(own)}
    return facts | {"binding": binding, "limits": limits, "values": values}


def _bounded_variables(group: Group) -> Array:
    """For each row, j if it is just xⱼ, as in `x >= 0`; else −1."""
    numerator, (m, n) = group._numerator, (group.m, group.n)
    plain = group._denominator is None and not group._outers and group._weight is None
    if not (plain and isinstance(numerator, Affine)):
        return np.full(m, -1)
    A, b = whole("A", numerator.A), whole("b", numerator.b)
    # Only a lone 1 makes the length, the sum and the sum of sizes all 1.
    rows, found = np.flatnonzero((b == 0) & (row_norms(A) == 1)), np.full(m, -1)
    if len(rows):
        A = A[rows]
        lone = (product(A, np.ones(n)) == 1) & (product_size(A, np.ones(n)) == 1)
        found[rows[lone]] = product(A, np.arange(n, dtype=float))[lone].round()
    return found


def _binding(region: FeasibleRegion, x: Array, scale: Array) -> dict[str, Array]:
    size = np.abs(x - np.clip(0.0, region.lb, region.ub)) + 1e-3 * scale + _ROUNDING * np.abs(x)
    row_sizes = product_size(region.A_ub, size)
    masks = {
        "lb": x - region.lb <= _BINDING * size,
        "ub": region.ub - x <= _BINDING * size,
        "A_ub": region.b_ub - region.A_ub @ x <= _BINDING * row_sizes,
        "A_eq": np.ones(len(region.b_eq), bool),
        "ball": [np.linalg.norm(x - c) >= radius * (1 - _BINDING) for c, radius in region.balls],
    }
    return {name: np.flatnonzero(mask) for name, mask in masks.items()}
