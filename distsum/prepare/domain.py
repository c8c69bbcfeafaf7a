"""Where the terms are defined: adding that to X, and moving a point strictly inside it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import least_on_box, product, product_size
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.inputs.arrays import dense, entries
from distsum.model.terms.rows import Form
from distsum.prepare.block import ComponentBlock
from distsum.prepare.part import Part
from distsum.sets.projector import Projector
from distsum.sets.region import FeasibleRegion, stack

_MOST_SHARED_ENTRIES = 2_000_000  # in the domains' rows, which every rank would have to hold
_EDGE = 1e-8  # relative to the size of a row's terms
_MARGINS = (1e-2, 1e-4, 1e-7, 1e-11)  # of the same: how deep a start is put, as far as X allows
_ROUNDS = 200  # each of which takes the shallowest rows:
_SPARE_ROWS, _MOST_ROWS = 20, 200  # a few more than there are variables, up to so many
_PUSHES, _PUSH = 10, 0.1  # short moves off the edges, as a share of the variables' sizes


class _Row(NamedTuple):
    """a·x + b must be ≥ 0, and preferably more."""

    depth: float
    key: tuple[int, ...]
    a: Array
    b: float
    size: float
    strict: bool
    place: str


def with_domains(block: ComponentBlock, region: FeasibleRegion) -> tuple[FeasibleRegion, Array]:
    """Collective: X cut down to the terms' closed domains, and the variables that must be > 0.

    Every rank holds all of X, so rows that would outgrow it are left out. The methods then meet
    those as infinite values, and step back.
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
    size = sum(_stored(form.A, rows) for _, form, rows in own)
    masks, sizes = zip(*team.allgather((positive, size)), strict=True)
    positive = np.any(masks, axis=0)
    region = replace(region, lb=np.where(positive, np.maximum(region.lb, 0), region.lb))
    if 0 < sum(sizes) <= _MOST_SHARED_ENTRIES:
        pieces = [(key, form.A[rows], form.b[rows]) for key, form, rows in own]
        pieces = sorted(team.pooled(pieces), key=lambda p: p[0])
        A, b = stack([p[1] for p in pieces]), np.concatenate([p[2] for p in pieces])
        region = _with_bounds_or_rows(region, A, b)
    return region, positive


def _stored(A: Array, rows: Array) -> int:
    if isinstance(A, np.ndarray):
        return len(rows) * (A.shape[1] + 1)
    return entries(A[rows]) + len(rows)


def _with_bounds_or_rows(region: FeasibleRegion, A: Array, b: Array) -> FeasibleRegion:
    """A row that only says xⱼ ≥ 0 or xⱼ ≤ 0 becomes a bound, which is met without rounding."""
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
        """Collective."""
        team = self._block.layout.team
        known: dict[tuple[int, ...], _Row] = {}
        for _ in range(_ROUNDS):
            rows = [row for row in self._shallow(x) if row.key not in known]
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

    def _shallow(self, x: Array) -> list[_Row]:
        """The rows that are least deep at x, from all ranks. A factor of NaN exempts a row."""
        most, rows = _SPARE_ROWS + min(len(x), _MOST_ROWS), []
        for part in self._block.parts:
            for position, ((A, b), factor, strict, what) in enumerate(self._forms(part)):
                size = product_size(A, np.maximum(np.abs(x), self._scale)) + np.abs(b) + 1e-300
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
        A, b = np.array([row.a for row in rows]), np.array([row.b for row in rows])
        sizes, strict = np.array([[row.size, row.strict] for row in rows]).T
        # X may pin some rows to the edge; that is allowed where the edge belongs to the domain.
        for wanted in (sizes, sizes * strict):
            for margin in _MARGINS:
                region = self._projector.region.with_rows(-A, b - margin * wanted)
                inside = Projector(region, self._calls).attempt(x, self._scale**2)
                if inside is not None and (A @ inside + b > 0)[strict > 0].all():
                    return inside if wanted is sizes else self._pushed(inside, A, b, sizes)
        worst = next((row for row in rows if row.strict), rows[0])
        raise InputError(
            f"{worst.place} cannot be kept away from zero on the right side: no point of the "
            "constraint set lies inside the domains of all the terms"
        )

    def _pushed(self, x: Array, A: Array, b: Array, sizes: Array) -> Array:
        weight = self._scale**2
        for _ in range(_PUSHES):
            edge = A @ x + b <= _EDGE * sizes
            moved = self._projector(x + weight * ((edge / sizes) @ A), weight)
            x = x + _PUSH * (moved - x)
        return x

    def off_the_axes(self, x: Array) -> Array:
        """Make the variables of Cobb-Douglas terms positive, where X does not pin them to 0."""
        before = len(x) + 1
        while 0 < (zero := self._positive & (x <= _EDGE * self._scale)).sum() < before:
            typical = np.abs(x / self._scale).mean() or 1.0
            moved = self._projector(x + zero * (_PUSH * typical) * self._scale, self._scale**2)
            x, before = x + (moved - x) / 2, int(zero.sum())
        return x
