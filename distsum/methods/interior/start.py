"""A first iterate: strictly inside the bounds and cones, and near to the rows."""

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior import settings
from distsum.methods.interior.lifting import Lifting
from distsum.methods.interior.point import Point
from distsum.methods.interior.program import Program, Values
from distsum.methods.interior.system import System


def first_primal(lifting: Lifting, system: System, x: Array, freedom: float) -> Array:
    """Collective. With a `freedom` far below 1, the point and the path from it stay near to x.

    The inequalities have no slack yet.
    """
    w = _inside(lifting.program, _on_the_rows(lifting, system, x, freedom), freedom, lifting.n)
    return without_slack(lifting, w, freedom, slice(None))


def without_slack(lifting: Lifting, w: Array, freedom: float, rows: slice) -> Array:
    """With no excess, no slack in these inequalities, and a margin for each head that has none."""
    cones, w = lifting.program.cones, w.copy()
    w[lifting.excess] = w[lifting.rows.slacks[rows]] = 0.0
    heads = cones.slacks.take(cones.bounds + cones.heads)
    unset = w[heads.variable] == 0
    for _ in range(lifting.depth):
        norms = (cones.tail_norms(cones.slacks.at(w)) / heads.slope)[unset]
        w[heads.variable[unset]] = norms + freedom * np.maximum(norms, 1.0)
    return w


def give_slack(lifting: Lifting, at: Values, freedom: float, *, excess: bool) -> Array:
    """The point with slacks that meet the inequalities, or keep a margin where they cannot."""
    w, rows, soft = at.w.copy(), lifting.rows, lifting.soft
    level_residuals = at.residual[lifting.inequalities]
    level_residuals = np.where(np.isfinite(level_residuals), level_residuals, 0.0)
    least = np.where(w[rows.slacks] == 0, freedom * np.maximum(np.abs(level_residuals), 1.0), 0.0)
    slacks = np.where(level_residuals < -settings.SMALL * least, -level_residuals, least)
    if soft and excess:
        w[lifting.excess] = (1 + freedom) * max(level_residuals[:soft].max(), 0.0) + freedom
        slacks[:soft] = w[lifting.excess] - level_residuals[:soft]
    elif soft:  # `Level` sees to these
        slacks[:soft] = 0.0
    w[rows.slacks] += slacks / rows.slopes
    return w


def with_duals(lifting: Lifting, at: Values, freedom: float, centred: Point | None = None) -> Point:
    """Multipliers on the scale of the gradient; those of a `centred` point are only rescaled."""
    program, cones, w = lifting.program, lifting.program.cones, at.w
    s, sizes = cones.slacks.at(w), np.maximum(np.abs(w), 1.0)
    y = program.completed(at, np.zeros(program.height))
    worth = float(np.abs(at.gradient + program.pulled(at, y)) @ program.room(w, sizes))
    gap = settings.FIRST_GAP * freedom**2 * (worth or at.size or 1.0)
    z = cones.inverse(s) * (gap / max(cones.degree, 1))
    y[lifting.inequalities] = cones.force(z)[lifting.rows.slacks] / lifting.rows.slopes
    if centred is not None:
        factor = gap / (centred.gap or 1.0)
        y, s, z = factor * centred.y, centred.s, factor * centred.z
    opened = cones.slacks.take(cones.open)
    reach = s[cones.open] + settings.REACH * np.abs(opened.slope) * sizes[opened.variable]
    return Point(w, program.completed(at, y), s, z, reach, lag=worth)


def _on_the_rows(lifting: Lifting, system: System, x: Array, freedom: float) -> Array:
    """The nearest point at which the forms, once moved into their bounds, are those of x."""
    program, w = lifting.program, lifting.lifted(x)
    w = np.clip(w, program.lower, program.upper)
    miss = program.limit - program.E @ w
    miss[lifting.forms :] = 0.0
    if not miss.any():
        return w
    return w + system.least_change(np.maximum(np.abs(w), 1.0), miss, settings.ACCURACY[1])


def _inside(program: Program, w: Array, freedom: float, n: int) -> Array:
    """As Mehrotra does, go as far inside every bound as the worst one is violated."""
    slacks = np.minimum(w - program.lower, program.upper - w)
    usual = np.minimum(np.abs(slacks), np.maximum(np.abs(w), 1.0))[:n][program.free[:n]]
    typical = max(usual.mean() if usual.size else 0.0, settings.SMALL, -slacks.min())
    margin = np.minimum(freedom * settings.MARGIN * typical, (program.upper - program.lower) / 4)
    return np.clip(w, program.lower + margin, program.upper - margin)
