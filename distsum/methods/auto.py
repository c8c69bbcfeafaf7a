"""The default, whose choices depend on the problem alone: not on the clock, nor on the ranks."""

import logging

from distsum.methods import structure
from distsum.methods.apex import find_apex
from distsum.prepared.instance import Instance

log = logging.getLogger("distsum")
# The methods that only auto chooses.
DESCENT = "descent"  # the ring, and then gradient steps: see stages.py
SIMPLEX, CONIC = "simplex", "conic"  # see library.py
SCALE_FREE = "directions"  # see scale_free.py


def auto_order(instance: Instance) -> list[str]:
    """The methods to try: each takes over if the audit rejects the answer of the one before."""
    return led_by_directions(instance, _by_structure(instance))


def led_by_directions(instance: Instance, order: list[str]) -> list[str]:
    """The interior method's iterates would be drawn into an apex, and lose their digits there."""
    drawn = order[0] == "interior" and find_apex(instance) is not None
    return [SCALE_FREE] * drawn + order


def _by_structure(instance: Instance) -> list[str]:
    if structure.needs_interior(instance):
        return ["interior"]
    if not instance.differentiable:
        log.info("auto: a Custom term has no gradient=, so the run stays with the ring")
        return ["ring"]
    if not structure.interior_takes(instance):
        return [DESCENT]
    if instance.feasibility:  # the ring projects after every step
        return ["interior"] * structure.projections_are_slow(instance) + [DESCENT]
    linear = structure.is_linear_program(instance)
    if linear and not instance.region.rows:
        return [DESCENT]
    crowded = len(instance.region.b_eq) >= structure.CROWD
    order, local = [DESCENT, "interior"], instance.kinked and structure.kinks_are_local(instance)
    if local or structure.suits_interior(instance):
        order = ["interior"] if crowded else ["interior", DESCENT]
    elif not structure.interior_is_affordable(instance):
        order = [DESCENT]
    if local and structure.suits_conic(instance):
        return [CONIC, *order]
    return [SIMPLEX] * (linear and structure.suits_simplex(instance.region)) + order
