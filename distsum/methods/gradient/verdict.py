"""What the end of the descents proves, and what the user can do next."""

import math

from distsum.methods.base import FEASIBLE, OPTIMAL, at_limit, within
from distsum.methods.gradient import state as endings
from distsum.methods.gradient.infeasibility import proves_infeasible
from distsum.methods.gradient.state import Point
from distsum.prepared.instance import Instance


def verdict(
    instance: Instance,
    last: Point | None,
    fun: float,
    ending: int,
    tol: float,
    unit: float,
    limit: tuple[int, int] | None,
) -> tuple[str, str]:
    """Collective. `limit` is the iteration limit and the starts not begun, if it was reached."""
    if ending == endings.FEASIBLE:
        return FEASIBLE
    if ending == endings.UNBOUNDED:
        return "unbounded", (
            "The objective improves without limit along a line from x, toward infinity or toward "
            "a zero of a denominator. Add bounds or constraints that cut that line off."
        )
    if limit is not None:
        return at_limit(limit[0], f"; {limit[1]} starts are not yet begun" if limit[1] else "")
    if fun == math.inf and not instance.feasibility:
        return "stalled", "No start has a finite value. Give an x0 inside every function's domain."
    if instance.feasibility:
        if last is not None and proves_infeasible(instance, last):
            return "infeasible", (
                "A weighted sum of the inequalities fails on the whole constraint set, so they "
                "have no common solution. Loosen the levels; x is the nearest miss found."
            )
        return "stalled", (
            "The excess stopped falling, so the inequalities seem to have no common solution; "
            "that is not proved. Loosen the levels, or bound the variables to allow a proof."
        )
    if ending == endings.NOT_ATTAINED:
        return "not_attained", (
            "The value keeps improving as x grows along a ray, and x is within the tolerance of "
            "that limit. For a finite answer, bound the variables or add a budget."
        )
    if within(fun, instance.bound, tol, unit):
        return OPTIMAL
    if ending != endings.STATIONARY:
        return "stalled", (
            "The value stopped improving, but the first-order conditions could not be confirmed. "
            "Try more --starts or a larger --tol; check a Custom gradient with check_subgradients."
        )
    advice = "More --starts may find a better point."
    if instance.convex:
        advice = "The sum is convex, or a single ratio, so no other start would do better."
    elif instance.linear_ratios:
        advice = "These are linear ratios, so --method global can prove the optimum."
    return "stationary", f"First-order conditions hold at x; no bound proves it global. {advice}"
