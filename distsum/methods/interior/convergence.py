"""How near an iterate is to an answer, judged with the forms that its x really has."""

import math
from typing import NamedTuple

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior import settings
from distsum.methods.interior.lifting import Lifting
from distsum.methods.interior.point import Point, tempered
from distsum.methods.interior.program import Values


class Duals(NamedTuple):
    """Multipliers that leave a reduced cost only where a row or bound of X could hold it."""

    at: Values
    y: Array
    reduced: Array


def is_far_off(lifting: Lifting, at: Values) -> bool:
    """Whether some equality is missed by more than even the largest variable could excuse."""
    forms, spans = lifting.equalities
    excused = 2 * settings.ROWS * np.abs(at.w).max() + settings.VANISHED[0]
    return bool((np.abs(at.residual[forms]) > excused * spans).any())


def meets_rows(lifting: Lifting, w: Array, slack: float = 1.0) -> bool:
    """`slack` loosens the test for rows whose variables are all about 0."""
    if not lifting.region.rows and not lifting.balls:
        return True
    program, rows, exact = lifting.program, lifting.limits.rows, lifting.exact(w)
    misses, slopes = rows.at(exact), np.abs(rows.slope)
    misses[: lifting.limits.equalities] = np.abs(misses[: lifting.limits.equalities])
    share, most = settings.VANISHED
    floor = slack * np.minimum(share * lifting.row_spans, most)
    sizes, forms = tempered(exact), lifting.form_variables
    sizes[forms] = (program.magnitudes @ sizes)[: lifting.forms] - sizes[forms]
    if not (misses <= settings.ROWS * slopes * sizes[rows.variable] + floor).all():
        return False
    if not lifting.balls:
        return True
    x = lifting.x(w)
    return all(math.dist(x, c) <= r + min(settings.ROWS * r, most) for c, r in lifting.region.balls)


def shows_empty(lifting: Lifting, p: Point, at: Values) -> bool:
    """With no objective: whether the rows, weighted by y, are positive on all bounds and cones."""
    program, cones = lifting.program, lifting.program.cones
    if (value := float(p.y @ at.residual)) <= p.gap:
        return False
    _, y, reduced = duals(lifting, p, at)
    room = np.where(reduced > 0, p.w - program.lower, program.upper - p.w)
    room[np.abs(reduced) <= settings.CANCELLED * _forces(lifting, p, at, y)] = 0.0
    return value > 2 * (np.abs(reduced) @ room + p.s[cones.bounds :] @ p.z[cones.bounds :])


def _forces(lifting: Lifting, p: Point, at: Values, y: Array) -> Array:
    """The size of the terms in each reduced cost."""
    program, slacks = lifting.program, lifting.program.cones.slacks
    held = np.bincount(slacks.variable, np.abs(slacks.slope * p.z), program.width)
    return program.column_sizes(at, y) + held


def duals(lifting: Lifting, p: Point, at: Values) -> Duals:
    program, cones = lifting.program, lifting.program.cones
    y = p.y.copy()
    y[lifting.inequalities] = np.maximum(y[lifting.inequalities], 0.0)
    y = program.completed(at, y)
    forces, z = at.gradient + program.pulled(at, y), p.z.copy()
    z[: cones.bounds] = 0.0
    tails = z[cones.bounds :]
    for heads, places in lifting.all_norms():
        # A norm's subgradient is no longer than the norm's weight.
        weight, own = np.maximum(forces[heads.variable] / heads.slope, 0.0), tails[places]
        shares = np.fmin(weight / np.sqrt(np.einsum("ij,ij->i", own, own)), 1.0)
        tails[places] = own * shares[:, None]
    held = cones.force(z)
    reduced = (forces - held)[: len(lifting.limits.lower)]
    y[: lifting.forms] += lifting.limits.multipliers(reduced)[1][lifting.form_variables]
    return Duals(at, y, at.gradient + program.pulled(at, y) - held)


def exact_duals(lifting: Lifting, p: Point, at: Values) -> Duals:
    """Collective."""
    program = lifting.program
    exact = program.at(np.clip(lifting.exact(p.w), program.lower, program.upper), at.emphasis)
    return duals(lifting, p, exact if exact.objective < math.inf else at)


def unproved(
    lifting: Lifting, p: Point, found: Duals, convex: bool, size: float, felt: Array | float = 0.0
) -> float:
    """The gain that these multipliers leave possible, for a sum of this size.

    For a convex sum that is the gap to its bound, which an open side makes infinite unless its
    reduced cost is balanced. `felt` is a further force, by variable, to measure that against.
    """
    program, cones, (at, y, reduced) = lifting.program, lifting.program.cones, found
    w, slope = at.w, np.abs(reduced)
    room = np.where(reduced > 0, w - program.lower, program.upper - w)
    lengths = np.maximum(np.abs(w), 1.0)
    force = _forces(lifting, p, at, y) + settings.SMALL * size / lengths + felt
    own, share = slice(lifting.n), (slope / force)[: lifting.n]
    if convex:
        lengths[own][share > settings.BALANCED] = math.inf
    else:
        lengths[own] *= settings.STRAIGHT * share
    cone_gap = p.s[cones.bounds :] @ p.z[cones.bounds :]
    return float(slope @ np.minimum(room, lengths) + cone_gap + abs(y @ at.residual))
