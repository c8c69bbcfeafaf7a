"""From the stated problem to the one that methods solve, and from their answers back.

The methods work in y = x − origin, and measure each variable by its `scale`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distsum._types import Array
from distsum.compiled.products import values_at
from distsum.prepared.block import Block
from distsum.prepared.origin import find_origin, nearest_in_box
from distsum.prepared.presolve import Presolved
from distsum.prepared.residue import without_residue
from distsum.prepared.sample import sample_of
from distsum.prepared.scaling import Scaling
from distsum.prepared.stated import Stated
from distsum.sets.multipliers import Multipliers
from distsum.sets.region import Region


@dataclass(frozen=True)
class Frame:
    """How to prepare. What is None is read from the data."""

    origin: Array | None = None
    scale: Array | None = None
    cleaned: bool = True  # of rounding residue
    presolved: bool = True


class Preparation:
    """Collective to build. Every decision is made from the whole problem, or for one row.

    `stated` is the problem as it is read: as the user stated it, with rounding residue as zero.
    """

    def __init__(self, stated: Stated, x0: Array | None, frame: Frame) -> None:
        self.stated, region = stated, stated.region
        movable = ~stated.positive  # a Cobb-Douglas term is tied to the origin
        sample = sample_of(stated)
        scaling = Scaling(sample, region.n)
        origin = find_origin(scaling, region, movable) if frame.origin is None else frame.origin
        scale = scaling.sizes(region, origin, x0)[0] if frame.scale is None else frame.scale

        if frame.cleaned and scaling.has_residue:
            self.stated = stated = without_residue(stated, sample, scale)
            region = stated.region
        self._presolved = Presolved(region, scale, reduce=frame.presolved)
        tight = self._presolved.region
        if not (np.array_equal(tight.lb, region.lb) and np.array_equal(tight.ub, region.ub)):
            origin = find_origin(scaling, tight, movable) if frame.origin is None else origin
            scale = scaling.sizes(tight, origin, x0)[0] if frame.scale is None else scale

        self.frame = replace(frame, origin=origin, scale=scale)
        self.origin, self.scale = origin, scale
        self.stated_x0, self.x0 = x0, None if x0 is None else x0 - origin
        self.region = moved_region(tight, origin)
        self.block = stated.block.with_terms(lambda term: term.moved(origin))
        self.limits: Block | None = None
        if stated.limits is not None:
            self.limits = stated.limits.block.with_terms(lambda term: term.moved(origin))
            for own, checked in zip(self.limits.parts, stated.limits.block.parts, strict=True):
                own.side = checked.side

    def stated_point(self, y: Array) -> Array:
        """One point or several. A variable at a bound is exactly at it."""
        if not self.origin.any():
            return y
        moved, stated = self.region, self._presolved.region
        x = np.where(y >= moved.lb, np.maximum(self.origin + y, stated.lb), self.origin + y)
        x = np.where(y <= moved.ub, np.minimum(x, stated.ub), x)
        return np.where(y == moved.lb, stated.lb, np.where(y == moved.ub, stated.ub, x))

    def stated_multipliers(self, multipliers: Multipliers) -> Multipliers:
        rows = self._presolved.stated_multipliers(multipliers.rows)
        return replace(multipliers, rows=rows).moved(self.origin)


def literal_frame(stated: Stated) -> Frame:
    """Collective: sizes at which every coefficient of the constraints matters, however small."""
    region = stated.region
    origin = nearest_in_box(np.zeros(region.n), region, ~stated.positive)
    scaling = Scaling(sample_of(stated, terms=False), region.n, literal=True)
    return Frame(origin, scaling.sizes(region, origin, None)[0], cleaned=False, presolved=False)


def moved_region(region: Region, origin: Array) -> Region:
    """The region in the variables x − origin."""

    def moved(project: Callable[[Array], Any]) -> Callable[[Array], Any]:
        def nearest(y: Array) -> Any:
            x = project(y + origin)
            try:
                return np.reshape(x, origin.shape) - origin
            except (TypeError, ValueError):  # for the caller to report
                return x

        return nearest

    if not origin.any():
        return region
    return replace(
        region,
        lb=region.lb - origin,
        ub=region.ub - origin,
        b_ub=-values_at(region.A_ub, -region.b_ub, origin),
        b_eq=-values_at(region.A_eq, -region.b_eq, origin),
        balls=tuple((center - origin, radius) for center, radius in region.balls),
        customs=tuple(map(moved, region.customs)),
    )
