"""The user's components at one point, and their derivatives."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import product, product_size
from distsum.core.tolerances import ROUNDING
from distsum.core.types import Array
from distsum.model.terms.custom import CustomRows
from distsum.model.terms.rows import Atom, Local, TermRows
from distsum.prepare.original import OriginalProblem
from distsum.prepare.part import Part
from distsum.sets.feasibility import row_tolerance

LEVEL = 1e-11  # a direction leaves a function level if it changes by this share of its terms
Given = tuple[Atom, Array]  # a term, and its arguments


class Piece(NamedTuple):
    """A plain term of a part, at the point."""

    position: int  # 0 in the numerator, 1 in the denominator
    atom: Atom
    z: Array  # its arguments, m×k
    local: Local


class PartAt:
    """This rank's rows of one group. `df_dr` and `d2f_dr2` are the derivatives of f by the
    ratio."""

    def __init__(self, part: Part, pieces: list[Piece]) -> None:
        self.part, self.pieces, m = part, pieces, part.numerator.m
        terms = np.zeros((2, m))
        terms[1] = part.denominator is None
        for position, atom, _, local in pieces:
            terms[position] += atom.gathered(atom.weights * local.value, m)
        self.N, self.D = terms
        self.ratio = self.N / self.D
        f, self.df_dr, self.d2f_dr2 = part.curve(self.ratio)
        self.value = part.goal * f  # as the user wrote it
        self.f = np.where(
            (part.denominator_sign * self.D > 0) & ~np.isnan(f), f, np.inf
        )  # as it is minimised
        if part.limit is not None:
            self.f = np.maximum(self.f - part.limit, 0.0)

    def tangents(self, numerator: Array, denominator: Array) -> list["Tangent"]:
        """Of Σ top·N + bottom·D."""
        found = []
        for piece in self.pieces:
            w = piece.atom.scattered(denominator if piece.position else numerator)[:, None]
            slope, bend = w * piece.local.gradient, np.abs(w * piece.local.hessian_diagonal)
            found.append(Tangent(piece, w[:, 0], slope, bend))
        return found


@dataclass
class Tangent:
    """A piece's share of a derivative, by its arguments."""

    piece: Piece
    weights: Array
    gradient: Array
    hessian_diagonal: Array


class Slopes(NamedTuple):
    """By variable."""

    gradient: Array
    force: Array  # the root of the sum of squares of the terms that add up to the gradient
    curvature: Array  # the sum of the sizes of the second derivatives
    steep: bool  # some slope is infinite, and was left out


class PointEvaluation:
    """Collective to build, and so is every method here."""

    def __init__(
        self,
        original: OriginalProblem,
        calls: Callbacks,
        x: Array,
        given: list[list[Given]] | None = None,
    ) -> None:
        self.original, self.calls, self.x = original, calls, x
        self.parts = []
        with original.team.together():
            for k, part in enumerate(original.block.parts):
                pieces = []
                for j, (position, own) in enumerate(part.atoms):
                    atom, z = (own, _arguments(own.term, x)) if given is None else given[k][j]
                    pieces.append(Piece(position, atom, z, self._local(atom.term, z)))
                self.parts.append(PartAt(part, pieces))
        values = original.block.joined([at.f for at in self.parts])
        self.fun, self.size = original.layout.total(values), original.layout.total(np.abs(values))
        if original.problem._is_minimax:
            self.fun = max(original.team.allgather(float(values.max(initial=-np.inf))))
            self.size = abs(self.fun)
        if math.isnan(self.fun):
            self.fun = math.inf

    def moved(self, step: Array) -> "PointEvaluation":
        """The point x + step, worked out from this one, so that no step is lost to rounding."""

        def further(term: TermRows, z: Array) -> Array:
            if (form := term.inner()) is None:
                return _arguments(term, self.x + step)
            change = product(form.A, step)
            change *= np.abs(change) > LEVEL * product_size(form.A, step)
            moved = z + change.reshape(z.shape)
            on_edge = term.domain() is not None and not term.open_domain
            return np.where(on_edge & (moved < 0) & (moved >= -LEVEL * z), 0.0, moved)

        given = [[(p.atom, further(p.atom.term, p.z)) for p in at.pieces] for at in self.parts]
        return PointEvaluation(self.original, self.calls, self.x + step, given)

    def with_exact_zeros(self) -> "PointEvaluation":
        """The same point to move from, with every inner value that is only rounding set to 0."""

        def exact(atom: Atom, z: Array) -> Given:
            if (form := atom.term.inner()) is None:
                return atom, z
            inner, size = z.ravel() + atom.term.base, product_size(form.A, self.x) + np.abs(form.b)
            inner *= np.abs(inner) > ROUNDING * size
            term = atom.term.with_inner(form.A, inner)  # whose `base` suits this point
            return atom._replace(term=term), (inner - term.base).reshape(z.shape)

        given = [[exact(p.atom, p.z) for p in at.pieces] for at in self.parts]
        return PointEvaluation(self.original, self.calls, self.x, given)

    def slopes(self, tangents: list[Tangent]) -> Slopes:
        """These added up, by variable."""
        total, steep = np.zeros((3, len(self.x))), False
        with self.original.team.together():
            for tangent in tangents:
                term, w = tangent.piece.atom.term, tangent.weights[:, None]
                if isinstance(term, CustomRows):
                    rows = w * term.gradients(self.x, self.calls)
                    total[:2] += rows.sum(axis=0), (rows**2).sum(axis=0)
                    continue
                steep |= bool(np.isinf(tangent.gradient).any()) or term.steep_at(self.x)
                slope, bend = (
                    np.where(np.isfinite(v), v, 0.0)
                    for v in (tangent.gradient, tangent.hessian_diagonal)
                )
                force = (
                    np.broadcast_to(np.nan_to_num(w, posinf=0, neginf=0), slope.shape)
                    if term.kinked
                    else slope
                )
                total += term.pull_back(self.x, slope, force**2, bend)
        gradient, squares, curvature = self.original.team.total(total)
        return Slopes(gradient, np.sqrt(squares), curvature, self.original.team.any(steep)[0])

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
        z[rows[-z[rows, 0] <= row_tolerance(form.A[rows], form.b[rows], x, x)]] = 0.0
    return z
