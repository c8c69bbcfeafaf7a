"""Presolve and postsolve: from the user's problem to the one that the methods solve, and back.

The methods work in the variables y = x − origin. The data are never rescaled. Instead `scale` holds
the typical size of each yⱼ, and the methods measure steps and tolerances by it.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from distsum.compiled.products import values_at
from distsum.core.types import Array
from distsum.interface.log import explain, is_verbose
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
    """How to prepare a problem. An origin or a scale that is None is estimated from the data."""

    origin: Array | None = None
    scale: Array | None = None
    cleaned: bool = True  # whether to drop coefficients that are only rounding error
    presolve: bool = True  # whether to reduce the linear constraints


class Preparation:
    """The transformed problem, and the maps back to the user's. Building one is collective.

    Every decision is made from the whole problem or from a single row, so none depends on the
    ranks.

    Attributes:
        original: The user's problem, without its small coefficients if those were dropped.
        region, block, nonlinear, x0: The presolved problem, in the variables y.
        settings: Settings that reproduce this preparation, for a checkpoint.
    """

    def __init__(
        self, original: OriginalProblem, x0: Array | None, settings: PresolveSettings
    ) -> None:
        self.original, region = original, original.region
        movable = ~original.positive  # a Cobb-Douglas term cannot be shifted
        sample = sample_of(original)
        scaling = Scaling(sample, region.n)
        origin = (
            find_origin(scaling, region, movable) if settings.origin is None else settings.origin
        )
        scale = scaling.sizes(region, origin, x0)[0] if settings.scale is None else settings.scale

        dropped = 0
        if settings.cleaned and scaling.has_small_coefficients:
            self.original, dropped = without_small_coefficients(original, sample, scale)
            region = self.original.region
        self._presolve = Presolve(region, scale, reduce=settings.presolve)
        reduced = self._presolve.region
        # New bounds are new evidence for the origin and the scaling.
        if not (np.array_equal(reduced.lb, region.lb) and np.array_equal(reduced.ub, region.ub)):
            origin = find_origin(scaling, reduced, movable) if settings.origin is None else origin
            scale = scaling.sizes(reduced, origin, x0)[0] if settings.scale is None else scale

        self.settings = replace(settings, origin=origin, scale=scale)
        self.origin, self.scale = origin, scale
        self.original_x0, self.x0 = x0, None if x0 is None else x0 - origin
        self.region = moved_region(reduced, origin)
        self._shift_terms()
        if is_verbose():
            self._explain(region, dropped)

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

    def _explain(self, before: FeasibleRegion, dropped: int) -> None:
        counts, shifted = self._presolve.reductions, np.count_nonzero(self.origin)
        explain("presolve: %d of %d linear rows remain", self.region.rows, before.rows)
        for count, what in (
            (counts.redundant, "redundant rows removed"),
            (counts.parallel, "parallel rows removed"),
            (counts.forcing, "forcing rows removed"),
            (counts.singleton, "rows turned into bounds"),
            (counts.equalities, "pairs of inequalities joined into equalities"),
            (counts.fixed, "variables fixed"),
            (dropped, "small coefficients dropped"),
        ):
            if count:
                explain("presolve: %s: %d", what, count)
        if shifted:
            largest = np.abs(self.origin).max()
            explain("presolve: variables shifted: %d, by up to %.3g", shifted, largest)
        explain("presolve: variables scaled by %.3g to %.3g", self.scale.min(), self.scale.max())

    def original_point(self, y: Array) -> Array:
        """Return x = origin + y, for one point or several. A variable at a bound is
        exactly at it.
        """
        if not self.origin.any():
            return y
        moved, original = self.region, self._presolve.region
        x = np.where(y >= moved.lb, np.maximum(self.origin + y, original.lb), self.origin + y)
        x = np.where(y <= moved.ub, np.minimum(x, original.ub), x)
        return np.where(y == moved.lb, original.lb, np.where(y == moved.ub, original.ub, x))

    def original_multipliers(self, multipliers: Multipliers) -> Multipliers:
        """Return the multipliers of the user's constraints, given those of the presolved ones."""
        rows = self._presolve.original_multipliers(multipliers.rows)
        return replace(multipliers, rows=rows).moved(self.origin)


def literal_settings(original: OriginalProblem) -> PresolveSettings:
    """Collective: return settings under which every coefficient of the constraints counts, however
    small.
    """
    region = original.region
    origin = nearest_in_box(np.zeros(region.n), region, ~original.positive)
    scaling = Scaling(sample_of(original, terms=False), region.n, literal=True)
    return PresolveSettings(
        origin, scaling.sizes(region, origin, None)[0], cleaned=False, presolve=False
    )


def moved_region(region: FeasibleRegion, origin: Array) -> FeasibleRegion:
    """Return the region in the variables x − origin."""

    def moved(project: Callable[[Array], Any]) -> Callable[[Array], Any]:
        def nearest(y: Array) -> Any:
            x = project(y + origin)
            try:
                return np.reshape(x, origin.shape) - origin
            except (TypeError, ValueError):  # the caller reports the malformed result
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
