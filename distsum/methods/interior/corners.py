"""Proving a level where the best point has some ratio ‖r‖/D in a corner of 0/0.

The iterates keep D ≥ 0, though X need not imply it, and in such a corner that bound has a
multiplier which no proof may use. More weight on ‖r‖ − level·D, with a shorter subgradient of the
norm, has the same force.
"""

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior.lifting import Lifting
from distsum.methods.interior.position import Position


def extra_weights(lifting: Lifting, here: Position) -> Array:
    """What the rows' multipliers must gain, to stand for the bounds on their denominators."""
    program, cones, m = lifting.program, lifting.program.cones, lifting.soft
    assert program.terms is not None and here.level is not None
    z, count = here.p.z.copy(), len(lifting.limits.lower)
    z[cones.bounds :] = 0.0
    unheld = np.zeros(program.width)
    unheld[:count] = lifting.limits.multipliers(cones.force(z)[:count])[1]
    unheld[: lifting.n + 1] = 0.0
    is_head = np.zeros(program.width, bool)
    is_head[cones.slacks.variable[cones.bounds + cones.heads]] = True
    variables = program.terms.variable[lifting.rows.bottoms]
    slopes = here.level.weights[0] * here.at.tables[-1][1][lifting.rows.bottoms]
    rows = np.flatnonzero(is_head[lifting.rows.slacks[:m]] & (unheld[variables] * slopes < 0))
    rows = rows[np.unique(variables[rows], return_index=True)[1]]
    extra = np.zeros(program.height)
    extra[lifting.inequalities.start + rows] = -unheld[variables[rows]] / slopes[rows]
    return extra
