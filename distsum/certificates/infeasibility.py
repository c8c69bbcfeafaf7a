"""Farkas certificates of nonlinear inequalities, from weights that nearly make one.

`FarkasCertificate` says what such a certificate is. There are three ways to one, from the cheapest:
an LP on the linearisation, more weight on inequalities that act as bounds, and Newton's method.
Every function that returns a certificate is collective.
"""

import math
from dataclasses import replace
from itertools import product

import numpy as np

from distsum.certificates.certificate import FarkasCertificate
from distsum.certificates.farkas import refine
from distsum.certificates.multipliers import fitted_multipliers
from distsum.certificates.weighted_residuals import MOST_LSMR_ITERATIONS, WeightedResiduals
from distsum.compiled.products import least_on_box
from distsum.core.types import Array
from distsum.parallel.team import Team
from distsum.prepare.curvature import has_convex_residuals
from distsum.prepare.derived import component_subset
from distsum.prepare.evaluator import BlockEvaluation, level_residuals
from distsum.prepare.objective import Objective
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.multipliers import Multipliers, NormSubgradients

MOST_REPLICATED_ENTRIES = (
    5_000_000  # of a subset of the inequalities that every rank holds a few copies of
)
_OVERSHOOT = 1.001  # times the weight that would just cancel a gradient, so that its sign turns


def level_certificate(
    presolved: PresolvedProblem, x: Array, level: float
) -> FarkasCertificate | None:
    """Return a certificate that a single ratio is nowhere below the level on X, or None.

    That holds if the linearisation at x of the convex residual ±(N − level·D) is positive on X,
    which one linear program decides.
    """
    at = BlockEvaluation(presolved.block, presolved.callbacks, x)
    weights = np.ones(len(at.parts))
    levels = [rows.part.ratio_at(np.array([level])) for rows in at.parts]
    if (plane := at.linearised_residuals(weights, {}, levels)) is None:
        return None
    own = []
    with presolved.team.together():
        if at.parts:  # only on the rank that holds the ratio
            least, multipliers = presolved.activity.lowest(plane.gradient)
            if plane.value + least - plane.gradient @ x > 0:
                own.append(multipliers)
    found = presolved.team.pooled(own)
    return FarkasCertificate(x, weights, found[0]) if found else None


def certificate_from_least_squares(
    presolved: PresolvedProblem,
    x: Array,
    value: float,
    gradient: Array,
    effort: int = MOST_LSMR_ITERATIONS,
) -> FarkasCertificate | None:
    """Return a certificate from a near-minimiser x of φ = ½·Σ (wᵢ·max(rᵢ, 0))², or None.

    `value` and `gradient` are φ's at x, and w is from `Objective.weigh`. With the weights
    wᵢ²·max(rᵢ(x), 0), the combination of the residuals has the value 2φ and the gradient ∇φ at x.
    """
    if presolved.block.custom or not 0 < value < math.inf:
        return None
    objective = Objective(presolved)
    objective.weigh(presolved.centre)  # as the descent did
    weights = objective.weights**2 * np.maximum(level_residuals(presolved.block, x), 0)
    region, parts = presolved.region, presolved.block.parts
    no_multipliers = Multipliers(np.zeros(region.rows))
    with presolved.team.together():
        convex = all(has_convex_residuals(part, presolved.activity) for part in parts)
        least, multipliers = presolved.activity.lowest(gradient)
    if not presolved.team.any(not convex)[0]:  # the linearisation may do as it is, or nearly
        if 2 * value + least - gradient @ x > 0:
            return FarkasCertificate(x, weights, multipliers)
        more = _weights_in_place_of_bounds(presolved, x, 2 * value, gradient, objective.weights)
        if more is not None:
            return FarkasCertificate(x, weights + more, no_multipliers)
    fitted = fitted_multipliers(region, presolved.scale, x, gradient)
    return refined_certificate(
        presolved, FarkasCertificate(x, weights, fitted or no_multipliers), effort
    )


def _weights_in_place_of_bounds(
    presolved: PresolvedProblem, x: Array, value: float, gradient: Array, units: Array
) -> Array | None:
    """Return further weights that make value + gradient·(y − x) positive on the bounds, or None.

    Linear inequalities can stand in for missing bounds, as Ax ≤ b with A ≥ 0 does for x ≥ 0: their
    residuals rise toward every open side. A little weight on all such inequalities turns the sign
    of any gradient entry that leads that way, at the price of their slack. This takes one pass over
    the data. The weights are one multiple of `units`, which has an entry for each local row.
    """
    lb, ub = presolved.region.lb, presolved.region.ub
    weights, rise = np.zeros(len(units)), np.zeros(len(x))
    for part in presolved.block.parts:
        linear = part.denominator is None and part.numerator.affine
        if linear and (form := part.numerator.inner()) is not None:
            first = part.first - presolved.layout.first
            own = slice(first, first + part.numerator.m)
            weights[own] = units[own] * np.isfinite(least_on_box(form.A, part.sense, lb, ub))
            rise += part.sense * weights[own] @ form.A
    rise = presolved.team.total(rise)
    residual = presolved.layout.total(weights * np.nan_to_num(level_residuals(presolved.block, x)))
    unbounded = np.where(gradient > 0, lb == -np.inf, ub == np.inf) & (gradient != 0)
    if not unbounded.any() or not rise[unbounded].all():
        return None
    # The factor is rounded, since the last bits of `rise` depend on the number of ranks.
    factor = float(np.float32(_OVERSHOOT * (-gradient[unbounded] / rise[unbounded]).max()))
    gradient = gradient + factor * rise
    least = value + factor * residual + least_on_box(gradient[None], 1.0, lb - x, ub - x)[0]
    return factor * weights if least > 0 else None


def refined_certificate(
    presolved: PresolvedProblem, rough: FarkasCertificate, effort: int = MOST_LSMR_ITERATIONS
) -> FarkasCertificate | None:
    """Return an exact certificate near a rough one, or None. `effort` limits LSMR's iterations.

    An interior point also has weight on inequalities that hold. Far from convergence Newton's
    method needs those, but close to it they make its system singular. So it is tried both ways.
    """
    if presolved.block.custom or rough.multipliers.cuts:
        return None
    weighted = rough.weights > 0
    if (proof := _refined_on_support(presolved, weighted, rough, effort)) is not None:
        return proof
    violated = weighted & (level_residuals(presolved.block, rough.point) > 0)
    (fewer,) = presolved.team.any(bool((weighted != violated).any()))
    return _refined_on_support(presolved, violated, rough, effort) if fewer else None


def entries_per_inequality(presolved: PresolvedProblem) -> float:
    """Return the mean number of coefficients that an inequality stores."""
    return presolved.block.entries / presolved.m


def scatter_to_block(whole: PresolvedProblem, rows: Array, values: Array) -> Array:
    """Scatter values for the components numbered `rows` into this rank's block; 0 elsewhere."""
    first, end = whole.layout.first, whole.layout.end
    own, scattered = (first <= rows) & (rows < end), np.zeros(end - first)
    scattered[rows[own] - first] = values[own]
    return scattered


def _refined_on_support(
    presolved: PresolvedProblem, support: Array, rough: FarkasCertificate, effort: int
) -> FarkasCertificate | None:
    """Copy the inequalities in this mask to every rank, and let each refine the certificate."""
    team, own = presolved.team, np.flatnonzero(support)
    if (
        not 0
        < sum(team.allgather(len(own))) * entries_per_inequality(presolved)
        <= MOST_REPLICATED_ENTRIES
    ):
        return None
    pairs = team.allgather((presolved.layout.first + own, rough.weights[own]))
    rows, weights = (np.concatenate(of_ranks) for of_ranks in zip(*pairs, strict=True))
    with team.together():
        subset = component_subset(presolved, rows, rough.point, Team())
        found = WeightedResiduals(subset, rough.point, weights, rough.multipliers, effort)
        proved = refine(subset.region, found)
    if not proved:
        return None
    weights = scatter_to_block(presolved, rows, found.weights)
    multipliers = replace(rough.multipliers, rows=found.multipliers.rows)
    kinks = _scattered_subgradients(presolved, weights, subset, rows, found.kinks)
    return FarkasCertificate(found.x, weights, multipliers, kinks)


def _scattered_subgradients(
    whole: PresolvedProblem,
    weights: Array,
    subset: PresolvedProblem,
    rows: Array,
    of_subset: NormSubgradients,
) -> NormSubgradients:
    """Map the subgradients of the subset's norms to this rank's rows of the whole problem."""
    kinks: NormSubgradients = {}
    for source, part in product(subset.block.parts, whole.block.parts):
        places = rows[source.first : source.first + source.numerator.m] - part.first
        if not (own := (places >= 0) & (places < part.numerator.m)).any():
            continue
        places, levels = places[own], np.asarray(part.level)
        for j, (_, atom) in enumerate(part.atoms):
            if (u := of_subset.get((source.first, j))) is None:
                continue
            if not atom.summed:
                target = kinks.setdefault((part.first, j), np.zeros((part.numerator.m, u.shape[1])))
                target[places] = u[own]
            elif source.atoms[j][1].summed:
                kinks[part.first, j] = u
            else:  # a shared denominator, which the subset has copied for each of its rows
                shares = abs(weights[part.first - whole.layout.first + places] * levels[places])
                kinks[part.first, j] = (shares @ u[own] / (shares.sum() or 1.0))[None]
    return kinks
