"""Where to put the origin, so that an offset in the data is not taken for a size."""

import numpy as np

from distsum.core.types import Array
from distsum.prepare.sample import COST, INEQUALITY, TERM
from distsum.prepare.scaling import Scaling
from distsum.sets.region import FeasibleRegion

_FAR = 1e2  # a centre this many sizes away is worth moving to
_MOST_WORK = 5e5  # multiplications for the least squares; larger problems are re-centred later
_IDLE = 10.0  # an inequality with this many times the usual residual is left out of the next fit
_FITS = 4


def nearest_in_box(point: Array, region: FeasibleRegion, movable: Array) -> Array:
    return np.where(movable, np.clip(point, region.enclosure.lb, region.enclosure.ub), 0.0)


def find_origin(scaling: Scaling, region: FeasibleRegion, movable: Array) -> Array:
    """0, unless the nearest corner of the bounds, or the centre of the data, is far away.

    The centre is where the affine functions are all small at once, as they are in a problem that
    has been shifted by much more than its own extent.
    """
    origin = np.zeros(region.n)
    corner = centre = nearest_in_box(origin, region, movable)
    lb, ub = region.enclosure.lb, region.enclosure.ub
    edge = np.nan_to_num(np.where(-lb < ub, lb, ub), posinf=0.0, neginf=0.0) * movable
    if edge.any():
        sample, (sizes, known) = scaling.sample, scaling.sizes(region, edge, None)
        far = (np.abs(edge) > _FAR * sizes) & (known | (edge == corner))
        left, cancels, nearly = np.abs(sample.at(edge)), *np.zeros((2, region.n), bool)
        shrunk = (_FAR * left < np.abs(sample.constants)) & (sample.kinds != COST)
        cancels[sample.columns[shrunk[sample.rows]]] = True
        # A denominator that nearly vanishes there would lose its digits to the offset.
        nearly[sample.columns[(shrunk & (left > 0) & (sample.kinds == TERM))[sample.rows]]] = True
        origin = edge * ((far & (cancels | (edge == corner))) | nearly | (lb == ub))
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
    """The least-squares step from x; None if it leaves most of the constants about as large."""
    sample, n = scaling.sample, len(x)
    b, unit = sample.at(x), np.exp(scaling.relative) * free
    if (len(b) + n) * n * n > _MOST_WORK or not b.any():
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
    firm = b[(b != 0) & ~loose]
    usual = np.abs(firm).max() if firm.size else np.median(np.abs(b[b != 0]))
    A = np.vstack([A, np.eye(n)[free], -np.eye(n)[free]])
    b = np.concatenate([b, ((x - ub) / unit)[free], ((lb - x) / unit)[free]])
    loose = np.append(loose, np.ones(2 * free.sum(), bool))
    used = ~loose | (b >= -_FAR * usual)
    for _ in range(_FITS):
        step = np.linalg.lstsq(A[used], -b[used])[0]
        residuals = A @ step + b
        idle = used & loose & (residuals < -_IDLE * np.median(np.abs(residuals[used])))
        if not idle.any():
            break
        used &= ~idle
    shrunk = _FAR * np.abs(residuals[used]) < np.abs(b[used])
    return step * unit if shrunk.any() else None
