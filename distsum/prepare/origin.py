"""The choice of an origin, so that a large offset in the data is not mistaken for a size.

If x varies by 1 around 1e9, relative tolerances are far too loose and affine functions lose nine
digits to cancellation. The rules here are our own heuristic.
"""

import numpy as np

from distsum.core.types import Array
from distsum.prepare.sample import COST, INEQUALITY, TERM
from distsum.prepare.scaling import Scaling
from distsum.sets.region import FeasibleRegion

_FAR = 1e2  # the origin moves only to a point this many typical sizes away
_MOST_WORK = 5e5  # multiplications for the least-squares fit, which a larger problem goes without
_INACTIVE = 10.0  # an inequality whose slack is this many median residuals leaves the next fit
_FITS = 4


def nearest_in_box(point: Array, region: FeasibleRegion, movable: Array) -> Array:
    """Clip the point to the bounds, with 0 for the variables that cannot be shifted."""
    return np.where(movable, np.clip(point, region.enclosure.lb, region.enclosure.ub), 0.0)


def find_origin(scaling: Scaling, region: FeasibleRegion, movable: Array) -> Array:
    """Return the origin: 0 for each variable, unless its nearer bound or the centre of the data is
    far off.

    The centre is the point at which the sampled affine functions are all small at once. There is
    one if the problem has been translated by much more than its own extent.
    """
    origin = np.zeros(region.n)
    corner = centre = nearest_in_box(origin, region, movable)
    lb, ub = region.enclosure.lb, region.enclosure.ub
    nearer_bound = np.nan_to_num(np.where(-lb < ub, lb, ub), posinf=0.0, neginf=0.0) * movable
    if nearer_bound.any():
        sample, (sizes, known) = scaling.sample, scaling.sizes(region, nearer_bound, None)
        far = (np.abs(nearer_bound) > _FAR * sizes) & (known | (nearer_bound == corner))
        remainders = np.abs(sample.at(nearer_bound))
        cancels, nearly_cancels = np.zeros((2, region.n), bool)
        shrunk = (_FAR * remainders < np.abs(sample.constants)) & (sample.kinds != COST)
        cancels[sample.columns[shrunk[sample.rows]]] = True
        # A denominator that nearly vanishes at the bound would lose its digits without a shift.
        nearly_cancels[
            sample.columns[(shrunk & (remainders > 0) & (sample.kinds == TERM))[sample.rows]]
        ] = True
        origin = nearer_bound * (
            (far & (cancels | (nearer_bound == corner))) | nearly_cancels | (lb == ub)
        )
        corner = centre = np.where(origin != 0, origin, corner)
    for _ in range(2):  # a second fit removes the rounding of the first
        step = _towards_centre(scaling, centre, lb, ub, movable & (lb < ub))
        if step is None:
            break
        centre = nearest_in_box(centre + step, region, movable)
    if centre is corner:
        return origin
    sizes, known = scaling.sizes(region, centre, None)
    return np.where(known & (np.abs(centre - origin) > _FAR * sizes), centre, origin)


def _towards_centre(scaling: Scaling, x: Array, lb: Array, ub: Array, free: Array) -> Array | None:
    """Return the least-squares step from x to the centre, or None if it makes no constant much
    smaller.
    """
    sample, n = scaling.sample, len(x)
    b, unit = sample.at(x), np.exp(scaling.relative) * free
    if (len(b) + n) * n * n > _MOST_WORK or not b.any():
        return None
    A = np.zeros((len(b), n))
    A[sample.rows, sample.columns] = sample.values * unit[sample.columns]
    norms = np.linalg.norm(A, axis=1)
    rows = np.flatnonzero((norms > 0) & (sample.kinds != COST))
    A, b, is_inequality = (
        A[rows] / norms[rows, None],
        b[rows] / norms[rows],
        sample.kinds[rows] == INEQUALITY,
    )
    if not b.any():
        return None
    # Inequalities and bounds with a very large slack say nothing about the centre.
    equation_constants = b[(b != 0) & ~is_inequality]
    typical = (
        np.abs(equation_constants).max()
        if equation_constants.size
        else np.median(np.abs(b[b != 0]))
    )
    A = np.vstack([A, np.eye(n)[free], -np.eye(n)[free]])
    b = np.concatenate([b, ((x - ub) / unit)[free], ((lb - x) / unit)[free]])
    is_inequality = np.append(is_inequality, np.ones(2 * free.sum(), bool))
    used = ~is_inequality | (b >= -_FAR * typical)
    for _ in range(_FITS):
        step = np.linalg.lstsq(A[used], -b[used])[0]
        residuals = A @ step + b
        inactive = (
            used & is_inequality & (residuals < -_INACTIVE * np.median(np.abs(residuals[used])))
        )
        if not inactive.any():
            break
        used &= ~inactive
    shrunk = _FAR * np.abs(residuals[used]) < np.abs(b[used])
    return step * unit if shrunk.any() else None
