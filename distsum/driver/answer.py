"""From a method's outcome to what the user is told."""

import math
from pathlib import Path

import numpy as np

from distsum._control import Stopped
from distsum._result import Result
from distsum._types import Array
from distsum.compiled.linear import product_size
from distsum.methods.base import Outcome
from distsum.model.problem import Problem
from distsum.prepared.instance import Instance
from distsum.prepared.objective import Objective
from distsum.runs.run_file import Details
from distsum.sets.region import Region

_BINDING = 1e-7  # relative to the size of a row's terms
_CHEAP_ENTRIES = 1_000_000


def to_result(
    problem: Problem, outcome: Outcome, status: str, seconds: float, ranks: int, out: Path | None
) -> Result:
    sign = -1.0 if problem.sense == "max" else 1.0
    fun, x, message = outcome.fun, outcome.x, outcome.message
    bound = gap = None
    if math.isfinite(outcome.bound) and problem.sense != "feasible" and status != "unbounded":
        size = max(abs(fun), outcome.unit, 1e-300)
        if fun < outcome.bound - 1e-6 * size:
            status = "stalled" if status == "optimal" else status
            message = (
                "x is better than the sum of the `optimal` values allows, so some of those are "
                "wrong and nothing is proved. Correct them or leave them out."
            )
        else:
            bound = sign * min(outcome.bound, fun) + 0.0
            gap = max(fun - outcome.bound, 0.0) / size if math.isfinite(fun) else None
    return Result(
        status=status,
        message=message,
        fun=sign * fun + 0.0,
        x=x,
        bound=bound,
        gap=gap,
        violation=None if x is None else problem._region.violation(x),
        iterations=outcome.iterations,
        seconds=seconds,
        ranks=ranks,
        out=out,
        names=problem.names,
        x_last=outcome.x_last,
        start_values=sign * outcome.start_values,
    )


def in_users_sense(rows: Array, instance: Instance) -> Array:
    known = np.isfinite(rows["bound"]) & (not instance.feasibility)
    rows["bound"] = np.where(known, rows["bound"], np.nan)
    for name in ("fun", "best", "bound"):
        rows[name] *= instance.sign
    return rows


def details_at(instance: Instance, x: Array, *, in_a_hurry: bool) -> Details:
    """Collective; only rank 0's are complete. In a hurry, costly components are left out."""
    details = Details(binding=_binding(instance.problem._region, x, instance.scale))
    if in_a_hurry and (instance.block.custom or instance.block.entries > _CHEAP_ENTRIES):
        return details
    try:
        ratios = Objective(instance, stoppable=not in_a_hurry).ratios(x)
    except Stopped:
        return details
    details.components = np.concatenate([[], *instance.team.gather(ratios)])
    if instance.feasibility:
        groups = instance.problem._groups
        details.levels = np.concatenate([np.asarray(group._level) for group in groups])
        details.at_least = np.concatenate([np.full(g._numerator.m, g._at_least) for g in groups])
    return details


def _binding(region: Region, x: Array, scale: Array) -> dict[str, Array]:
    size = np.abs(x) + 1e-3 * scale
    row_sizes = product_size(region.A_ub, size) + np.abs(region.b_ub)
    masks = {
        "lb": x - region.lb <= _BINDING * size,
        "ub": region.ub - x <= _BINDING * size,
        "A_ub": region.b_ub - region.A_ub @ x <= _BINDING * row_sizes,
        "A_eq": np.ones(len(region.b_eq), bool),
        "ball": [np.linalg.norm(x - c) >= radius * (1 - _BINDING) for c, radius in region.balls],
    }
    return {name: np.flatnonzero(mask) for name, mask in masks.items() if np.any(mask)}
