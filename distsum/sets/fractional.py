"""The minimum of one linear ratio N/D over a polyhedron, by the method of Dinkelbach (1967).

With D > 0, the ratio is at least λ everywhere exactly if min N − λD ≥ 0, which is an LP. Otherwise
the solution of that LP has a lower ratio, which becomes the next λ. The transformation of Charnes
and Cooper (1962) needs only one LP, but it moves the constants into the matrix, where HiGHS would
drop an epsilon in a denominator or misjudge a distant bound.
"""

import functools
import math

import numpy as np

from distsum.core.tolerances import ACCUMULATED_ROUNDING
from distsum.core.types import Array
from distsum.sets.lp import LinearProgram, Solution
from distsum.sets.region import LP_ROUNDING

Linear = tuple[Array, float]  # the affine function a·x + b
# Each LP looks for a ratio that is lower by this share. At the current ratio itself the costs would
# cancel, and rounding would decide between a large denominator and a small one.
_IMPROVEMENT = LP_ROUNDING
_MOST_ITERATIONS = 60  # convergence is superlinear, so this only ends a numerical cycle
_RAY_GAP = 1e-7  # the relative gap between an infimum along a ray and the point returned for it


def least_ratio(program: LinearProgram, numerator: Linear, denominator: Linear) -> Solution:
    """Minimise a ratio whose denominator is ≥ 0. The value is −inf if no finite bound is found.

    If the infimum is only approached along a ray, `x` is a point far out on it.
    """
    (a, _), (c, _) = numerator, denominator
    clearance = functools.cache(lambda: program.clearance(*denominator))
    largest_denominator = program.minimise(-c, cold=True)
    x, ray = largest_denominator.x, None
    if x is not None:
        level = _value(numerator, x) / (_value(denominator, x) or clearance())
    elif largest_denominator.value == -math.inf:
        level, ray = _best_ray(program, a, c)
    else:
        return Solution(math.nan)
    for _ in range(_MOST_ITERATIONS):
        if not math.isfinite(level):
            break
        target = level - _IMPROVEMENT * abs(level)
        found = program.minimise(a - target * c)
        if found.x is None:
            break
        N, D = _value(numerator, found.x), _value(denominator, found.x)
        D = D if D > 0 else np.float64(clearance())
        if D <= 0 and N < 0:  # a pole, at which the ratio falls without bound
            break
        if D > 0 and target > N / D:
            x, level = found.x, N / D
            continue
        # No lower ratio exists. If the level came from a ray, a point must still be found.
        if x is None and D > 0 and 2 * level - target >= N / D:
            x = found.x
        elif x is None and ray is not None and level:
            x = found.x + ray * max((N - level * D) / (_RAY_GAP * abs(level) * (c @ ray)), 1.0)
        gap = found.value - found.bound
        least_denominator = clearance() if gap else 1.0
        return Solution(
            level, x, None, target - gap / least_denominator if least_denominator > 0 else -math.inf
        )
    return Solution(-math.inf)


def _value(linear: Linear, x: Array) -> np.float64:
    """Return a·x + b, or exactly 0 if that is within rounding error of 0."""
    terms = np.append(linear[0] * x, linear[1])
    total = np.float64(math.fsum(terms))
    return total * (abs(total) > ACCUMULATED_ROUNDING * np.abs(terms).sum())


def _best_ray(program: LinearProgram, a: Array, c: Array) -> tuple[np.float64, Array | None]:
    """Return the least limit a·d/c·d of the ratio over the rays d with c·d > 0, and its ray."""
    size = float(np.abs(c) @ program.scale)
    rays = program.region.recession_cone().with_rows(c[None], np.array([size]), equal=True)
    found = LinearProgram(rays, program.scale).minimise(a)
    return np.float64(found.value / size), found.x
