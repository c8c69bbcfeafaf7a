"""The method for a single ratio or a minimax whose ratios are all 0/0 at one point of X.

Only the direction d from that common zero counts; `certificates/common_zero.py` explains why. The
interior-point method finds the best d in the tangent cone, on a plane that cuts the zero off. The
certificate on that plane then becomes one for every direction.
"""

import math

import numpy as np

from distsum.certificates.certificate import Certificate, FarkasCertificate
from distsum.certificates.common_zero import (
    CommonZero,
    exchanged_for_weight,
    find_common_zero,
    is_inside_curved_constraints,
    slacks,
)
from distsum.compiled.products import column_sums, product, product_size
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.methods.base import Outcome
from distsum.methods.external import OneCall
from distsum.methods.interior.method import solve_once
from distsum.methods.state import State, nested
from distsum.prepare.derived import over_region
from distsum.prepare.evaluator import BlockEvaluation
from distsum.prepare.objective import Evaluation
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.multipliers import EmptySet, Multipliers
from distsum.sets.region import FeasibleRegion

# These are shares of the tolerance. The gap between them pays for the dual residual.
_DIRECTION_TOLERANCE = 0.02  # to which the best direction is found
_LEVEL_GAP = 0.5  # by which the proved level lies below the value
_HALVINGS = 40  # of the step from the common zero, to meet the curved constraints


class Normalisation(OneCall):
    """Every rank solves the whole normalised problem for itself."""

    stage = "interior"

    def _call(self, at_guess: Evaluation) -> State:
        presolved, region = self._presolved, self._presolved.region
        if (zero := find_common_zero(presolved)) is None:
            return {}
        slack = slacks(presolved, region.A_ub, region.b_ub, zero.point)
        active, equalities = np.flatnonzero(slack == 0), len(region.b_eq)
        shares = _shares_in_plane(zero, presolved.scale)
        plane = column_sums(zero.affine_sides, shares)[0]
        section = _tangent_cone(region, zero.point, active).with_rows(
            plane[None], np.array([float(presolved.m)]), equal=True
        )
        with presolved.team.together():
            solved = self._best_direction(section, zero.point)
        if solved is None:
            return {}
        normalised, end = solved
        assert end.x is not None
        level, farkas = end.certificate.bound, end.certificate.farkas
        x = _point_along(presolved, zero.point, end.x, slack)
        state = {"x": x, "bound": np.array(level), "unit": np.array(end.unit)}
        if farkas is None:
            return state

        # The section's rows are the equalities, the plane, and then the active inequalities.
        y = normalised.preparation.original_multipliers(farkas.multipliers).rows
        rows = np.zeros(region.rows)
        rows[:equalities] = y[:equalities]
        rows[equalities + active] = y[equalities + 1 :][: len(active)]
        lower = min(level, end.fun - _LEVEL_GAP * self._plan.options.tol * abs(end.fun))
        parts, on_sides = normalised.block.parts, -y[equalities] * shares
        weights, kinks = exchanged_for_weight(parts, farkas, on_sides, level, lower)
        by_group: dict[str, list[Array]] = {}
        for part in parts:
            if (u := kinks.get((part.first, 0 if part.numerator.kinked else 1))) is not None:
                by_group.setdefault(str(part.group), []).append(u)
        state |= {"common_zero": zero.point, "y": rows, "weights": weights}
        state |= nested("kinks", {group: np.vstack(us) for group, us in by_group.items()})
        return state | {"bound": np.array(lower)}

    def _best_direction(
        self, section: FeasibleRegion, zero: Array
    ) -> tuple[PresolvedProblem, Outcome] | None:
        """Solve on this rank alone, with the common zero as the origin; None without a proof."""
        tol = _DIRECTION_TOLERANCE * self._plan.options.tol
        try:
            normalised = over_region(self._presolved, section, zero, tol)
            end = solve_once(normalised, tol)
        except (EmptySet, InputError):  # no direction gives the ratios the sign that they need
            return None
        # The plane leaves out the directions in which a numerator over a norm has the wrong sign.
        # A bound from the plane says nothing of those; only a Farkas certificate does.
        over_norm = any(
            part.denominator is not None and part.denominator.kinked
            for part in normalised.block.parts
        )
        certificate = end.certificate
        proved = certificate.farkas is not None or (certificate.bound > -math.inf and not over_norm)
        return (normalised, end) if certificate.converged and proved else None

    def _value(self, x: Array) -> float:
        presolved = self._presolved
        if not presolved.is_minimax:
            return super()._value(x)
        at = BlockEvaluation(presolved.block, presolved.callbacks, x)
        own = max((float(rows.f.max()) for rows in at.parts), default=-math.inf)
        return max(presolved.team.allgather(own))

    def _certificate(self) -> Certificate:
        found, layout = self._found, self._presolved.layout
        bound = float(found["bound"])
        if "common_zero" not in found:
            return Certificate(True, bound)
        weights, multipliers = found["weights"][layout.first : layout.end], Multipliers(found["y"])
        farkas = FarkasCertificate(found["common_zero"], weights, multipliers, self._kinks())
        return Certificate(True, bound, multipliers, farkas=farkas, weights=weights)


def _shares_in_plane(zero: CommonZero, scale: Array) -> Array:
    """Return the sᵢ of the plane Σ sᵢ·Lᵢ(d) = m, with which every term is about 1."""
    magnitudes = product_size(zero.affine_sides, scale)
    shares = 1 / np.where(magnitudes > 0, magnitudes, np.inf)
    # Beside ratios of the other kind, a numerator over a norm need not be positive at the optimum.
    return shares if zero.is_numerator.all() else shares * ~zero.is_numerator


def _tangent_cone(region: FeasibleRegion, x: Array, active: Array) -> FeasibleRegion:
    """Return the feasible directions at x, where these rows of A_ub are active."""
    return FeasibleRegion(
        np.where(x == region.lb, 0.0, -np.inf),
        np.where(x == region.ub, 0.0, np.inf),
        region.A_ub[active],
        np.zeros(len(active)),
        region.A_eq,
        np.zeros(len(region.b_eq)),
    )


def _point_along(presolved: PresolvedProblem, zero: Array, d: Array, slack: Array) -> Array:
    """Go along d as far as the constraints allow, but no further than the variables' scale."""
    region = presolved.region
    distances = np.concatenate([slack, region.ub - zero, zero - region.lb])
    rates = np.concatenate([product(region.A_ub, d), d, -d])
    steps = (distances / rates)[(distances > 0) & (rates > 0)]
    step = steps.min(initial=1 / np.abs(d / presolved.scale).max())
    for _ in range(_HALVINGS):
        if is_inside_curved_constraints(presolved, zero + step * d):
            break
        step /= 2
    return zero + step * d
