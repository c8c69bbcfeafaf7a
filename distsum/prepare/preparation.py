"""From the stated problem to the one that methods solve, and from their answers back.

The methods work in y = x − origin, and measure each variable by its `scale`.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from distsum.compiled.products import values_at
from distsum.core.types import Array
from distsum.prepare.block import ComponentBlock
from distsum.prepare.origin import find_origin, nearest_in_box
from distsum.prepare.original import OriginalProblem
from distsum.prepare.presolve import Presolve
from distsum.prepare.sample import sample_of
from distsum.prepare.scaling import Scaling
from distsum.prepare.small_coefficients import without_small_coefficients
from distsum.sets.multipliers import Multipliers
from distsum.sets.region import FeasibleRegion


@dataclass(frozen=True)
class PresolveSettings:
    """How to prepare. What is None is read from the data."""

    origin: Array | None = None
    scale: Array | None = None
    cleaned: bool = True  # of rounding residue
    presolve: bool = True


class Preparation:
    """Collective to build. Every decision is made from the whole problem, or for one row.

    `original` is the problem as it is read: as the user stated it, with rounding residue as zero.
    """

    def __init__(
        self, original: OriginalProblem, x0: Array | None, frame: PresolveSettings
    ) -> None:
        self.original, region = original, original.region
        movable = ~original.positive  # a Cobb-Douglas term is tied to the origin
        sample = sample_of(original)
        scaling = Scaling(sample, region.n)
        origin = find_origin(scaling, region, movable) if frame.origin is None else frame.origin
        scale = scaling.sizes(region, origin, x0)[0] if frame.scale is None else frame.scale

        if frame.cleaned and scaling.has_residue:
            self.original = original = without_small_coefficients(original, sample, scale)
            region = original.region
        self._presolve = Presolve(region, scale, reduce=frame.presolve)
        tight = self._presolve.region
        if not (np.array_equal(tight.lb, region.lb) and np.array_equal(tight.ub, region.ub)):
            origin = find_origin(scaling, tight, movable) if frame.origin is None else origin
            scale = scaling.sizes(tight, origin, x0)[0] if frame.scale is None else scale

        self.settings = replace(frame, origin=origin, scale=scale)
        self.origin, self.scale = origin, scale
        self.original_x0, self.x0 = x0, None if x0 is None else x0 - origin
        self.region = moved_region(tight, origin)
        self._shift_terms()

    def applied_to(self, original: OriginalProblem, x0: Array | None) -> Self:
        """Return the same change of variables and the same region, for other components.

        x0 is in the presolved variables.
        """
        other = copy.copy(self)
        other.original, other.x0 = original, x0
        other._shift_terms()
        return other

    def _shift_terms(self) -> None:
        """Set `block` and `nonlinear` to the terms of `original`, as functions of y."""
        self.block = self.original.block.with_terms(lambda term: term.moved(self.origin))
        self.nonlinear: ComponentBlock | None = None
        if self.original.nonlinear is not None:
            checked = self.original.nonlinear.block
            self.nonlinear = checked.with_terms(lambda term: term.moved(self.origin))
            for shifted, part in zip(self.nonlinear.parts, checked.parts, strict=True):
                shifted.denominator_sign = part.denominator_sign

    def original_point(self, y: Array) -> Array:
        """One point or several. A variable at a bound is exactly at it."""
        if not self.origin.any():
            return y
        moved, original = self.region, self._presolve.region
        x = np.where(y >= moved.lb, np.maximum(self.origin + y, original.lb), self.origin + y)
        x = np.where(y <= moved.ub, np.minimum(x, original.ub), x)
        return np.where(y == moved.lb, original.lb, np.where(y == moved.ub, original.ub, x))

    def original_multipliers(self, multipliers: Multipliers) -> Multipliers:
        rows = self._presolve.original_multipliers(multipliers.rows)
        return replace(multipliers, rows=rows).moved(self.origin)


def literal_settings(original: OriginalProblem) -> PresolveSettings:
    """Collective: sizes at which every coefficient of the constraints matters, however small."""
    region = original.region
    origin = nearest_in_box(np.zeros(region.n), region, ~original.positive)
    scaling = Scaling(sample_of(original, terms=False), region.n, literal=True)
    return PresolveSettings(
        origin, scaling.sizes(region, origin, None)[0], cleaned=False, presolve=False
    )


def moved_region(region: FeasibleRegion, origin: Array) -> FeasibleRegion:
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
