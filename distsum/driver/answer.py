"""From a method's outcome to what the user is told."""

import math
from pathlib import Path

import numpy as np

from distsum._result import Result
from distsum._types import Array
from distsum.compiled.linear import product_size
from distsum.driver.audit.point import Point
from distsum.driver.audit.verdict import Verdict
from distsum.methods.base import Outcome
from distsum.model.problem import Problem
from distsum.prepared.stated import Stated
from distsum.runs.run_file import Details
from distsum.sets.region import Region

_BINDING = 1e-7  # relative to the size of a row's terms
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
    )


def in_users_sense(rows: Array, stated: Stated) -> Array:
    known = np.isfinite(rows["bound"]) & (not stated.feasibility)
    rows["bound"] = np.where(known, rows["bound"], np.nan)
    for name in ("fun", "best", "bound"):
        rows[name] *= stated.sign
    return rows


def details_at(stated: Stated, x: Array, at: Point | None, scale: Array) -> Details:
    """Collective; only rank 0's are complete. `at` has the components, if they were evaluated."""
    details = Details(binding=_binding(stated.problem._region, x, scale))
    if at is None:
        return details
    ratios = stated.block.joined([rows.value for rows in at.parts])
    details.components = np.concatenate([[], *stated.team.gather(ratios)])
    if stated.feasibility:
        groups = stated.problem._groups
        details.levels = np.concatenate([np.asarray(group._level) for group in groups])
        details.at_least = np.concatenate([np.full(g._numerator.m, g._at_least) for g in groups])
    return details


def _binding(region: Region, x: Array, scale: Array) -> dict[str, Array]:
    size = np.abs(x - np.clip(0.0, region.lb, region.ub)) + 1e-3 * scale + _ROUNDING * np.abs(x)
    row_sizes = product_size(region.A_ub, size)
    masks = {
        "lb": x - region.lb <= _BINDING * size,
        "ub": region.ub - x <= _BINDING * size,
        "A_ub": region.b_ub - region.A_ub @ x <= _BINDING * row_sizes,
        "A_eq": np.ones(len(region.b_eq), bool),
        "ball": [np.linalg.norm(x - c) >= radius * (1 - _BINDING) for c, radius in region.balls],
    }
    return {name: np.flatnonzero(mask) for name, mask in masks.items() if np.any(mask)}
