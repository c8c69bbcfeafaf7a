"""The objective and the constraints at x as the user wrote them, before any reduction.

The rest of the audit sees rows such as N − level·D ≤ 0, which hold at 0/0 and outside a domain.
Here each ratio is divided out, and its outer function applied. Each rank evaluates its own
components, and all the constraints.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import product, product_size, row_norms, values_at
from distsum.core.tolerances import ROUNDING, SMALL_COEFFICIENT, WRITTEN_FEASIBILITY
from distsum.core.types import Array
from distsum.inputs.arrays import rows_at
from distsum.model.constraints import is_linear
from distsum.model.senses import feasible
from distsum.parallel.team import Team
from distsum.prepare.block import ComponentBlock
from distsum.prepare.evaluator import PartEvaluation, PointEvaluation, evaluate_part
from distsum.prepare.original import OriginalProblem
from distsum.prepare.part import Part
from distsum.sets.region import FeasibleRegion

# A ratio whose rounding error is more than this share of its size has no value to speak of.
_MOST_NOISE = 1e-3
_NUMERATOR, _DENOMINATOR = 0, 1  # the positions of terms


class Fault(NamedTuple):
    """What is wrong with the model at a point."""

    text: str  # a clause for the message
    is_rounding: bool  # the model holds at a point that differs from x only by rounding error


class Written(NamedTuple):
    """A part of the user's model."""

    part: Part
    place: str  # the list that it is in, or "" for the components
    is_equality: bool = False

    def name(self, row: int) -> str:
        own = self.part.place(row)
        return own.replace("components[0]", self.place) if self.place else own


class WrittenModel:
    """The user's model, for judging points. `fault` is collective."""

    def __init__(self, original: OriginalProblem, calls: Callbacks, tol: float) -> None:
        self._original, self._calls, self._tol = original, calls, tol

    @cached_property
    def constraints(self) -> list[Written]:
        """The constraints in `over=`, but for those that are themselves rows of the region."""
        problem, found = self._original.problem, []
        for k, placed in enumerate(self._original.inequalities):
            if not is_linear(problem._inequalities[k]):
                found += [Written(part, f"inequalities[{k}]") for part in placed.alone.block.parts]
        for k, group in enumerate(problem._ratio_equalities):
            for part in ComponentBlock(feasible(group), Team()).parts:  # one for each side
                part.group = 0
                found.append(Written(part, f"the equality of ratios number {k}", is_equality=True))
        return found

    def fault(self, x: Array, scale: Array, at: PointEvaluation | None) -> Fault | None:
        """Return the gravest fault at x. The components are tested if `at` has them evaluated."""
        team, sizes = self._original.team, np.maximum(np.abs(x), scale)
        faults = [
            Fault(f"{rows.part.place(row)} {text}", is_rounding)
            for rows in (at.parts if at else ())
            for row, text, is_rounding in (*_undefined(rows), *_misses(rows, sizes, self._tol))
        ]
        faults = team.pooled(faults)
        if (text := _missed_row(self._original.constraints, x, sizes)) is not None:
            faults.append(Fault(text, is_rounding=False))
        for written in self.constraints:
            rows = evaluate_part(written.part, x, self._calls)
            for row, text, is_rounding in (
                *_undefined(rows),
                *_on_open_edge(rows, np.abs(x)),
                *_misses(rows, sizes),
            ):
                faults.append(Fault(f"{written.name(row)} {text}", is_rounding))
        return min(faults, key=lambda fault: fault.is_rounding, default=None)

    def pole(self, at: PointEvaluation) -> Fault | None:
        """Collective: name a component whose value is finite only by rounding error, if any."""
        faults = [
            Fault(f"{rows.part.place(row)} has a pole at x, to within rounding", is_rounding=False)
            for rows in at.parts
            for row in _poles(rows)
        ]
        return next(iter(self._original.team.pooled(faults)), None)


def _missed_row(region: FeasibleRegion, x: Array, sizes: Array) -> str | None:
    """Describe a row that x misses by more than a share of its own terms, if there is one.

    The other test of the rows leaves out their small coefficients, and has an absolute floor,
    below which all of a row in tiny units may lie.
    """
    for name, A, b in (("A_eq", region.A_eq, region.b_eq), ("A_ub", region.A_ub, region.b_ub)):
        if not len(b):
            continue
        miss = product(A, x) - b
        miss = np.abs(miss) if name == "A_eq" else miss
        if not (rows := np.flatnonzero(miss > WRITTEN_FEASIBILITY * np.abs(b))).size:
            continue
        A, b = rows_at(A, rows), np.abs(b[rows])
        beyond = miss[rows] > WRITTEN_FEASIBILITY * (product_size(A, sizes) + b)
        if beyond.any() and (beyond := beyond & (row_norms(A) + b >= SMALL_COEFFICIENT)).any():
            row = rows[beyond.argmax()]
            return f"x misses {name}[{row}] by {miss[row]:.3g}, which is much in its units"
    return None


def _undefined(rows: PartEvaluation) -> Iterator[tuple[int, str, bool]]:
    """Yield a row without a value, with the reason and whether that is only rounding error."""
    part, x = rows.part, rows.x
    if (zero := rows.D == 0).any():
        yield int(zero.argmax()), "has a denominator of 0 at x", False
    elif (outside := np.isnan(rows.value)).any():
        yield int(outside.argmax()), "is outside its domain at x", False
    if part.denominator is not None and not part.clear_of_zero.all():
        noise = np.abs(rows.D) < ROUNDING * _magnitude(rows, np.abs(x), _DENOMINATOR)
        if noise.any():
            yield int(noise.argmax()), "has a denominator of 0 at x, to rounding", True
    if part.chain is not None and part.chain.restricts_domain:
        outside = rows.ratio < part.chain.floor
        if outside.any():
            yield int(outside.argmax()), "is outside its domain at x, by rounding", True
    for _, atom, z, _ in rows.terms:  # the evaluator moves such an argument to the edge
        if atom.term.domain() is not None and not atom.term.open_domain and (z == 0).any():
            outside = atom.term.arguments(x)[:, 0] < 0
            if outside.any():
                row = 0 if atom.summed else int(outside.argmax())
                yield row, "is outside its domain at x, by rounding", True


def _on_open_edge(rows: PartEvaluation, sizes: Array) -> Iterator[tuple[int, str, bool]]:
    """Yield a row that only rounding error keeps inside an open domain, as `_undefined` would."""
    chain, text = rows.part.chain, "is on the edge of its domain at x"
    for _, atom, _, _ in rows.terms:
        if atom.term.open_domain and (form := atom.term.domain()) is not None:
            size = np.maximum(product_size(form.A, sizes), np.abs(form.b))
            noise = values_at(*form, rows.x) < ROUNDING * size
            if noise.any():
                yield 0 if atom.summed else int(noise.argmax()), text, True
    if chain is not None and chain.restricts_domain and chain.open_floor:
        above, below = _magnitudes(rows, sizes)
        noise = np.abs(rows.N - chain.floor * rows.D) < ROUNDING * (
            above + abs(chain.floor) * below
        )
        if noise.any():
            yield int(noise.argmax()), text, True


def _poles(rows: PartEvaluation) -> Iterator[int]:
    """Yield rows where an argument z = a·x + b that must not be 0 has |z| < ROUNDING·|b|.

    Such a z is a denominator under a nonzero numerator, or the argument of a logarithm or of a
    negative power. The test leaves out |a|·|x|, because x − y + ε is exact at x = y for any ε.
    """
    origin = np.zeros_like(rows.x)
    yield from (row for row, _, _ in _on_open_edge(rows, origin) if rows.f[row] != 0)
    if rows.part.denominator is not None:
        noise = np.abs(rows.D) < ROUNDING * _magnitude(rows, origin, _DENOMINATOR)
        if noise.any():
            above = _magnitude(rows, np.abs(rows.x), _NUMERATOR)
            noise &= (_MOST_NOISE * np.abs(rows.N) > ROUNDING * above) & (rows.f != 0)
            yield from np.flatnonzero(noise)[:1].tolist()


def _misses(
    rows: PartEvaluation, sizes: Array, tol: float = 0.0
) -> Iterator[tuple[int, str, bool]]:
    """Yield a row that misses its level by more than `tol`, in the manner of `_undefined`.

    The tolerance is a backward error: the ratio may move by a share of its size at variables of
    these sizes. Unlike a tolerance that is relative to the gradient, that stays small near 0/0.
    """
    part, ratio = rows.part, rows.ratio
    if part.limit is None:
        return
    excess = part.goal * rows.value - part.limit
    if not (excess > tol).any():
        return
    above, below = _magnitudes(rows, sizes)
    size = np.abs(ratio) + above / (1.0 if part.denominator is None else below)
    floor = -np.inf if part.chain is None else part.chain.floor
    if part.chain is not None and part.chain.open_floor:  # which no tolerance may reach
        size = np.minimum(size, ratio - floor)
    above, below = _magnitudes(rows, np.abs(rows.x))
    noise = ROUNDING * (above + np.abs(ratio) * below) / np.abs(rows.D)
    noise = np.where(noise <= _MOST_NOISE * size, noise, 0.0)
    for shift, is_rounding in ((noise, False), (0.0, True)):
        moved = ratio - part.sense * (WRITTEN_FEASIBILITY * size + shift)
        f = part.curve(np.where(ratio >= floor, np.maximum(moved, floor), moved))[0]
        if (missed := (excess > tol) & ~(f - part.limit <= ROUNDING * np.abs(part.limit))).any():
            row = int(missed.argmax())
            yield row, f"misses its level at x by {excess[row]:.3g}", is_rounding


def _magnitudes(rows: PartEvaluation, sizes: Array) -> tuple[Array, Array]:
    return _magnitude(rows, sizes, _NUMERATOR), _magnitude(rows, sizes, _DENOMINATOR)


def _magnitude(rows: PartEvaluation, sizes: Array, position: int) -> Array:
    """Return the magnitude of N or of D, to first order, for variables of these sizes."""
    total = np.zeros(len(rows.N))
    for _, atom, _, local in (term for term in rows.terms if term.position == position):
        term, own = atom.term, np.abs(local.value)
        if term.open_domain:  # its slope has no limit toward the edge
            own = np.maximum(own, position == _NUMERATOR or not term.never_negative)
        elif (form := term.inner()) is not None:
            inner = (product_size(form.A, sizes) + np.abs(form.b)).reshape(local.gradient.shape)
            slopes = 1.0 if term.kinked else np.nan_to_num(np.abs(local.gradient), posinf=0.0)
            own = np.maximum(own, (slopes * inner).sum(axis=1))
        total += atom.gathered(np.abs(atom.weights) * own, len(rows.N))
    return total
