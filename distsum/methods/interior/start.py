"""A first iterate: strictly inside the bounds and cones, and near to the rows."""

import numpy as np

from distsum._types import Array
from distsum.methods.interior import settings
from distsum.methods.interior.lifting import Lifting
from distsum.methods.interior.point import Point
from distsum.methods.interior.program import Program, Values
from distsum.methods.interior.system import System


def first_point(
    lifting: Lifting, system: System, x: Array, freedom: float, emphasis: Array | None
) -> tuple[Point, Values]:
    """Collective. With a `freedom` far below 1, the point and the path from it stay near to x."""
    program, cones = lifting.program, lifting.program.cones
    w = _inside(program, _on_the_rows(lifting, system, x, freedom), freedom, lifting.n)
    heads = cones.slacks.take(cones.bounds + cones.heads)
    for _ in range(lifting.depth):
        norms = cones.tail_norms(cones.slacks.at(w)) / heads.slope
        w[heads.variable] = norms + freedom * np.maximum(norms, 1.0)
    at = program.at(w, emphasis)
    if len(lifting.slacks):
        shortfalls = at.residual[lifting.inequalities] - w[lifting.slacks] + w[lifting.excess]
        w[lifting.excess] = (1 + freedom) * max(shortfalls.max(), 0.0) + freedom
        w[lifting.slacks] = w[lifting.excess] - shortfalls
        at = program.at(w, emphasis)
    return with_duals(lifting, at, freedom), at


def with_duals(lifting: Lifting, at: Values, freedom: float, centred: Point | None = None) -> Point:
    """Multipliers on the scale of the gradient; those of a `centred` point are only rescaled."""
    program, cones, w = lifting.program, lifting.program.cones, at.w
    s, sizes = cones.slacks.at(w), np.maximum(np.abs(w), 1.0)
    y = program.completed(at, np.zeros(program.height))
    worth = float(np.abs(at.gradient + program.pulled(at, y)) @ program.room(w, sizes))
    gap = settings.FIRST_GAP * freedom**2 * (worth or at.size or 1.0)
    z = cones.inverse(s) * (gap / max(cones.degree, 1))
    y[lifting.inequalities] = cones.force(z)[lifting.slacks]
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
