"""What the audit is told beside the evidence, and what it finds."""

import math
from dataclasses import dataclass, field

from distsum.methods.base import Outcome
from distsum.prepare.evaluator import Derivatives, PointEvaluation

ROUNDING = 1e-13  # of Σ|fᵢ|: two sums closer than this are the same
BEATEN = 1e-6  # relative to the value: a point that far past a bound refutes it


@dataclass(frozen=True)
class Facts:
    """What the prepare stage has established about the sum."""

    convex: bool = False
    pseudoconvex: bool = False
    outlook: str = ""  # on whether `global` would finish


@dataclass
class Verdict:
    """`status` is `stalled` if a check failed. Values are minimised."""

    status: str
    message: str
    fun: float = math.nan
    bound: float = -math.inf
    inside: bool = False  # x is in the constraint set
    at: PointEvaluation | None = field(default=None, repr=False)
    slopes: Derivatives | None = field(default=None, repr=False)  # of a sum, if they were needed


def unit_of(outcome: Outcome) -> float:
    return min(outcome.unit, 1.0)


def unproved(outcome: Outcome) -> tuple[str, str]:
    if not outcome.at_limit:
        return "stalled", outcome.remark or (
            "No answer: what the method found does not hold for the problem as stated. Try "
            "another --method, or rescale the variables."
        )
    return "iteration_limit", (
        f"Stopped after {outcome.iterations} iterations; x is the best point seen, and is not "
        f"proved the best. To go on, resume with a larger --max-iter. {outcome.remark}"
    ).strip()
