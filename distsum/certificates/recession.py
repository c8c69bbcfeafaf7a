"""Where descent has no end: along a ray to infinity, or toward a pole.

Each term knows its leading power along a straight path, so the limit of the sum is worked out, and
not guessed from large values.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from operator import itemgetter

import numpy as np

from distsum.compiled.products import least_on_box, product, product_size
from distsum.core.types import Array
from distsum.inputs.arrays import dense
from distsum.model.terms.rows import Form, Leading, Path
from distsum.prepare.objective import Objective
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.projector import Projector

_MOST_FORMS = 50  # that a ray is made to keep level; each is a dense row of a projection
_DIGITS = 10  # of a power: sums of exponents that differ by rounding are equal
_ZERO = 1e-11  # relative to the size of a row's terms
_LAGGING = 0.03, 0.5  # of the longest move: variables that moved less are left out of a ray
_NEARLY_A_RAY = 0.05  # of a row's terms, by which a direction may miss it and still be mended
_LEAST_MOVE = 0.01  # of the longest: what every open variable counts for in those terms
_KEPT = 0.1  # of a direction, that must be left after mending
_GROWN = 30  # times its start, before x shows which forms stay small
_LEVEL = 0.03  # of its terms: a form that changes less along a direction was meant to be level
_NEAR_POLE = 1e-3  # of a denominator's terms
_CANCELLING = 1e-9  # of the leading terms: their sum is then rounding, and the next ones decide
_RESIDUE = 1e-13  # of a direction's longest entry
_MOST_BUDGETS = 1000  # rows that are looked at for the variables that they close in


class RecessionSearch:
    """Collective throughout."""

    def __init__(self, presolved: PresolvedProblem, objective: Objective) -> None:
        self._instance, self._objective = presolved, objective

    def rays(self, x: Array, origin: Array) -> Iterator[Array]:
        """Directions in which X is unbounded, near to the way that x has come."""
        region, scale = self._instance.region, self._instance.scale
        low, high = self._open_sides
        if not (low < high).any():
            return
        tried: list[Array] = []
        for base, share in ((0.0, 0.0), *((origin, share) for share in (0.0, *_LAGGING))):
            d = np.clip(x - base, low, high)
            size = np.abs(d / scale)
            d = np.where(size > share * size.max(), d, 0.0)
            if not d.any() or any(np.array_equal(d, other) for other in tried):
                continue
            tried.append(d)
            if region.rows:
                miss = np.concatenate([region.A_ub @ d, np.abs(region.A_eq @ d)])
                if (miss > 0).any():
                    rounding = np.abs(d) + _LEAST_MOVE * size.max() * scale * (low < high)
                    sizes = [product_size(A, rounding) for A in (region.A_ub, region.A_eq)]
                    if (miss > _NEARLY_A_RAY * np.concatenate(sizes)).any():
                        continue
                    if (exact := self._into_cone(self._cone, d)) is None:
                        continue
                    d = exact
            yield d
            if (level := self._keeping_forms_level(x, d, origin)) is not None:
                yield level

    def _keeping_forms_level(self, x: Array, d: Array, origin: Array) -> Array | None:
        """d, turned so that the affine forms that stayed small while x grew stay exactly level.

        A ray along the null space of a Quadratic, say, is useless unless it lies exactly in it.
        """
        presolved, scale, own = self._instance, self._instance.scale, []
        if np.abs(x / scale).max() < _GROWN * max(np.abs(origin / scale).max(), 1):
            return None
        for part in presolved.block.parts:
            for position, (_, (term, _, summed)) in enumerate(part.atoms):
                if (form := term.inner()) is None or (summed and part.numerator.first):
                    continue
                share = np.abs(product(form.A, d)) / product_size(form.A, d)
                rows, k = np.flatnonzero(share < _LEVEL), len(form.b) // term.m
                for r in rows[np.argsort(share[rows], kind="stable")[:_MOST_FORMS]]:
                    key = share[r], part.group, position, term.first * k + r
                    own.append((key, dense(form.A[r : r + 1])))
        found = sorted(presolved.team.pooled(own), key=itemgetter(0))
        found = found[: min(_MOST_FORMS, presolved.n - 1)]
        if not found or found[-1][0][0] <= _ZERO:
            return None
        rows = np.vstack([row for _, row in found])
        cone = self._cone.region.with_rows(rows, np.zeros(len(rows)), equal=True)
        return self._into_cone(Projector(cone, presolved.callbacks), d)

    def limit_along(self, x: Array, d: Array) -> float:
        """The limit of f(x + td) as t → ∞; NaN if it cannot be worked out."""

        def path(form: Form) -> Leading:
            rate = product(form.A, d)
            moves = np.abs(rate) > _ZERO * product_size(form.A, d)
            return Leading(np.where(moves, rate, product(form.A, x) + form.b), moves * 1.0)

        return self._limit(path)

    def pole_near(self, x: Array) -> Array | None:
        """Where the lowest component has a pole, if f → −∞ on the way there from x."""
        presolved = self._instance
        ratios, own = self._objective.ratios(x), []
        for part in presolved.block.parts:
            first = part.first - presolved.layout.first
            values = np.nan_to_num(
                part.curve(ratios[first : first + part.numerator.m])[0], nan=np.inf
            )
            i = int(values.argmin())
            own.append((values[i], part.first + i, [term.zero_set(i) for term in part.terms]))
        forms = min(presolved.team.pooled(own))[2]
        reach = np.maximum(np.abs(x), presolved.scale)
        for A, b in filter(None, forms):
            if (np.abs(A @ x + b) > _NEAR_POLE * (product_size(A, reach) + np.abs(b))).any():
                continue
            if len(b) == 1 and self._is_clear(dense(A)[0], b[0], x):
                continue
            onto = Projector(presolved.region.with_rows(A, -b, equal=True), presolved.callbacks)
            if (pole := presolved.nearest(x, presolved.scale**2, onto=onto)) is None:
                continue

            def path(form: Form, pole: Array = pole) -> Leading:
                value = product(form.A, pole) + form.b
                vanishes = np.abs(value) <= _ZERO * (product_size(form.A, reach) + np.abs(form.b))
                at_x = product(form.A, x) + form.b
                return Leading(np.where(vanishes, at_x, value), vanishes * -1.0)

            if self._limit(path) == -math.inf:
                refined = presolved.nearest(pole, presolved.scale**2, onto=onto)
                return pole if refined is None else refined
        return None

    def _is_clear(self, a: Array, b: float, x: Array) -> bool:
        """Whether X keeps this function from zero, if only by an epsilon."""
        sign = -1.0 if a @ x + b < 0 else 1.0
        with self._instance.team.together():
            return self._instance.activity.program.clearance(sign * a, sign * b) > 0

    @cached_property
    def _open_sides(self) -> tuple[Array, Array]:
        """Limits on a ray's direction: 0 on each side that a bound or a budget-like row closes."""
        region = self._instance.region
        if not region.polyhedral:
            return np.zeros(region.n), np.zeros(region.n)
        cone = region.recession_cone()
        closed = np.zeros(region.n, bool)
        for A in (cone.A_ub, cone.A_eq):
            if A.shape[0]:  # a row that no direction can lower stops all its variables
                rows = np.flatnonzero(least_on_box(A, 1.0, cone.lb, cone.ub) == 0)[:_MOST_BUDGETS]
                closed |= abs(A[rows]).sum(axis=0) > 0
        return np.where(closed, 0.0, cone.lb), np.where(closed, 0.0, cone.ub)

    @cached_property
    def _cone(self) -> Projector:
        return Projector(self._instance.region.recession_cone(), self._instance.callbacks)

    def _limit(self, path: Path) -> float:
        presolved, coefficients, powers = self._instance, [], []
        if presolved.block.custom:
            return math.nan
        for part in presolved.block.parts:
            numerator, *denominator = (term.leading(path) for term in part.terms)
            assert numerator is not None
            coefficient, power = numerator
            for below in filter(None, denominator):
                inside = part.denominator_sign * below.coefficient > 0
                coefficient = np.where(inside, coefficient / below.coefficient, np.nan)
                power = power - below.power
            if part.chain is not None:
                coefficient, power = part.chain.leading(Leading(coefficient, power))
            coefficients.append(coefficient * (1 if part.chain else part.sense))
            powers.append(np.where(coefficient == 0, -1.0, power.round(_DIGITS)))
        coefficient, power = presolved.block.joined(coefficients), presolved.block.joined(powers)
        if presolved.is_minimax:
            limits = np.where(power > 0, np.inf, power == 0) * coefficient
            return float(np.max(presolved.team.allgather(limits.max(initial=-np.inf))))
        highest = max(presolved.team.allgather(power.max(initial=0.0)))
        leading = coefficient * (power == highest)  # keeps any NaN
        total, size = presolved.layout.total(leading), presolved.layout.total(np.abs(leading))
        if not math.isfinite(total) or (highest > 0 and abs(total) <= _CANCELLING * size):
            return math.nan
        return total if highest == 0 else math.copysign(math.inf, total)

    def _into_cone(self, cone: Projector, d: Array) -> Array | None:
        """The cone's direction nearest to d, cleared of rounding; None if little of d is left."""
        scale = self._instance.scale
        exact, size = self._instance.nearest(d, scale**2, onto=cone), np.abs(d / scale).max()
        if exact is None or np.abs(exact / scale).max() < _KEPT * size:
            return None
        return without_residue(exact, scale, size)


def without_residue(d: Array, scale: Array, size: float) -> Array:
    """A direction of this scaled size, with 0 for what a projection or an LP leaves of a zero."""
    return np.where(np.abs(d / scale) > _RESIDUE * size, d, 0.0)
