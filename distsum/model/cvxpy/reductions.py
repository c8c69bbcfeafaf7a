"""The reductions that the front end applies, and how each changes the problem.

A reduction replaces a problem by another from whose solution the first one's can be read (Agrawal,
Verschueren, Diamond and Boyd, 2018). The function that applies one is named beside it here, and its
docstring says what it keeps. Every constraint row records the reduction that added it.
"""

from enum import Enum, auto


class Effect(Enum):
    """What a reduction does to the feasible set and the objective."""

    EXACT = auto()  # nothing, once the added variables are projected out
    # Rows that were shown to follow from the user's. They are exact only if that numerical proof
    # is, so `infeasible` may not rest on them; and a multiplier on one is missing from a user's.
    REDUNDANT = auto()
    RESTRICTION = auto()  # the set may shrink, so `infeasible` may be false
    RELAXATION = auto()  # the set may grow, so x may be infeasible and `unbounded` false
    APPROXIMATION = auto()  # either may happen


class Reduction(Enum):
    """A reformulation, with the words that a message uses for it, and its effect."""

    CANONICAL_FORM = "the canonical form", Effect.EXACT  # Canonicaliser.read
    EPIGRAPH = "the epigraph reformulation", Effect.EXACT  # Program._lift
    DOMAIN = "the domain", Effect.EXACT  # Program.add_implied, constraints.add_ratio_domains
    CLEARED_DENOMINATOR = "the multiplied-out ratio", Effect.EXACT  # constraints._multiplied_out
    PROVED_SIGN = "the proved sign", Effect.REDUNDANT  # ratios._with_visible_sign
    CAP = "the bound on an epigraph variable", Effect.REDUNDANT  # objective._cap
    ASSUMED_SIGN = "the assumed sign", Effect.RESTRICTION  # ratios.denominator_signs
    RELAXED_DOMAIN = "the relaxed domain", Effect.RELAXATION  # Program.add_curved_domains
    LOG_QUADRATURE = "the approximate logarithm", Effect.APPROXIMATION  # cones._exponential
    DEFINITE_PART = "the semidefinite part", Effect.APPROXIMATION  # quadratic_forms.definite_part

    def __init__(self, words: str, effect: Effect) -> None:
        self.words, self.effect = words, effect
