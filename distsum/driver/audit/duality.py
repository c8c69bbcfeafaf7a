"""What multipliers prove, by weak duality.

Every check here has the same form. A nonnegative combination of convex functions is linearised at
one point, which underestimates it. The linearisation is then minimised over the implied bounds on
the variables, which takes one pass. With the objective in the combination, that minimum is the
Lagrangian dual bound. Without it, a positive minimum is a Farkas certificate.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distsum.certificates.certificate import (
    FarkasCertificate,
    distance_to_bounds,
    linearised_constraints,
)
from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import product_size
from distsum.core.tolerances import (
    ACCUMULATED_ROUNDING,
    CANCELLATION,
    DUAL_FEASIBILITY,
    LEVEL_DOUBT,
    LEVEL_MARGIN,
    ROUNDING,
)
from distsum.core.types import Array
from distsum.prepare.evaluator import (
    BlockEvaluation,
    Linearisation,
    PointEvaluation,
    TermEvaluation,
)
from distsum.sets.multipliers import Multipliers
from distsum.sets.region import FeasibleRegion


def weighted_constraints(at: PointEvaluation, multipliers: Multipliers) -> Linearisation:
    """Collective: linearise Σ multipliers × constraints, the nonlinear ones included."""
    original = at.original
    with original.team.together():
        plane = linearised_constraints(original.region, at.x, multipliers, at.calls)
    if original.nonlinear is None or multipliers.nonlinear is None:
        return plane
    nonlinear = BlockEvaluation(original.nonlinear.block, at.calls, at.x)
    residuals = nonlinear.linearised_residuals(multipliers.nonlinear, multipliers.kinks)
    return plane if residuals is None else plane + residuals


def least_on_bounds(
    region: FeasibleRegion, x: Array, plane: Linearisation, lengths: Array
) -> float:
    """Return the minimum of a linearisation at x over the implied bounds.

    A gradient entry within DUAL_FEASIBILITY of zero is followed for at most the variable's length,
    since in floating point no bound could otherwise be proved along an unbounded variable.
    """
    distance = np.maximum(distance_to_bounds(region, x, plane.gradient), 0)
    negligible = np.abs(plane.gradient) <= DUAL_FEASIBILITY * plane.gradient_magnitude
    distance = np.where(negligible, np.minimum(distance, lengths), distance)
    return plane.value - float(np.abs(plane.gradient) @ distance)


def proves_empty(region: FeasibleRegion, calls: Callbacks, proof: Multipliers) -> bool:
    """Return whether the multipliers are a Farkas certificate of the region."""
    x = np.clip(0.0, region.lb, region.ub)
    return _is_positive_on_bounds(region, x, linearised_constraints(region, x, proof, calls))


def proves_infeasible(at: PointEvaluation, farkas: FarkasCertificate) -> bool:
    """Collective: return whether the certificate holds. `at` is the evaluation at its point."""
    plane = weighted_constraints(at, farkas.multipliers)
    if at.original.feasibility:
        if (residuals := at.linearised_residuals(farkas.weights, farkas.kinks)) is None:
            return False
        plane += residuals
    return _is_positive_on_bounds(at.original.region, at.x, plane)


def proves_pinned(region: FeasibleRegion, x: Array, plane: Linearisation, mu: Array) -> bool:
    """Return whether no feasible point has g > 0, given Σ multipliers × constraints − Σ μ·g.

    If that linearisation at x is ≥ 0 on the bounds, then Σ μ·g ≤ 0 wherever the constraints hold.
    """
    least, magnitude = _least_and_magnitude(region, x, plane)
    return bool((mu > 0).any() and least > -np.inf and least >= -ROUNDING * magnitude)


class LevelProof(NamedTuple):
    """The finding that no feasible point has all its components below a level."""

    # λᵀr: the change of the answer's value, to first order, if its violations r were removed.
    violation_cost: float


def level_proof(
    answer: PointEvaluation, farkas: FarkasCertificate, level: float, lengths: Array
) -> LevelProof | None:
    """Collective: check that the certificate puts the level out of reach; None if it does not.

    This bounds a single ratio or a minimax. `lengths` are the variables' sizes at the answer.
    """
    original, at = answer.original, PointEvaluation(answer.original, answer.calls, farkas.point)
    weights, ratio_levels, rates = np.maximum(farkas.weights, 0), [], []
    for rows in answer.parts:
        part, own = rows.part, weights[answer.rows_of(rows.part)]
        ratio_level = part.ratio_at(np.full(part.numerator.m, level))
        # Only convex residuals may have weight. A ratio's residual may be convex for levels of one
        # sign only. That of a lone term is convex only after a minimax's monotone reformulation.
        own[~(part.level_sign * ratio_level >= 0)] = 0.0
        if part.denominator is None and not original.problem._is_minimax:
            own[:] = 0.0
        ratio_levels.append(np.nan_to_num(ratio_level))
        rates.append(np.where(own > 0, own * np.abs(rows.D / rows.df_dr), 0.0))
    rate = answer.total(rates)  # of the weighted residuals, when every component rises by 1
    residuals = at.linearised_residuals(weights, farkas.kinks, ratio_levels)
    if residuals is None or not rate > 0:
        return None
    plane = residuals + weighted_constraints(at, farkas.multipliers)
    if rate < np.inf:
        plane = with_typical_gradient(plane, rate * abs(level), lengths)
    proved = (
        least_on_bounds(original.region, at.x, plane, lengths) >= LEVEL_MARGIN * plane.magnitude
    )
    if not proved and _is_common_zero(at):
        allowed = LEVEL_DOUBT * (answer.fun - level) * rate
        proved = _falls_in_no_direction(original.region, at.x, plane, lengths, allowed)
    if not proved:
        return None
    return LevelProof(weighted_constraints(answer, farkas.multipliers).value / rate)


def with_typical_gradient(plane: Linearisation, size: float, lengths: Array) -> Linearisation:
    """Add size/lengths to the magnitude of the gradient of a function of this size.

    At a smooth minimum the gradient's own terms vanish. This is what they are nearby.
    """
    return replace(plane, gradient_magnitude=plane.gradient_magnitude + size / lengths)


def _is_positive_on_bounds(region: FeasibleRegion, x: Array, plane: Linearisation) -> bool:
    """Return whether a linearisation at x is positive, beyond rounding, on the implied bounds."""
    if np.any(np.greater(*region.implied_box)):
        return True
    least, magnitude = _least_and_magnitude(region, x, plane)
    return least > ACCUMULATED_ROUNDING * magnitude


def _least_and_magnitude(
    region: FeasibleRegion, x: Array, plane: Linearisation
) -> tuple[float, float]:
    """Return the minimum of a linearisation at x over the implied bounds, and its magnitude."""
    nonzero = np.abs(plane.gradient) > CANCELLATION * plane.gradient_magnitude
    gradient = np.where(nonzero, plane.gradient, 0.0)
    distance = distance_to_bounds(region, x, gradient)
    magnitude = plane.magnitude + plane.gradient_magnitude @ np.abs(distance)
    return float(plane.value - np.abs(gradient) @ distance), float(magnitude)


def _is_common_zero(at: PointEvaluation) -> bool:
    """Collective: return whether every term is affine or a norm, and is 0 but for rounding.

    `certificates/common_zero.py` explains what a certificate must show at such a point.
    """

    def vanishes(evaluation: TermEvaluation) -> bool:
        term = evaluation.atom.term
        if not (term.affine or term.kinked) or (form := term.inner()) is None:
            return False
        magnitude = product_size(form.A, at.x)
        return bool((np.abs(evaluation.z.ravel()) <= CANCELLATION * magnitude).all())

    own = all(vanishes(term) for rows in at.parts for term in rows.terms)
    return not at.team.any(not own)[0]


def _falls_in_no_direction(
    region: FeasibleRegion, x: Array, plane: Linearisation, lengths: Array, allowed: float
) -> bool:
    """Return whether the linearisation is 0 at x and falls along no step, however short.

    Gradient entries that count as zero may together lose `allowed` over the variables' lengths.
    """
    can_move = distance_to_bounds(region, x, plane.gradient) > ACCUMULATED_ROUNDING * np.abs(x)
    descent = np.abs(plane.gradient) * can_move
    negligible = (descent <= DUAL_FEASIBILITY * plane.gradient_magnitude).all()
    through_zero = plane.value >= -CANCELLATION * plane.magnitude
    return bool(negligible and descent @ lengths <= allowed and through_zero)
