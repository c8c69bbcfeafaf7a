"""The domains of the terms: adding them to the feasible region, and moving a point inside them.

The region holds the closures of the domains. `open_conditions` lists what that leaves out.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import least_on_box, product, product_size
from distsum.core.errors import InputError
from distsum.core.types import TINY, Array
from distsum.inputs.arrays import dense, entries
from distsum.model.terms.rows import Form, TermRows
from distsum.prepare.block import ComponentBlock
from distsum.prepare.part import Part
from distsum.sets.projector import Projector
from distsum.sets.region import FeasibleRegion, stack

_MOST_SHARED_ENTRIES = 2_000_000  # in the rows of the domains, which every rank has to hold
# The *depth* of a point in a row is a·x + b, relative to the terms of the row.
_EDGE = 1e-8  # a point with less depth counts as on the boundary
_MARGINS = (1e-2, 1e-4, 1e-7, 1e-11)  # the depths that are tried for a start, deepest first
_ROUNDS = 200  # of constraint generation, each of which adds the rows of least depth:
_SPARE_ROWS, _MOST_ROWS = 20, 200  # a few more than there are variables, up to a limit
_PUSH = 0.1  # the step off an axis, relative to the mean size of the variables


class NoInterior(InputError):
    """No point of X was found inside all the open domains. There may be a proof of that."""


class Conditions(NamedTuple):
    """Affine functions g = Ax + b, one for each row of a term, on which its domain depends."""

    form: Form
    kind: int  # CLOSED, POSITIVE or NONZERO
    what: str  # their name in a message


CLOSED, POSITIVE, NONZERO = range(3)  # g ≥ 0, g > 0 and g ≠ 0


class _Row(NamedTuple):
    """A condition a·x + b ≥ 0 of a domain."""

    depth: float
    key: tuple[int, ...]  # identifies the row, and orders it the same on any number of ranks
    a: Array
    b: float
    size: float  # of its terms
    strict: bool  # whether the boundary is outside the domain
    place: str  # its name in an error message


def with_domains(block: ComponentBlock, region: FeasibleRegion) -> tuple[FeasibleRegion, Array]:
    """Collective: return X intersected with the closed domains, and a mask of the positive
    variables.

    Every rank holds all of X, so the rows are left out if they are too many. The methods then meet
    the boundary of a domain as an infinite value, and backtrack.
    """
    team, own = block.layout.team, []
    positive = np.zeros(region.n, bool)
    for part in block.parts:
        for _, atom in part.atoms:
            if (mask := atom.term.positive_variables()) is not None:
                positive |= mask
        for position, (form, *_) in enumerate(part.domains(region)):
            cutting = least_on_box(form.A, 1.0, region.lb, region.ub) + form.b < 0
            own.append(((part.group, position), form, np.flatnonzero(cutting)))
    size = sum(_stored_numbers(form.A, rows) for _, form, rows in own)
    masks, sizes = zip(*team.allgather((positive, size)), strict=True)
    positive = np.any(masks, axis=0)
    region = replace(region, lb=np.where(positive, np.maximum(region.lb, 0), region.lb))
    if 0 < sum(sizes) <= _MOST_SHARED_ENTRIES:
        pieces = [(key, form.A[rows], form.b[rows]) for key, form, rows in own]
        pieces = sorted(team.pooled(pieces), key=lambda p: p[0])
        A, b = stack([p[1] for p in pieces]), np.concatenate([p[2] for p in pieces])
        region = _with_bounds_or_rows(region, A, b)
    return region, positive


def open_conditions(part: Part, region: FeasibleRegion, signed: Array) -> Iterator[Conditions]:
    """Yield the affine conditions without which a part has no value.

    `signed` marks the rows whose denominator must have the sign that the part records. Each of the
    others must only differ from 0. A row that a set of conditions does not concern is 1 in it.
    """
    denominator, chain = part.denominator, part.chain
    for domain in part.domains(region):
        yield Conditions(domain.form, POSITIVE if domain.strict else CLOSED, domain.what)
    # A lone root or Cobb-Douglas term is 0 on the edge of its domain.
    nonzero = [] if denominator is None else [denominator]
    if chain is not None and chain.restricts_domain and chain.open_floor and chain.floor == 0:
        nonzero.append(part.numerator)
    for term in (term for term in nonzero if len(term.atoms) == 1):
        lone = term.atoms[0].term
        if (form := lone.domain()) is not None and not lone.open_domain and lone.m == term.m:
            yield Conditions(form, POSITIVE, f"{lone.name}'s argument")
        if (factors := lone.positive_variables()) is not None and lone.m == term.m:
            axes = scipy.sparse.eye_array(region.n, format="csr")[np.flatnonzero(factors)]
            yield Conditions(
                Form(axes, np.zeros(axes.shape[0])), POSITIVE, f"a factor of {lone.name}"
            )
    if denominator is not None and (form := _denominator_form(denominator)) is not None:
        for kind, rows in ((POSITIVE, signed), (NONZERO, ~signed)):
            if rows.any():
                signs = part.denominator_sign * rows
                A = scipy.sparse.diags_array(signs) @ form.A
                yield Conditions(
                    Form(A, np.where(rows, signs * form.b, 1.0)), kind, "the denominator"
                )


def _denominator_form(denominator: TermRows) -> Form | None:
    """Return affine functions with the signs of a denominator, also of one that all rows share."""
    (term, weights, summed), *others = denominator.atoms
    if others or not summed or term.m > 1 or (form := term.sign_form()) is None:
        return denominator.sign_form()
    every = np.zeros(denominator.m, int)
    return Form(weights[0] * scipy.sparse.csr_array(form.A)[every], weights[0] * form.b[every])


def _stored_numbers(A: Array, rows: Array) -> int:
    if isinstance(A, np.ndarray):
        return len(rows) * (A.shape[1] + 1)
    return entries(A[rows]) + len(rows)


def _with_bounds_or_rows(region: FeasibleRegion, A: Array, b: Array) -> FeasibleRegion:
    """Add Ax + b ≥ 0. A row xⱼ ≥ 0 or xⱼ ≤ 0 becomes a bound, which is met without
    rounding error.
    """
    sparse = scipy.sparse.csr_array(A, copy=True)
    sparse.eliminate_zeros()
    single = (np.diff(sparse.indptr) == 1) & (b == 0)
    at = sparse.indptr[:-1][single]
    lb, ub = region.lb.copy(), region.ub.copy()
    np.maximum.at(lb, sparse.indices[at][sparse.data[at] > 0], 0.0)
    np.minimum.at(ub, sparse.indices[at][sparse.data[at] < 0], 0.0)
    others = np.flatnonzero(~single)
    return replace(region, lb=lb, ub=ub).with_rows(-A[others], b[others])


class DomainInterior:
    """Moves points of X strictly inside every term's domain, as far as X allows."""

    def __init__(
        self,
        block: ComponentBlock,
        projector: Projector,
        scale: Array,
        positive: Array,
        calls: Callbacks,
    ) -> None:
        self._block, self._projector, self._scale, self._calls = block, projector, scale, calls
        self._positive = positive

    def enter(self, x: Array) -> Array:
        """Collective: return a point near x with a margin in every domain, by constraint
        generation.
        """
        team = self._block.layout.team
        known: dict[tuple[int, ...], _Row] = {}
        for _ in range(_ROUNDS):
            rows = [row for row in self._shallowest_rows(x) if row.key not in known]
            if not rows:
                break
            known |= {row.key: row for row in rows}
            with team.together():
                x = self._with_margin(x, list(known.values()))
        if not self._positive.any():
            return x
        with team.together():
            return self.off_the_axes(x)

    def _forms(self, part: Part) -> Iterator[tuple[Form, Array | float, bool, str]]:
        """Yield the part's conditions factor·(Ax + b) ≥ 0, with their strictness and their name.

        A factor of NaN exempts a row.
        """
        for domain in part.domains(self._projector.region):
            yield domain.form, 1.0, domain.strict, domain.what
        # An inequality N ≤ level·D leads the methods to the right side of D by itself.
        form = part.denominator.sign_form() if part.denominator and part.level is None else None
        if form is not None and not part.clear_of_zero.all():
            yield (
                form,
                np.where(part.clear_of_zero, np.nan, part.denominator_sign),
                True,
                "the denominator",
            )

    def _shallowest_rows(self, x: Array) -> list[_Row]:
        """Collective: return the rows of least depth among those whose boundary x is on
        or beyond.
        """
        most, rows = _SPARE_ROWS + min(len(x), _MOST_ROWS), []
        for part in self._block.parts:
            for position, ((A, b), factor, strict, what) in enumerate(self._forms(part)):
                size = product_size(A, np.maximum(np.abs(x), self._scale)) + np.abs(b) + TINY
                sign = np.broadcast_to(factor, b.shape)
                depth = sign * (product(A, x) + b) / size
                shallow = np.flatnonzero(depth <= _EDGE)
                for i in shallow[np.argsort(depth[shallow], kind="stable")[:most]]:
                    a = sign[i] * dense(A[i : i + 1])[0]
                    key = part.first + int(i), position, part.group
                    place = f"{part.place(i)}: {what}"
                    rows.append(_Row(depth[i], key, a, sign[i] * b[i], size[i], strict, place))
        gathered = self._block.layout.team.pooled(rows)
        return sorted(gathered, key=lambda row: row[:2])[:most]

    def _with_margin(self, x: Array, rows: list[_Row]) -> Array:
        """Project x onto the points of X with the largest feasible margin in these rows."""
        A, b = np.array([row.a for row in rows]), np.array([row.b for row in rows])
        sizes, strict = np.array([[row.size, row.strict] for row in rows]).T
        # X may force some rows to 0, which is allowed if the domain is closed.
        for wanted in (sizes, sizes * strict):
            for margin in _MARGINS:
                region = self._projector.region.with_rows(-A, b - margin * wanted)
                inside = Projector(region, self._calls).attempt(x, self._scale**2)
                if inside is not None and (A @ inside + b > 0)[strict > 0].all():
                    return inside
        worst = next((row for row in rows if row.strict), rows[0])
        raise NoInterior(
            f"{worst.place} cannot be kept away from zero on the right side: no point of the "
            "constraint set lies inside the domains of all the terms"
        )

    def off_the_axes(self, x: Array) -> Array:
        """Make the variables of Cobb-Douglas terms positive, where X does not force them to 0."""
        before = len(x) + 1
        while 0 < (zero := self._positive & (x <= _EDGE * self._scale)).sum() < before:
            typical = np.abs(x / self._scale).mean() or 1.0
            moved = self._projector(x + zero * (_PUSH * typical) * self._scale, self._scale**2)
            x, before = x + (moved - x) / 2, int(zero.sum())
        return x
