"""The default, whose choices depend on the problem alone: not on the clock, nor on the ranks."""

import logging

from distsum.certificates.common_zero import find_common_zero
from distsum.methods import structure
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.feasibility import MANY_ACTIVE_ROWS

log = logging.getLogger("distsum")
# The methods that only auto chooses.
DESCENT = "descent"  # the ring, and then gradient steps: see stages.py
SIMPLEX, CONIC = "simplex", "conic"  # see library.py
SCALE_FREE = "directions"  # see scale_free.py


def auto_order(presolved: PresolvedProblem) -> list[str]:
    """The methods to try: each takes over if the audit rejects the answer of the one before."""
    return led_by_directions(presolved, _by_structure(presolved))


def led_by_directions(presolved: PresolvedProblem, order: list[str]) -> list[str]:
    """The interior method's iterates would be drawn into an apex, and lose their digits there."""
    drawn = order[0] == "interior" and find_common_zero(presolved) is not None
    return [SCALE_FREE] * drawn + order


def _by_structure(presolved: PresolvedProblem) -> list[str]:
    if structure.needs_interior(presolved):
        return ["interior"]
    if not presolved.differentiable:
        log.info("auto: a Custom term has no gradient=, so the run stays with the ring")
        return ["ring"]
    if not structure.interior_takes(presolved):
        return [DESCENT]
    if presolved.feasibility:  # the ring projects after every step
        return ["interior"] * structure.projections_are_slow(presolved) + [DESCENT]
    linear = structure.is_linear_program(presolved)
    if linear and not presolved.region.rows:
        return [DESCENT]
    crowded = len(presolved.region.b_eq) >= MANY_ACTIVE_ROWS
    order, local = [DESCENT, "interior"], presolved.kinked and structure.kinks_are_local(presolved)
    if local or structure.suits_interior(presolved):
        order = ["interior"] if crowded else ["interior", DESCENT]
    elif not structure.interior_is_affordable(presolved):
        order = [DESCENT]
    if local and structure.suits_conic(presolved):
        return [CONIC, *order]
    return [SIMPLEX] * (linear and structure.suits_simplex(presolved.region)) + order
