"""The user's components at one point, and their derivatives."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distsum._types import Array
from distsum.compiled.callbacks import Callbacks
from distsum.compiled.linear import product, product_size
from distsum.driver.audit.membership import ROUNDING, allowance
from distsum.model.terms.custom import CustomRows
from distsum.model.terms.rows import Local, TermRows
from distsum.prepared.block import Part
from distsum.prepared.stated import Stated

LEVEL = 1e-11  # a direction leaves a function level if it changes by this share of its terms


@dataclass
class PartAt:
    """This rank's rows of one group."""

    part: Part
    arguments: list[Array]  # of each term, m×k
    terms: list[Local]

    def __post_init__(self) -> None:
        part = self.part
        self.N = self.terms[0].value
        self.D = self.terms[1].value if part.bottom else np.ones(len(self.N))
        self.ratio = self.N / self.D
        inside = (part.side * self.D > 0) & ~np.isnan(self.ratio)
        self.f = np.where(inside, part.sense * self.ratio, np.inf)  # as it is minimised
        if part.level is not None:
            self.f = np.maximum(self.f - part.sense * part.level, 0.0)


class Slopes(NamedTuple):
    """By variable."""

    gradient: Array
    force: Array  # the root of the sum of squares of the terms that add up to the gradient
    curvature: Array  # the sum of the sizes of the second derivatives
    steep: bool  # some slope is infinite, and was left out


class Point:
    """Collective to build, and so is every method here."""

    def __init__(
        self, stated: Stated, calls: Callbacks, x: Array, arguments: list[list[Array]] | None = None
    ) -> None:
        self.stated, self.calls, self.x = stated, calls, x
        parts, self.parts = stated.block.parts, []
        with stated.team.together():
            if arguments is None:
                arguments = [[_arguments(term, x) for term in part.terms] for part in parts]
            for part, inner in zip(parts, arguments, strict=True):
                terms = [self._local(term, z) for term, z in zip(part.terms, inner, strict=True)]
                self.parts.append(PartAt(part, inner, terms))
        values = stated.block.joined([at.f for at in self.parts])
        self.fun, self.size = stated.layout.total(values), stated.layout.total(np.abs(values))
        if math.isnan(self.fun):
            self.fun = math.inf

    def moved(self, step: Array) -> "Point":
        """The point x + step, worked out from this one, so that no step is lost to rounding."""

        def further(term: TermRows, z: Array) -> Array:
            if (form := term.inner()) is None:
                return _arguments(term, self.x + step)
            change = product(form.A, step)
            change *= np.abs(change) > LEVEL * product_size(form.A, step)
            moved = z + change.reshape(z.shape)
            on_edge = term.domain() is not None and not term.open_domain
            return np.where(on_edge & (moved < 0) & (moved >= -LEVEL * z), 0.0, moved)

        arguments = [list(map(further, at.part.terms, at.arguments)) for at in self.parts]
        return Point(self.stated, self.calls, self.x + step, arguments)

    def with_exact_zeros(self) -> "Point":
        """The same point, with every inner value that is only rounding set to 0."""

        def exact(term: TermRows, z: Array) -> Array:
            if (form := term.inner()) is None:
                return z
            size = product_size(form.A, self.x) + np.abs(form.b)
            return z * (np.abs(z) > ROUNDING * size.reshape(z.shape))

        arguments = [list(map(exact, at.part.terms, at.arguments)) for at in self.parts]
        return Point(self.stated, self.calls, self.x, arguments)

    def slopes(self, weights: list[list[Array]], locals_: list[list[Local]]) -> Slopes:
        """The derivatives of Σ weights × terms, by part and by term."""
        total, steep = np.zeros((3, len(self.x))), False
        with self.stated.team.together():
            for at, part_weights, part_locals in zip(self.parts, weights, locals_, strict=True):
                for term, w, local in zip(at.part.terms, part_weights, part_locals, strict=True):
                    if isinstance(term, CustomRows):
                        rows = w[:, None] * term.gradients(self.x, self.calls)
                        total[:2] += rows.sum(axis=0), (rows**2).sum(axis=0)
                        continue
                    slope, bend = w[:, None] * local.slope, np.abs(w[:, None] * local.bend)
                    steep |= bool(np.isinf(slope).any()) or term.steep_at(self.x)
                    slope, bend = (np.where(np.isfinite(v), v, 0.0) for v in (slope, bend))
                    force = np.broadcast_to(w[:, None], slope.shape) if term.kinked else slope
                    total += term.pull_back(self.x, slope, force**2, bend)
        gradient, squares, curvature = self.stated.team.total(total)
        return Slopes(gradient, np.sqrt(squares), curvature, self.stated.team.any(steep)[0])

    def _local(self, term: TermRows, z: Array) -> Local:
        if isinstance(term, CustomRows):
            return Local(term.values(self.x, self.calls), z, z)
        return term.local(z)


def _arguments(term: TermRows, x: Array) -> Array:
    z = term.arguments(x)
    if (form := term.domain()) is None or term.open_domain:
        return z
    # The edge of a closed domain is a row of X, which x meets only as well as any other.
    size = product_size(form.A, x) + np.abs(form.b)
    rows = np.flatnonzero(z[:, 0] <= ROUNDING * size)
    if rows.size:
        z[rows[-z[rows, 0] <= allowance(form.A[rows], form.b[rows], x, x)]] = 0.0
    return z
