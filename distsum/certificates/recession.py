"""Paths along which the objective keeps falling: rays to infinity, and segments to a pole.

A ray x + t·d stays in a polyhedron if d is a recession direction (Rockafellar 1970, section 8). A
pole is a point of X at which a denominator, or the argument of a logarithm, is zero.

`RecessionSearch` looks for such a path near the way that a method's iterates have come. Each term
knows its leading power of t along a straight path, so the limit of the sum is worked out, and not
guessed from large values. `unboundedness_candidates` finds by linear programs the paths on which
one ratio alone falls without limit, however far they are from the iterates. The audit decides.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.compiled.products import least_on_box, product, product_size
from distsum.core.tolerances import ACCUMULATED_ROUNDING, CANCELLATION
from distsum.core.types import Array
from distsum.inputs.arrays import dense
from distsum.model.functions.base import Leading
from distsum.model.terms.rows import Form, Path, TermRows
from distsum.prepare.objective import Objective
from distsum.prepare.optima import programs_are_cheap
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import check_interrupt
from distsum.sets.fractional import Linear
from distsum.sets.lp import LinearProgram
from distsum.sets.multipliers import EmptySet
from distsum.sets.projector import ProjectionError, Projector
from distsum.sets.region import FeasibleRegion

# The rules for guessing a direction are our own heuristics. A wrong guess only costs time.
_LAGGING = 0.03, 0.5  # of the longest move: variables that moved less are left out, in turn
_NEARLY_A_RAY = 0.05  # of a row's magnitude: a guess that violates it by more is not projected
_GROWN = 30  # x must be this many times its start before it shows which arguments stay small
_NEARLY_CONSTANT = 0.03  # of its magnitude: an argument that changes less is made constant
_MOST_CONSTANT = 50  # such arguments; each is a dense row of a projection
_NEAR_POLE = 1e-3  # of its magnitude: a denominator below this is followed to its zero
_MOST_BUDGET_ROWS = 1000  # that are searched for the variables that they bound

_DIGITS = 10  # of a power of t: sums of exponents that differ by rounding are equal
_NONZERO = 100 * CANCELLATION  # of its magnitude: a sum whose sign can be relied on


class RecessionSearch:
    """Rays and poles near a method's iterates. Every method here is collective."""

    def __init__(self, presolved: PresolvedProblem, objective: Objective) -> None:
        self._presolved, self._objective = presolved, objective

    def rays(self, x: Array, start: Array) -> Iterator[Array]:
        """Yield recession directions of X that are near to x, or to x − start."""
        low, high = self._direction_bounds
        if not (low < high).any():
            return
        tried: list[Array] = []
        for base, share in ((0.0, 0.0), *((start, share) for share in (0.0, *_LAGGING))):
            guess = np.clip(x - base, low, high)
            moves = np.abs(guess / self._presolved.scale)
            guess = np.where(moves > share * moves.max(), guess, 0.0)
            if not guess.any() or any(np.array_equal(guess, other) for other in tried):
                continue
            tried.append(guess)
            if (d := self._recession_direction_near(guess)) is not None:
                yield d
                if (turned := self._keeping_arguments_constant(x, d, start)) is not None:
                    yield turned

    def limit_along(self, x: Array, d: Array) -> float:
        """Return the limit of f(x + t·d) as t → ∞, or NaN if it cannot be worked out."""

        def path(form: Form) -> Leading:
            rate = product(form.A, d)
            moves = np.abs(rate) > CANCELLATION * product_size(form.A, d)
            return Leading(np.where(moves, rate, product(form.A, x) + form.b), moves * 1.0)

        return self._limit(path)

    def pole_near(self, x: Array) -> Array | None:
        """Return a pole of the lowest component, if f → −∞ on the way there from x."""
        presolved, sizes = self._presolved, np.maximum(np.abs(x), self._presolved.scale)
        for A, b in self._zero_sets_of_lowest_component(x):
            if (np.abs(A @ x + b) > _NEAR_POLE * (product_size(A, sizes) + np.abs(b))).any():
                continue
            if len(b) == 1 and self._is_clear_of_zero(dense(A)[0], b[0], x):
                continue
            onto = Projector(presolved.region.with_rows(A, -b, equal=True), presolved.callbacks)
            if (pole := presolved.nearest(x, presolved.scale**2, onto=onto)) is None:
                continue

            def path(form: Form, pole: Array = pole) -> Leading:
                """Follow pole + (x − pole)/t."""
                at_pole, at_x = (product(form.A, point) + form.b for point in (pole, x))
                magnitude = product_size(form.A, sizes) + np.abs(form.b)
                vanishes = np.abs(at_pole) <= CANCELLATION * magnitude
                return Leading(np.where(vanishes, at_x, at_pole), vanishes * -1.0)

            if self._limit(path) == -math.inf:
                # A second projection starts close by, and so leaves less rounding error.
                refined = presolved.nearest(pole, presolved.scale**2, onto=onto)
                return pole if refined is None else refined
        return None

    def _recession_direction_near(self, guess: Array) -> Array | None:
        """Return the guess if the rows allow it, or its projection if they nearly do."""
        region = self._presolved.region
        if not region.rows:
            return guess
        violations = np.concatenate([region.A_ub @ guess, np.abs(region.A_eq @ guess)])
        if not (violations > 0).any():
            return guess
        magnitudes = np.concatenate([product_size(A, guess) for A in (region.A_ub, region.A_eq)])
        if (violations > _NEARLY_A_RAY * magnitudes).any():
            return None
        return self._projected(self._cone, guess)

    def _keeping_arguments_constant(self, x: Array, d: Array, start: Array) -> Array | None:
        """Turn d so that the terms' arguments that stayed small while x grew are exactly constant.

        A ray along the null space of a Quadratic, say, is useless unless it lies exactly in it.
        """
        presolved, scale, own = self._presolved, self._presolved.scale, []
        if np.abs(x / scale).max() < _GROWN * max(np.abs(start / scale).max(), 1):
            return None
        for part in presolved.block.parts:
            for j, (_, atom) in enumerate(part.atoms):
                term = atom.term
                if (form := term.inner()) is None or not part.reports(atom):
                    continue
                rates = np.abs(product(form.A, d)) / product_size(form.A, d)
                rows, k = np.flatnonzero(rates < _NEARLY_CONSTANT), len(form.b) // term.m
                for row in rows[np.argsort(rates[rows], kind="stable")[:_MOST_CONSTANT]]:
                    order = rates[row], part.group, j, term.first * k + row
                    own.append((order, dense(form.A[row : row + 1])))
        found = sorted(presolved.team.pooled(own), key=itemgetter(0))
        found = found[: min(_MOST_CONSTANT, presolved.n - 1)]
        if all(order[0] <= CANCELLATION for order, _ in found):
            return None
        A = np.vstack([row for _, row in found])
        cone = self._cone.region.with_rows(A, np.zeros(len(A)), equal=True)
        return self._projected(Projector(cone, presolved.callbacks), d)

    def _projected(self, onto_cone: Projector, d: Array) -> Array | None:
        """Return the projection of d onto a cone, or None if nothing of d is left."""
        scale = self._presolved.scale
        if (exact := self._presolved.nearest(d, scale**2, onto=onto_cone)) is None:
            return None
        exact = _without_noise(exact, scale, np.abs(d / scale).max())
        return exact if exact.any() else None

    def _zero_sets_of_lowest_component(self, x: Array) -> list[Form]:
        """Return the affine functions that vanish where its numerator or denominator does."""
        presolved, ratios, own = self._presolved, self._objective.ratios(x), []
        for part in presolved.block.parts:
            first = part.first - presolved.layout.first
            values = part.curve(ratios[first : first + part.numerator.m])[0]
            values = np.nan_to_num(values, nan=np.inf)
            i = int(values.argmin())
            own.append((values[i], part.first + i, [term.zero_set(i) for term in part.terms]))
        return [form for form in min(presolved.team.pooled(own))[2] if form is not None]

    def _is_clear_of_zero(self, a: Array, b: float, x: Array) -> bool:
        """Return whether X keeps a·x + b from zero, if only by an epsilon."""
        sign = -1.0 if a @ x + b < 0 else 1.0
        with self._presolved.team.together():
            return self._presolved.activity.program.clearance(sign * a, sign * b) > 0

    @cached_property
    def _direction_bounds(self) -> tuple[Array, Array]:
        """The bounds on a recession direction: 0 on each side that a bound or a budget closes."""
        region = self._presolved.region
        if not region.polyhedral:
            return np.zeros(region.n), np.zeros(region.n)
        cone, closed = region.recession_cone(), np.zeros(region.n, bool)
        for A in (cone.A_ub, cone.A_eq):
            if A.shape[0]:  # a row that no direction can lower stops all its variables
                budgets = np.flatnonzero(least_on_box(A, 1.0, cone.lb, cone.ub) == 0)
                closed |= abs(A[budgets[:_MOST_BUDGET_ROWS]]).sum(axis=0) > 0
        return np.where(closed, 0.0, cone.lb), np.where(closed, 0.0, cone.ub)

    @cached_property
    def _cone(self) -> Projector:
        return Projector(self._presolved.region.recession_cone(), self._presolved.callbacks)

    def _limit(self, path: Path) -> float:
        """Return the limit of f along a path, from each component's leading term c·tᵖ."""
        presolved, coefficients, powers = self._presolved, [], []
        if presolved.block.custom:
            return math.nan
        for part in presolved.block.parts:
            coefficient, power = _leading_term(part, path)
            coefficients.append(coefficient)
            powers.append(np.where(coefficient == 0, -1.0, power.round(_DIGITS)))
        coefficient, power = presolved.block.joined(coefficients), presolved.block.joined(powers)
        if presolved.is_minimax:
            limits = np.where(power > 0, np.inf, power == 0) * coefficient
            return float(np.max(presolved.team.allgather(limits.max(initial=-np.inf))))
        highest = max(presolved.team.allgather(power.max(initial=0.0)))
        leading = coefficient * (power == highest)  # a product, so that any NaN is kept
        total, magnitude = presolved.layout.total(leading), presolved.layout.total(np.abs(leading))
        # If the leading terms cancel, the next ones decide, and those are not known.
        if not math.isfinite(total) or (highest > 0 and abs(total) <= _NONZERO * magnitude):
            return math.nan
        return total if highest == 0 else math.copysign(math.inf, total)


def _leading_term(part: Part, path: Path) -> Leading:
    """Return how each component of a part behaves along a path; NaN if it leaves its domain."""
    numerator = part.numerator.leading(path)
    assert numerator is not None
    coefficient, power = numerator
    if part.denominator is not None and (below := part.denominator.leading(path)) is not None:
        inside = part.denominator_sign * below.coefficient > 0
        coefficient = np.where(inside, coefficient / below.coefficient, np.nan)
        power = power - below.power
    if part.chain is None:
        return Leading(part.sense * coefficient, power)
    return part.chain.leading(Leading(coefficient, power))


def _without_noise(d: Array, scale: Array, length: float) -> Array:
    """Set to 0 what a projection or an LP leaves of a zero, in a direction of this length."""
    return np.where(np.abs(d / scale) > ACCUMULATED_ROUNDING * length, d, 0.0)


class Candidate(NamedTuple):
    """A ray or a pole on which one component falls without limit. The others may outweigh it."""

    path: Certificate
    start: Array | None = None  # where the path begins, if not at the method's point


def unboundedness_candidates(presolved: PresolvedProblem) -> list[Candidate]:
    """Collective: return the rays and poles of single components, in the components' order."""
    if presolved.convex or presolved.is_minimax or presolved.feasibility or presolved.block.custom:
        return []
    if not presolved.region.polyhedral or not programs_are_cheap(presolved):
        return []
    with presolved.team.together():
        own = [
            (part.first + i, found)
            for part in presolved.block.parts
            for i in np.flatnonzero(part.least == -np.inf).tolist()
            for found in _candidates_of_component(presolved, part, i)
        ]
    candidates = [found for _, found in sorted(presolved.team.pooled(own), key=itemgetter(0))]
    # The method's own point may lie on a pole, to within rounding, and so show no way there.
    poles = [path for path, _ in candidates if path.pole is not None]
    with suppress(EmptySet, ProjectionError):
        candidates += [Candidate(path, presolved.start(1, 0)) for path in poles]
    return candidates


def _candidates_of_component(
    presolved: PresolvedProblem, part: Part, i: int
) -> Iterator[Candidate]:
    """Yield a ray on which N falls while D is constant, and a point where N < 0 = D."""
    check_interrupt()
    region, scale, denominator = presolved.region, presolved.scale, part.denominator
    if (index := part.numerator.single_index()) is None:
        return
    numerator = _signed_row(index, i, part.sense * part.denominator_sign[i])
    if (zeros := _zero_set(denominator, i, region.n)) is None:
        return
    linear = None
    if denominator is not None and (index := denominator.single_index()) is not None:
        linear = _signed_row(index, i, part.denominator_sign[i])

    if not region.boxed:
        constant = Form(zeros.A, 0 * zeros.b)
        ray = _negative_point(region.recession_cone(), scale, (numerator[0], 0.0), constant)
        if ray is not None:
            path = Certificate(ray=_without_noise(ray, scale, np.abs(ray / scale).max()))
            yield Candidate(path)
            # Where its denominator is least, the component is likeliest to outweigh the others.
            x = presolved.activity.program.minimise(linear[0], cold=True).x if linear else None
            if x is not None:
                yield Candidate(path, np.clip(x, region.lb, region.ub))

    if denominator is None or part.clear_of_zero[i]:
        return
    if linear and presolved.activity.program.clearance(*linear):
        return
    if (pole := _negative_point(region, scale, numerator, zeros)) is not None:
        yield Candidate(Certificate(pole=pole))


def _signed_row(form: Form, i: int, sign: float) -> Linear:
    """Return sign × row i of the affine functions."""
    A, b = form
    return sign * dense(A[i : i + 1])[0], sign * b[i]


def _zero_set(term: TermRows | None, i: int, n: int) -> Form | None:
    """Return affine functions that determine row i, and whose common zeros may be its zeros."""
    if term is None:
        return Form(np.empty((0, n)), np.empty(0))
    if (index := term.single_index()) is not None:
        a, b = _signed_row(index, i, 1.0)
        return Form(a[None], np.array([b]))
    return term.zero_set(i)


def _negative_point(
    region: FeasibleRegion, scale: Array, numerator: Linear, zeros: Form
) -> Array | None:
    """Return a point of the region at which the numerator is negative and `zeros` vanish."""
    (a, b), face = numerator, region.with_rows(zeros.A, -zeros.b, equal=True)
    magnitude = float(np.abs(a) @ scale + abs(b))
    if (found := LinearProgram(face, scale).minimise(a)).value == -np.inf:
        floored = face.with_rows(-a[None], np.array([magnitude + b]))
        found = LinearProgram(floored, scale).minimise(a)
    # A numerator that is nearer to zero makes a point of 0/0, which is no pole.
    if found.x is None or found.value + b >= -_NONZERO * magnitude:
        return None
    return np.clip(found.x, region.lb, region.ub)
