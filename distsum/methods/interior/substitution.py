"""Which lifted variables the Newton system does without, each with the row that defines it.

A short form, and the slack of a short inequality, tie only a few variables together. Where there
are many, as under norms of neighbours or the ratios of a minimax, the system that is left is a
small part of the whole, and free variables get their stiffness from it directly.
"""

import numpy as np

from distsum.core.types import Array
from distsum.linalg.condensed import DENSE
from distsum.methods.interior.lifting import Lifting

_SHORT = 12  # entries
_TALL = (3, 64)  # with this many forms for each variable, the entries that still count as few
_FEWEST = 100  # rows of the system, up to which it is factored as a dense one anyway
_WORTHWHILE = 0.3  # the least share of them that must go


def substitutions(lifting: Lifting) -> list[tuple[Array, Array]]:
    """Stages of variables and their rows."""
    program, forms = lifting.program, lifting.forms
    size = int(program.free.sum()) + program.height
    if size <= _FEWEST or not (program.cones.count or len(lifting.rows.slacks)):
        return []
    lengths = np.diff(program.E.indptr) + np.bincount(
        program.jacobian_pattern[0], minlength=program.height
    )
    tall = forms + len(lifting.rows.slacks) >= _TALL[0] * lifting.n
    most = 1 + (_TALL[1] if tall else _SHORT)
    # Dense rows all go, if there are enough of them to leave one dense matrix.
    rows = np.append(
        lengths[:forms][program.free[lifting.form_variables]], lengths[lifting.inequalities]
    )
    if rows.sum() >= DENSE * (size - len(rows)) * (size - 2 * len(rows)):
        most = size
    short = np.flatnonzero((lengths[:forms] <= most) & program.free[lifting.form_variables])
    slack = np.flatnonzero(lengths[lifting.inequalities] <= most + 3)  # with D, 1 and the excess
    stages = [
        (lifting.form_variables.start + short, short),
        (lifting.rows.slacks[slack], lifting.inequalities.start + slack),
    ]
    if 2 * (len(short) + len(slack)) < _WORTHWHILE * size:
        return []
    return [stage for stage in stages if len(stage[0])]
