"""Choosing a step rule, and finding the constants that it needs."""

import numpy as np

from distsum.core.errors import InputError
from distsum.core.types import TINY, Array
from distsum.interface.options import Constant, Diminishing, Dynamic, Options, Polyak, Step
from distsum.methods.incremental.walk import DYNAMIC, POLYAK, SCHEDULE, Rule
from distsum.prepare.optima import find_holder, find_optima
from distsum.prepare.presolved import PresolvedProblem

_DECAY = 0.1  # of the paper's diminishing step, v/(1 + 0.1k)
_FIRST_STEP = 0.1  # by default, of the size of x, or of X if that is smaller


def set_rule(
    rule: Rule, presolved: PresolvedProblem, method: str, options: Options, x: Array, weight: Array
) -> Step:
    """Collective: fill in `rule`, for a run that starts from x and has this metric."""
    m, step = presolved.m, options.step
    lb, ub = presolved.region.enclosure.lb, presolved.region.enclosure.ub
    sizes = np.minimum(np.maximum(np.abs(x), presolved.scale), ub - lb)
    rule.fallback = rounded(_FIRST_STEP * np.sqrt((sizes**2 / weight).sum()) or 1.0)
    rule.decay = _DECAY / m if method == "random" else _DECAY  # by default, per pass over the data
    holder = None
    if isinstance(step, Dynamic) or (step is None and method == "sgpm"):
        holder = _holder(presolved, options)
    if step is None:
        # With p < 1 the dynamic step is very cautious, so it is not chosen unasked.
        if holder is not None and (holder[0] == 1 or options.holder):
            step = Dynamic()
        elif presolved.feasibility and presolved.differentiable:
            step = Polyak()
    needed_by = f"the {step._name} step" if isinstance(step, Dynamic | Polyak) else ""
    find_optima(presolved, needed_by="sgpm" if method == "sgpm" else needed_by)

    if step is None:
        rule.kind, rule.length = SCHEDULE, rule.fallback
        return Diminishing(rule.fallback)
    rule.length = step._value
    if isinstance(step, Constant | Diminishing):
        rule.kind, rule.decay = SCHEDULE, _DECAY if isinstance(step, Diminishing) else 0.0
    elif isinstance(step, Polyak):
        if not presolved.differentiable:
            raise InputError(
                "the polyak step needs true gradients: give Custom its gradient=, or use a "
                "diminishing step"
            )
        rule.kind, rule.varying = POLYAK, 1
    elif holder is None:
        raise InputError(
            "the dynamic step needs the Hölder order p and modulus L, which cannot be derived for "
            "these terms; give them as --holder P,L (in Python, holder=(p, L)), or use polyak steps"
        )
    else:
        p, moduli = holder
        rule.kind, rule.exponent, rule.moduli = DYNAMIC, 1 / p, np.maximum(moduli, TINY)
        largest = max(*presolved.team.allgather(moduli.max(initial=0.0)), TINY)
        if method == "sgpm":
            rule.varying = 1
        elif method == "ring":
            rule.length *= largest ** (-1 / p) * min(1.0, (2 * m) ** (1 - 1 / p)) / m**2
        else:
            rule.length *= largest ** (-1 / p) * min(1.0, m ** (1 - 1 / p)) / m
    return step


def rounded(length: float) -> float:
    """To two digits, so that the step in the log can be typed in again."""
    return float(f"{length:.2g}")


def _holder(presolved: PresolvedProblem, options: Options) -> tuple[float, Array] | None:
    if options.holder is None:
        return find_holder(presolved)
    p, modulus = options.holder
    return p, np.full(presolved.layout.end - presolved.layout.first, modulus)
