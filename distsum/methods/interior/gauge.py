"""What a point x is worth in the problem itself, whichever program led to it."""

import math
from typing import NamedTuple

import numpy as np

from distsum.certificates.recession import RecessionSearch
from distsum.compiled.products import product_size
from distsum.core.types import Array
from distsum.methods.interior import settings
from distsum.model.terms.exp import ExpRows
from distsum.prepare.objective import Objective
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem


class Reading(NamedTuple):
    fun: float
    unmet: int  # components of a feasibility problem


class Gauge:
    """Collective throughout."""

    def __init__(self, presolved: PresolvedProblem) -> None:
        self._instance, self.objective = presolved, Objective(presolved)
        self.escape = RecessionSearch(presolved, self.objective)
        self._limits = [] if presolved.nonlinear is None else presolved.nonlinear.parts
        atoms = [atom for part in presolved.block.parts + self._limits for _, atom in part.atoms]
        (self.decays,) = presolved.team.any(any(isinstance(atom.term, ExpRows) for atom in atoms))
        # One ratio is also a sum; but if its numerator changes sign, only where that is right.
        (self.improper,) = presolved.team.any(
            any(p.level_sign.any() for p in presolved.block.parts)
        )

    def x(self, w: Array) -> Array:
        presolved = self._instance
        return (w[: presolved.n] * presolved.scale).clip(presolved.region.lb, presolved.region.ub)

    def reading(self, x: Array) -> Reading:
        value = self.objective.value(x)
        if not value.true < math.inf:
            return Reading(math.inf, value.unmet)
        if not self._instance.is_minimax:
            return Reading(value.true, value.unmet)
        own = float(self.components(x).max(initial=-math.inf))
        return Reading(max(self._instance.team.allgather(own)), 0)

    def components(self, x: Array) -> Array:
        """Those of this rank's block; infinite outside their domains."""
        presolved, ratios, values = self._instance, self.objective.ratios(x), []
        for part in presolved.block.parts:
            own = ratios[part.first - presolved.layout.first :][: part.numerator.m]
            f = part.curve(own)[0]
            behind = part.numerator.known_nonnegative() & np.signbit(part.denominator_sign * own)
            values.append(np.where(behind | np.isnan(f), np.inf, f))
        return presolved.block.joined(values)

    def meets_limits(self, x: Array, slack: float = 1.0) -> bool:
        """Whether the constraints that are neither rows nor balls hold."""
        return all(self._meets(part, x, slack) for part in self._limits)

    def stays_within_limits(self, x: Array, ray: Array) -> bool:
        """They are convex, so they hold along a ray if they hold at its far end."""
        far = x + ray * (settings.FAR_END * np.abs(x).max() / np.abs(ray).max())
        return all(self._meets(part, far, 1.0) for part in self._limits)

    def _meets(self, part: Part, x: Array, slack: float) -> bool:
        numerator, *denominator = (term.values(x, self._instance.callbacks) for term in part.terms)
        depth = denominator[0] if denominator else np.ones(len(numerator))
        f, rise, _ = part.curve(numerator / depth)
        assert part.limit is not None
        excess = np.where(part.denominator_sign * depth > 0, f - part.limit, np.inf)
        if (excess <= 0).all():
            return True
        terms, typical = np.zeros((2, len(numerator))), np.minimum(self._instance.scale, 1.0)
        sized = np.maximum(np.abs(x), settings.VANISHED[0] / settings.LIMITS * typical)
        for position, atom in part.atoms:
            if (form := atom.term.inner()) is not None:
                slopes = np.abs(atom.term.local(atom.term.arguments(x)).gradient)
                inner = (product_size(form.A, sized) + np.abs(form.b)).reshape(slopes.shape)
                sizes = (inner if atom.term.kinked else slopes * inner).sum(axis=1)
                terms[position] += atom.gathered(np.abs(atom.weights) * sizes, len(numerator))
        size = np.abs(rise / depth) * (terms[0] + np.abs(numerator / depth) * terms[1])
        size = np.abs(part.limit) + np.nan_to_num(size, posinf=0.0)
        allowed = slack * settings.LIMITS * np.minimum(size, 1.0) + settings.ROUNDING / 5 * size
        return bool((excess <= allowed).all())
