"""Initial points: strictly inside K, near the rows, on the central path, and different by start.

A least-squares step goes onto the equalities, as in Mehrotra (1992), and the point is then pushed
inside its bounds, as by IPOPT's bound_push. `freedom` scales that push, and its square scales μ. So
1 gives a cold start, and a small value a warm start whose iterates stay near the given x.
"""

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior import settings
from distsum.methods.interior.formulation.lifting import Lifting
from distsum.methods.interior.formulation.problem import Values
from distsum.methods.interior.iterate import Iterate
from distsum.methods.interior.kkt import KKTSystem, least_norm_step
from distsum.methods.interior.state import EMPTY, Phase
from distsum.prepare.presolved import PresolvedProblem

# What `LiftedProblem.evaluate` takes in place of weights for the ratios.
_TRUE_WEIGHTS, _NO_OBJECTIVE = None, EMPTY


def initial_primal(lifting: Lifting, kkt: KKTSystem, x: Array, freedom: float) -> Array:
    """Return a w near x and strictly inside K, whose inequalities have no slack yet. Collective."""
    problem, reduce, n = lifting.problem, lifting.problem.reduce, lifting.n
    w = np.clip(lifting.lifted(x), problem.lower, problem.upper)
    residual = problem.rhs - problem.E @ w
    residual[lifting.form_count :] = 0.0
    if reduce.any(residual):
        sizes = np.maximum(np.abs(w), 1.0)
        w = w + least_norm_step(kkt, sizes, residual, settings.COARSEST_ACCURACY)
    # Go inside every bound by a share of a typical slack, or of the worst violation.
    slacks = np.minimum(w - problem.lower, problem.upper - w)
    usual = np.minimum(np.abs(slacks), np.maximum(np.abs(w), 1.0))[:n][problem.free[:n]]
    typical = reduce.mean(usual) if usual.size else 0.0
    typical = max(typical, settings.NEGLIGIBLE, -reduce.min(slacks))
    margin = np.minimum(
        freedom * settings.BOUND_PUSH * typical, (problem.upper - problem.lower) / 4
    )
    w = np.clip(w, problem.lower + margin, problem.upper - margin)
    return without_slacks(lifting, w, freedom)


def without_slacks(lifting: Lifting, w: Array, freedom: float) -> Array:
    """Return w with 0 for the excess and the slacks, and each unset head just above its norm."""
    cones, w = lifting.problem.cones, w.copy()
    w[lifting.excess] = w[lifting.inequalities.slacks] = 0.0
    heads = cones.slacks.take(cones.bound_count + cones.heads)
    unset = w[heads.variable] == 0
    for _ in range(lifting.norm_depth):
        norms = (cones.tail_norms(cones.slacks.at(w)) / heads.slope)[unset]
        w[heads.variable[unset]] = norms + freedom * np.maximum(norms, 1.0)
    return w


def with_slacks(lifting: Lifting, values: Values, freedom: float, *, set_excess: bool) -> Array:
    """Return the point with slacks that meet the inequalities, or are positive where none can.

    Without `set_excess`, the rows that hold the excess are left to `dinkelbach.LevelRows`.
    """
    w, rows, count = values.w.copy(), lifting.inequalities, lifting.excess_count
    residuals = values.residual[lifting.inequality_rows]
    residuals = np.where(np.isfinite(residuals), residuals, 0.0)
    margins = np.where(w[rows.slacks] == 0, freedom * np.maximum(np.abs(residuals), 1.0), 0.0)
    slacks = np.where(residuals < -settings.NEGLIGIBLE * margins, -residuals, margins)
    if count and set_excess:
        worst = lifting.problem.reduce.max(residuals[:count], 0.0)
        w[lifting.excess] = (1 + freedom) * worst + freedom
        slacks[:count] = w[lifting.excess] - residuals[:count]
    elif count:
        slacks[:count] = 0.0
    w[rows.slacks] += slacks / rows.slack_slopes
    return w


def initial_iterate(
    lifting: Lifting, values: Values, freedom: float, centred: Iterate | None = None
) -> Iterate:
    """Return an iterate at this w with z = μ·s⁻¹, for a μ in proportion to what f could gain.

    The multipliers of an iterate that is already `centred` are only rescaled to that μ.
    """
    problem, cones, w, rows = lifting.problem, lifting.problem.cones, values.w, lifting.inequalities
    s, sizes, dot = cones.slacks.at(w), np.maximum(np.abs(w), 1.0), problem.reduce.dot
    y = problem.with_defined_multipliers(values, np.zeros(problem.height))
    slopes = np.abs(problem.lagrangian_gradient(values, y))
    gain = float(dot(slopes, problem.distance_to_bounds(w, sizes)))
    total = settings.INITIAL_COMPLEMENTARITY * freedom**2 * (gain or values.magnitude or 1.0)
    if centred is None:
        z = cones.inverse(s) * (total / max(cones.degree, 1))
        y[lifting.inequality_rows] = cones.transposed_product(z)[rows.slacks] / rows.slack_slopes
    else:
        factor = total / (centred.complementarity or 1.0)
        y, s, z = factor * centred.y, centred.s, factor * centred.z
    leading = cones.slacks.take(cones.leading)
    limits = s[cones.leading] + settings.FAR * np.abs(leading.slope) * sizes[leading.variable]
    y = problem.with_defined_multipliers(values, y)
    return Iterate(w, y, s, z, float(dot(s, z)), gain, limits)


class StartSampler:
    """Makes the starts of a multistart differ. No start depends on how many there are.

    With a large μ, every start would be drawn to the same central path. So an even start is a warm
    start from a random point. An odd one first minimises the ratios with weights of its own, and
    is then a warm start from where that ends. This is our own heuristic.
    """

    def __init__(self, presolved: PresolvedProblem, lifting: Lifting, seed: int) -> None:
        self._presolved, self._seed, ratios = presolved, seed, lifting.problem.ratios
        self._ratio_count = 0 if ratios is None else len(ratios.numerator)

    def point(self, start: int) -> Array:
        presolved = self._presolved
        x, box = presolved.space.guess, presolved.region.enclosure
        if start == 0:
            return x
        radius = settings.START_RADIUS * np.maximum(np.abs(x), presolved.scale)
        radius = np.where(box.ub - box.lb < settings.FAR * radius, box.ub - box.lb, radius)
        drawn = np.random.default_rng([self._seed, start]).uniform(-1, 1, len(x))
        return np.clip(x + radius * drawn, box.lb, box.ub)

    def first_phase(self, start: int) -> Phase:
        """Return the first phase of this start that has an objective."""
        return Phase.WEIGHTED if start % 2 and self._ratio_count > 1 else Phase.REGULAR

    def freedom(self, start: int) -> float:
        own_point = start > 0 or self._presolved.x0 is not None
        return (
            settings.WARM_START if own_point and self.first_phase(start) is Phase.REGULAR else 1.0
        )

    def ratio_weights(self, start: int, phase: Phase) -> Array | None:
        """Return the weights for `LiftedProblem.evaluate` in this phase.

        The best point of a sum is often where one ratio is at its best, in too narrow a basin for a
        random point to hit. So if there are few ratios, each is favoured by one start.
        """
        if phase is not Phase.WEIGHTED:
            return _TRUE_WEIGHTS if phase is Phase.REGULAR else _NO_OBJECTIVE
        count, least = self._ratio_count, settings.LEAST_WEIGHT
        if start // 2 < count <= settings.FEW_RATIOS:
            return np.where(np.arange(count) == start // 2, 1.0, least)
        return least ** np.random.default_rng([self._seed, start]).random(count)
