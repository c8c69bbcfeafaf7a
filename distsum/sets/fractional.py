"""The least value of one linear ratio over a polyhedron, by Dinkelbach's iteration.

The ratio is at least λ just where N − λD is at least 0, and that is an LP. Its solution gives a
lower λ, until it does not. Unlike the substitution of Charnes and Cooper, this keeps constants out
of the matrix, where an epsilon in a denominator or a far bound would be lost.
"""

import functools
import math

import numpy as np

from distsum.core.types import Array
from distsum.sets.lp import LinearProgram, Solution

Linear = tuple[Array, float]  # a·x + b
_ZERO = 1e-13  # relative to its terms: a value that an LP's solution cannot tell from 0
# Each LP looks for a ratio lower by this share. At the level itself its costs would cancel, and
# rounding would choose between a large denominator and a small one.
_MARGIN = 1e-12
_MOST_ITERATIONS = 60  # it converges faster than linearly, so this only ends a numerical cycle
_SHORT = 1e-7  # of a limit along a ray: by how much the point that stands for it falls short


def least_ratio(program: LinearProgram, top: Linear, bottom: Linear) -> Solution:
    """For a denominator that is ≥ 0. If the least value is a limit along a ray, `x` is far out."""
    (a, _), (c, _) = top, bottom
    clearance = functools.cache(lambda: program.clearance(*bottom))
    widest = program.minimise(-c, cold=True)
    x, ray = widest.x, None
    if x is not None:
        level = _value(top, x) / (_value(bottom, x) or clearance())
    elif widest.value == -math.inf:
        level, ray = _best_ray(program, a, c)
    else:
        return Solution(math.nan)
    for _ in range(_MOST_ITERATIONS):
        if not math.isfinite(level):
            break
        beaten = level - _MARGIN * abs(level)
        found = program.minimise(a - beaten * c)
        if found.x is None:
            break
        N, D = _value(top, found.x), _value(bottom, found.x)
        D = D if D > 0 else np.float64(clearance())
        if D <= 0 and N < 0:
            break
        if D > 0 and beaten > N / D:
            x, level = found.x, N / D
            continue
        if x is None and D > 0 and 2 * level - beaten >= N / D:
            x = found.x
        elif x is None and ray is not None and level:
            x = found.x + ray * max((N - level * D) / (_SHORT * abs(level) * (c @ ray)), 1.0)
        doubt = found.value - found.bound
        least_bottom = clearance() if doubt else 1.0
        return Solution(
            level, x, None, beaten - doubt / least_bottom if least_bottom > 0 else -math.inf
        )
    return Solution(-math.inf)


def _value(linear: Linear, x: Array) -> np.float64:
    terms = np.append(linear[0] * x, linear[1])
    total = np.float64(math.fsum(terms))
    return total * (abs(total) > _ZERO * np.abs(terms).sum())


def _best_ray(program: LinearProgram, a: Array, c: Array) -> tuple[np.float64, Array | None]:
    """The least limit of the ratio along the rays on which the denominator grows, and its ray."""
    size = float(np.abs(c) @ program.scale)
    rays = program.region.recession_cone().with_rows(c[None], np.array([size]), equal=True)
    found = LinearProgram(rays, program.scale).minimise(a)
    return np.float64(found.value / size), found.x
