"""One ratio or a minimax that has an apex, so that only the direction d from there counts.

The interior method finds the best d within the constraints that pass through the apex, on a plane
that cuts the apex off. The proof on that plane then becomes one for every direction.
"""

import copy
import math

import numpy as np

from distsum.certificates.certificate import Certificate, FarkasCertificate
from distsum.certificates.common_zero import clears_curves, find_common_zero, sides, slacks
from distsum.compiled.products import column_sums, product, product_size
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.methods.base import Outcome
from distsum.methods.external import OneCall
from distsum.methods.interior.gauge import Gauge
from distsum.methods.interior.method import solve_once
from distsum.methods.state import State, nested
from distsum.prepare.derived import on_one_rank
from distsum.prepare.objective import Evaluation
from distsum.prepare.preparation import PresolveSettings, moved_region
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.multipliers import EmptySet, Multipliers
from distsum.sets.region import FeasibleRegion

# Of the tolerance: what the direction is found to, and how far below its value the proved level is.
# The room between them pays for what is left of the slopes.
_FINER, _BELOW = 0.02, 0.5
_HALVINGS = 40  # of the step from the apex, to meet the curved constraints


class Normalisation(OneCall):
    stage = "interior"

    def _call(self, at_guess: Evaluation) -> State:
        presolved, region = self._instance, self._instance.region
        found, apex = sides(presolved), find_common_zero(presolved)
        if found is None or apex is None:
            return {}
        room, linear = slacks(presolved, region.A_ub, region.b_ub, apex), found.linear.A
        tight, equalities = np.flatnonzero(room == 0), len(region.b_eq)
        shares = 1 / np.where((sizes := product_size(linear, presolved.scale)) > 0, sizes, np.inf)
        # Beside other ratios, a numerator over a norm need not have its sign at the optimum.
        shares *= found.numerators.all() | ~found.numerators
        cone = FeasibleRegion(
            np.where(apex == region.lb, 0.0, -np.inf),
            np.where(apex == region.ub, 0.0, np.inf),
            region.A_ub[tight],
            np.zeros(len(tight)),
            region.A_eq,
            np.zeros(equalities),
        ).with_rows(column_sums(linear, shares)[0][None], np.array([1.0 * presolved.m]), equal=True)
        with presolved.team.together():
            solved = self._on_the_plane(cone, apex)
        if solved is None:
            return {}
        (inner, end), rows = solved, np.zeros(region.rows)
        assert end.x is not None
        state = {
            "x": _farthest(presolved, apex, end.x, room),
            "bound": np.array(end.certificate.bound),
        }
        state |= {"unit": np.array(end.unit)}
        if (conflict := end.certificate.farkas) is None:
            return state
        y = inner.preparation.original_multipliers(conflict.multipliers).rows
        rows[:equalities] = y[:equalities]
        rows[equalities + tight] = y[equalities + 1 :][: len(tight)]
        below = _BELOW * self._plan.options.tol * abs(end.fun)
        levels = end.certificate.bound, min(end.certificate.bound, end.fun - below)
        proof = _without_the_plane(inner, conflict, levels, -y[equalities] * shares)
        return state | proof | {"apex": apex, "y": rows, "bound": np.array(levels[1])}

    def _on_the_plane(
        self, cone: FeasibleRegion, apex: Array
    ) -> tuple[PresolvedProblem, Outcome] | None:
        """On this rank alone, with the apex as the origin."""
        presolved, tol = self._instance, _FINER * self._plan.options.tol
        origin, within = (
            presolved.preparation.origin + apex,
            copy.copy(presolved.preparation.original),
        )
        within.constraints, within.nonlinear = moved_region(cone, -origin), None
        frame = PresolveSettings(origin, presolved.scale, presolve=False)
        try:
            inner = on_one_rank(presolved.problem, None, frame, tol, presolved.control, within)
            end = solve_once(inner, tol)
        except (EmptySet, InputError):  # no direction gives the ratios the sign that they need
            return None
        # The plane leaves out directions of a wrong sign, which only a conflict can speak for.
        signed = any(
            part.denominator is not None and part.denominator.kinked for part in inner.block.parts
        )
        proved = end.certificate.farkas is not None or (
            end.certificate.bound > -math.inf and not signed
        )
        return (inner, end) if end.certificate.converged and proved else None

    def _value(self, x: Array) -> float:
        return Gauge(self._instance).reading(x).fun

    def _evidence(self) -> Certificate:
        found, layout = self._found, self._instance.layout
        bound = float(found["bound"])
        if "apex" not in found:
            return Certificate(True, bound)
        weights, multipliers = found["weights"][layout.first : layout.end], Multipliers(found["y"])
        conflict = FarkasCertificate(found["apex"], weights, multipliers, self._kinks())
        return Certificate(True, bound, multipliers, farkas=conflict, weights=weights)


def _without_the_plane(
    inner: PresolvedProblem, conflict: FarkasCertificate, levels: tuple[float, float], pulls: Array
) -> State:
    """A proof for the first level, made one for the second, lower level without the plane.

    The plane pulls on each ratio's affine side. More weight on the ratio, with a shorter slope of
    its norm, has the same force. Without a norm, the bounds are left to take it up.
    """
    weights, slopes = conflict.weights.copy(), dict[str, list[Array]]()
    for part in inner.block.parts:
        own, on_top = slice(part.first, part.first + part.numerator.m), part.numerator.kinked
        if (u := conflict.kinks.get((part.first, int(not on_top)))) is not None:
            old, new = (np.abs(part.ratio_at(np.full(part.numerator.m, level))) for level in levels)
            w, pull = conflict.weights[own], np.maximum(pulls[own], 0)
            weights[own] = (w * old + pull) / new if on_top else w + pull
            share = np.nan_to_num(w / weights[own] * (1.0 if on_top else old / new))
            slopes.setdefault(str(part.group), []).append(share[:, None] * u)
    kinks = {group: np.vstack(pieces) for group, pieces in slopes.items()}
    return {"weights": weights} | nested("kinks", kinks)


def _farthest(presolved: PresolvedProblem, apex: Array, d: Array, room: Array) -> Array:
    """As far along d as the constraints allow, or as the variables' sizes where none is met."""
    region = presolved.region
    rooms = np.concatenate([room, region.ub - apex, apex - region.lb])
    rates = np.concatenate([product(region.A_ub, d), d, -d])
    steps = (rooms / rates)[(rooms > 0) & (rates > 0)]
    step = steps.min(initial=1 / np.abs(d / presolved.scale).max())
    for _ in range(_HALVINGS):
        if clears_curves(presolved, apex + step * d):
            break
        step /= 2
    return apex + step * d
