"""Where to put the origin, so that an offset in the data is not taken for a size."""

import numpy as np

from distsum._types import Array
from distsum.prepared.sample import COST, INEQUALITY
from distsum.prepared.scaling import Scaling
from distsum.sets.region import Region

_FAR = 1e2  # a centre this many sizes away is worth moving to
_MOST_WORK = 2e7  # multiplications for the least squares; larger problems are re-centred later
_IDLE = 10.0  # an inequality with this many times the usual residual is left out of the next fit
_FITS = 4


def nearest_in_box(point: Array, region: Region, movable: Array) -> Array:
    return np.where(movable, np.clip(point, region.enclosure.lb, region.enclosure.ub), 0.0)


def find_origin(scaling: Scaling, region: Region, movable: Array) -> Array:
    """0, unless the corner of the bounds nearest to it, or the centre of the data, is far away.

    The centre is where the affine functions are all small at once, as they are in a problem that
    has been shifted by much more than its own extent.
    """
    origin = np.zeros(region.n)
    corner = centre = nearest_in_box(origin, region, movable)
    if corner.any():
        far = np.abs(corner) > _FAR * scaling.sizes(region, corner, None)[0]
        # A denominator that nearly vanishes there has lost its digits to the offset.
        sample = scaling.sample
        left = np.abs(sample.at(corner))
        cancelled = (left > 0) & (_FAR * left < np.abs(sample.constants))
        far[sample.columns[cancelled[sample.rows]]] = True
        origin = corner * (far | (region.lb == region.ub))
    for _ in range(2):  # a second fit removes the rounding of the first
        step = _towards_centre(scaling, centre, movable & (region.lb < region.ub))
        if step is None:
            break
        centre = nearest_in_box(centre + step, region, movable)
    if centre is corner:
        return origin
    sizes, known = scaling.sizes(region, centre, None)
    return np.where(known & (np.abs(centre - origin) > _FAR * sizes), centre, origin)


def _towards_centre(scaling: Scaling, x: Array, free: Array) -> Array | None:
    """The least-squares step from x; None if it leaves most of the constants about as large."""
    sample, n = scaling.sample, len(x)
    b, unit = sample.at(x), np.exp(scaling.relative) * free
    if len(b) * n * min(n, len(b)) > _MOST_WORK or not b.any():
        return None
    A = np.zeros((len(b), n))
    A[sample.rows, sample.columns] = sample.values * unit[sample.columns]
    norms = np.linalg.norm(A, axis=1)
    rows = np.flatnonzero((norms > 0) & (sample.kinds != COST))
    A, b, loose = (
        A[rows] / norms[rows, None],
        b[rows] / norms[rows],
        sample.kinds[rows] == INEQUALITY,
    )
    if not b.any():
        return None
    # An idle inequality is far from holding with equality at the centre, and so is its constant.
    used = ~loose | (b >= -_FAR * np.median(np.abs(b[b != 0])))
    for _ in range(_FITS):
        step = np.linalg.lstsq(A[used], -b[used])[0]
        residuals = A @ step + b
        idle = used & loose & (residuals < -_IDLE * np.median(np.abs(residuals[used])))
        if not idle.any():
            break
        used &= ~idle
    shrunk = _FAR * np.abs(residuals[used]) < np.abs(b[used])
    return step * unit if shrunk.any() else None
