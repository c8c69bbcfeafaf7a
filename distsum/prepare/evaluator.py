"""The components of a problem at one point, and their derivatives, in plain NumPy.

This is the one evaluator outside the compiled kernels. The audit applies it to the original
problem, and the methods and the certificates apply it to the presolved one.

A component is f = φ(N/D) with a monotone φ. The inequality f ≤ limit is equivalent to r ≤ 0 for the
*level residual* r = ±(N − level·D), where level = φ⁻¹(limit). The residual is convex where the
ratio is only quasi-convex (Dinkelbach 1967), so its linearisation underestimates it everywhere.

The *magnitude* of a sum is the size of the terms that are added up in it. Rounding error is
proportional to the magnitude, so a test relative to it means the same in any units.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import product, product_size, row_norms, values_at
from distsum.core.tolerances import CANCELLATION, ROUNDING
from distsum.core.types import Array, Matrix
from distsum.model.evaluation import arguments_up_to_edge
from distsum.model.terms.rows import Atom, Local
from distsum.prepare.block import ComponentBlock
from distsum.prepare.original import OriginalProblem
from distsum.prepare.part import Part
from distsum.sets.feasibility import data_rounding
from distsum.sets.multipliers import NormSubgradients


@dataclass
class Linearisation:
    """The affine function value + gradient·d of a step d, with the magnitude of each part."""

    value: float
    gradient: Array
    magnitude: float
    gradient_magnitude: Array

    def __add__(self, other: "Linearisation") -> "Linearisation":
        return Linearisation(
            self.value + other.value,
            self.gradient + other.gradient,
            self.magnitude + other.magnitude,
            self.gradient_magnitude + other.gradient_magnitude,
        )


class TermEvaluation(NamedTuple):
    """One of the plain terms that add up to a numerator or a denominator, at the point."""

    position: int  # 0 in the numerator, 1 in the denominator
    atom: Atom
    z: Array  # the m×k arguments
    local: Local  # the values, and the derivatives by z


class TermDerivatives(NamedTuple):
    """The derivatives of Σᵢ weightsᵢ·termᵢ by the term's arguments z."""

    term: TermEvaluation
    weights: Array
    gradient: Array
    hessian_diagonal: Array  # absolute values

    def with_subgradient(self, u: Array) -> "tuple[TermDerivatives, float]":
        """Linearise norms by ‖z‖ ≥ u·z, which holds for ‖u‖ ≤ 1; longer rows of u are shortened.

        Also return the linearisation error Σ|weights|·(‖z‖ − u·z) at the point.
        """
        u = u / np.maximum(np.linalg.norm(u, axis=1, keepdims=True), 1)
        error = np.abs(self.weights) @ (self.term.local.value - (u * self.term.z).sum(axis=1))
        linear = self._replace(gradient=self.weights[:, None] * u, hessian_diagonal=0 * u)
        return linear, float(error)


class Derivatives(NamedTuple):
    """The derivatives of a sum of terms by the variables."""

    gradient: Array
    gradient_magnitude: Array  # the root of the sum of squares of the gradient's terms
    curvature: Array  # the sum of the absolute second derivatives
    infinite: bool  # some first derivative is infinite, and is left out of the gradient


class PartEvaluation:
    """The rows of one part at x. Nothing here is collective."""

    def __init__(self, part: Part, x: Array, terms: list[TermEvaluation]) -> None:
        self.part, self.x, self.terms = part, x, terms
        m = part.numerator.m
        sums = np.zeros((2, m))
        sums[1] = part.denominator is None
        for position, atom, _, local in terms:
            sums[position] += atom.gathered(atom.weights * local.value, m)
        self.N, self.D = sums[0], sums[1]

    @cached_property
    def ratio(self) -> Array:
        return self.N / self.D

    @cached_property
    def _outer(self) -> tuple[Array, Array, Array]:
        return self.part.curve(self.ratio)

    @property
    def value(self) -> Array:
        """The components with the sign that the user gave them."""
        return self.part.goal * self._outer[0]

    @cached_property
    def f(self) -> Array:
        """The components as minimised, or the violations of inequalities; inf outside a domain."""
        f, part = self._outer[0], self.part
        f = np.where((part.denominator_sign * self.D > 0) & ~np.isnan(f), f, np.inf)
        return f if part.limit is None else np.maximum(f - part.limit, 0.0)

    @property
    def df_dr(self) -> Array:
        """The derivative of f by the ratio."""
        return self._outer[1]

    @property
    def d2f_dr2(self) -> Array:
        return self._outer[2]

    def level_residuals(self, level: Array | None = None) -> Array:
        """Return ±(N − level·D), by default at the levels of the part's own inequalities."""
        part = self.part
        level = part.level if level is None else level
        assert level is not None
        return part.sense * part.denominator_sign * (self.N - level * self.D)

    def supporting_residuals(self, level: Array | None = None) -> Array:
        """Return the values that, with the residuals' gradients, cut no feasible point off.

        These are the level residuals, except for a lone monotone function of a·x + b. That need not
        be convex, so it gets the plane with its gradient that passes through its level set.
        """
        part, residuals = self.part, self.level_residuals(level)
        if part.denominator is not None or part.numerator.affine:
            return residuals
        level = part.level if level is None else level
        assert level is not None
        if (form := part.numerator.level_rows(part.sense, level)) is None:
            return residuals
        beyond, slope = values_at(*form, self.x), np.abs(self.terms[0].local.gradient[:, 0])
        return np.select([row_norms(form.A) > 0, beyond > 0], [slope * beyond, residuals], -np.inf)

    def derivatives(self, on_numerator: Array, on_denominator: Array) -> list[TermDerivatives]:
        """Return the derivatives of Σ on_numerator·N + on_denominator·D, term by term."""
        found = []
        for term in self.terms:
            w = term.atom.scattered(on_denominator if term.position else on_numerator)[:, None]
            second = np.abs(w * term.local.hessian_diagonal)
            found.append(TermDerivatives(term, w[:, 0], w * term.local.gradient, second))
        return found

    def component_derivatives(self, weights: Array | float = 1.0) -> list[TermDerivatives]:
        """Return the derivatives of Σ weights·f, term by term.

        The second derivatives of the division and of the outer function are shared out among the
        terms, in absolute value. So the curvature is an estimate, which errs on the large side.
        """
        df_dN = np.where(np.isfinite(self.f), weights * self.df_dr / self.D, 0.0)
        d2f_dN2 = np.abs(weights * self.d2f_dr2) / self.D**2
        second = d2f_dN2, d2f_dN2 * self.ratio**2 + 2 * np.abs(df_dN * self.ratio / self.D)
        found = []
        for own in self.derivatives(df_dN, -df_dN * self.ratio):
            position, atom, _, local = own.term
            if second[position].any():
                factor = np.abs(atom.scattered(second[position]) * atom.weights)
                curvature = own.hessian_diagonal + factor[:, None] * local.gradient**2
                own = own._replace(hessian_diagonal=curvature)
            found.append(own)
        return found

    def residual_jacobian(self, rows: Array | slice = slice(None)) -> Matrix:
        """Return the gradients of these rows' level residuals, as the rows of a matrix."""
        part, pieces = self.part, []
        assert part.level is not None
        sign = part.sense * part.denominator_sign
        for position, atom, _, local in self.terms:
            A = atom.term.argument_jacobian(self.x)
            slopes = atom.weights[:, None] * local.gradient
            factors = (-sign * part.level if position else sign)[rows]
            if atom.summed:
                shared = (slopes.ravel() @ A)[None]
                shared = shared if isinstance(A, np.ndarray) else scipy.sparse.csr_array(shared)
                pieces.append(scaled_rows(factors, shared[np.zeros(len(factors), int)]))
            elif isinstance(A, np.ndarray):
                by_row = A.reshape(*slopes.shape, -1)[rows]
                pieces.append(np.einsum("ik,ikj->ij", factors[:, None] * slopes[rows], by_row))
            else:
                pieces.append(scaled_rows(factors, row_combinations(slopes)[rows] @ A))
        if any(scipy.sparse.issparse(piece) for piece in pieces):
            pieces = [scipy.sparse.csr_array(piece) for piece in pieces]
        return sum(pieces[1:], pieces[0])

    def with_subgradients(self, kinks: NormSubgradients) -> "PartEvaluation":
        """Return the part with each norm ‖z‖ that has a vector u in `kinks` replaced by u·z."""
        terms = list(self.terms)
        for j, term in enumerate(terms):
            if (u := kinks.get((self.part.first, j))) is not None:
                local = term.local._replace(value=(u * term.z).sum(axis=1), gradient=u)
                terms[j] = term._replace(local=local)
        return PartEvaluation(self.part, self.x, terms)

    def violated(
        self,
        tol: float,
        *,
        unit: float = 0.0,
        floor: Array | float = 0.0,
        rounding_share: float = 1.0,
    ) -> Array:
        """Return a mask of the inequalities that fail by more than a tolerance.

        A violation may be tol·clip(magnitude, unit, 1), plus rounding error. In the magnitude, a
        variable counts as at least `floor`. A method passes fractions of the audit's `tol` and of
        its allowance for rounding, so that the audit accepts what the method accepts.
        """
        over = self.f > tol * unit
        if over.any():
            magnitude = self.magnitudes(np.maximum(np.abs(self.x), floor))
            rounding = ROUNDING * magnitude + data_rounding(self.x)
            allowed = tol * np.clip(magnitude, unit, 1.0) + rounding_share * rounding
            over &= ~(self.f <= allowed) | np.isinf(self.f)
        return over

    def magnitudes(self, sizes: Array) -> Array:
        """Return the magnitude of each f − limit, to first order, for variables of these sizes."""
        assert self.part.limit is not None
        total, df_dN = np.abs(self.part.limit), np.abs(self.df_dr / self.D)
        for position, atom, _, local in self.terms:
            term = atom.term
            if (form := term.inner()) is None:  # the terms inside a Custom function are unknown
                own = np.maximum(np.abs(local.value), term.custom)
            else:
                inner = (product_size(form.A, sizes) + np.abs(form.b)).reshape(local.gradient.shape)
                slopes = 1.0 if term.kinked else np.abs(_finite_or_zero(local.gradient))
                own = (slopes * inner).sum(axis=1)
            factor = df_dN * np.abs(self.ratio) if position else df_dN
            total = total + factor * atom.gathered(np.abs(atom.weights) * own, len(total))
        return total


def evaluate_part(part: Part, x: Array, calls: Callbacks) -> PartEvaluation:
    """Evaluate one part at x."""
    terms = [
        _evaluate_term(position, atom, arguments_up_to_edge(atom.term, x), x, calls)
        for position, atom in part.atoms
    ]
    return PartEvaluation(part, x, terms)


def level_residuals(block: ComponentBlock, x: Array) -> Array:
    """Return ±(N − level·D) for each inequality of this rank's block."""
    calls = Callbacks()
    return block.joined([evaluate_part(part, x, calls).level_residuals() for part in block.parts])


def meets_inequalities(
    parts: Iterable[Part],
    x: Array,
    calls: Callbacks,
    tol: float,
    *,
    floor: Array | float = 0.0,
    rounding_share: float = 1.0,
) -> bool:
    """Return whether x meets all these inequalities, by the test of `PartEvaluation.violated`."""
    return not any(
        evaluate_part(part, x, calls)
        .violated(tol, floor=floor, rounding_share=rounding_share)
        .any()
        for part in parts
    )


class BlockEvaluation:
    """All the components of an original or a presolved problem at x, each on its own rank.

    Building it and calling its methods are collective.
    """

    def __init__(
        self,
        block: ComponentBlock,
        calls: Callbacks,
        x: Array,
        parts: list[PartEvaluation] | None = None,
    ) -> None:
        self.block, self.calls, self.x = block, calls, x
        self.layout, self.team = block.layout, block.layout.team
        if parts is None:
            with self.team.together():
                parts = [evaluate_part(part, x, calls) for part in block.parts]
        self.parts = parts

    def rows_of(self, part: Part) -> slice:
        """Return the place of a part in an array with one entry for each of this rank's rows."""
        first = part.first - self.layout.first
        return slice(first, first + part.numerator.m)

    def total(self, by_part: list[Array]) -> float:
        """Return the sum over all rows, with the same bits on any number of ranks."""
        return self.layout.total(self.block.joined(by_part))

    def derivatives(self, terms: Iterable[TermDerivatives]) -> Derivatives:
        """Add up derivatives of terms over all ranks, by the chain rule from z to x."""
        total, infinite = np.zeros((3, len(self.x))), False
        with self.team.together():
            for evaluation, weights, gradient, hessian_diagonal in terms:
                term, w = evaluation.atom.term, weights[:, None]
                if term.custom:
                    rows = w * term.gradients(self.x, self.calls)
                    total[:2] += rows.sum(axis=0), (rows**2).sum(axis=0)
                    continue
                infinite |= bool(np.isinf(gradient).any()) or term.steep_at(self.x)
                first, second = _finite_or_zero(gradient), _finite_or_zero(hessian_diagonal)
                # A norm's subgradient may point anywhere, so each entry counts at full length.
                sizes = np.broadcast_to(_finite_or_zero(w), first.shape) if term.kinked else first
                total += term.pull_back(self.x, first, sizes**2, second)
        gradient, squares, curvature = self.team.total(total)
        return Derivatives(gradient, np.sqrt(squares), curvature, self.team.any(infinite)[0])

    def linearised_residuals(
        self, weights: Array, kinks: NormSubgradients, levels: list[Array] | None = None
    ) -> Linearisation | None:
        """Return the linearisation of Σ weights·residuals, or None if its gradient is infinite.

        It is ≤ 0 wherever all the levels are met. `weights` has an entry for each of this rank's
        rows, and a negative one counts as 0. `levels` has an array for each part. The default is
        the inequalities' own levels, each relaxed by the rounding error of its data.
        """
        terms, values, magnitudes, error = [], [], [], 0.0
        relaxation = data_rounding(self.x) if levels is None else 0.0
        for k, rows in enumerate(self.parts):
            part = rows.part
            level = part.level if levels is None else levels[k]
            assert level is not None
            w = np.maximum(weights[self.rows_of(part)], 0)
            signed = w * part.sense * part.denominator_sign
            for j, own in enumerate(rows.derivatives(signed, -signed * level)):
                if (u := kinks.get((part.first, j))) is not None:
                    own, own_error = own.with_subgradient(u)
                    error += own_error
                elif own.term.atom.term.kinked:
                    own = own._replace(hessian_diagonal=np.zeros_like(own.gradient))
                # A row without weight may be outside its domain.
                gradient = np.where(own.weights[:, None] != 0, own.gradient, 0.0)
                terms.append(own._replace(gradient=gradient))
            values.append(np.where(w != 0, w * (rows.supporting_residuals(level) - relaxation), 0))
            magnitudes.append(np.where(w != 0, w * (np.abs(rows.N) + np.abs(level * rows.D)), 0))
        found = self.derivatives(terms)
        value = self.total(values) - sum(self.team.allgather(error))
        magnitude = self.total(magnitudes) + float(found.gradient_magnitude @ np.abs(self.x))
        if found.infinite:
            return None
        # Against a curvature c, a gradient g lowers the value by only g²/2c. So g is negligible if
        # it is small beside √(value·c), even where its own terms vanish.
        gradient_magnitude = found.gradient_magnitude + np.sqrt(max(value, 0.0) * found.curvature)
        return Linearisation(value, found.gradient, magnitude, gradient_magnitude)


class PointEvaluation(BlockEvaluation):
    """The original problem at x, with its objective `fun` and the `magnitude` of that."""

    def __init__(
        self,
        original: OriginalProblem,
        calls: Callbacks,
        x: Array,
        parts: list[PartEvaluation] | None = None,
    ) -> None:
        super().__init__(original.block, calls, x, parts)
        self.original = original
        values = self.block.joined([rows.f for rows in self.parts])
        if original.problem._is_minimax:
            self.fun = max(self.team.allgather(float(values.max(initial=-np.inf))))
            self.magnitude = abs(self.fun)
        else:
            self.fun, self.magnitude = self.layout.total(values), self.layout.total(np.abs(values))
        if math.isnan(self.fun):
            self.fun = math.inf

    def moved(self, step: Array) -> "PointEvaluation":
        """Evaluate at x + step by updating the terms' arguments, so that no step is rounded away.

        An argument whose change cancels stays exactly as it is, however long the step.
        """
        x = self.x + step

        def move(old: TermEvaluation) -> TermEvaluation:
            term = old.atom.term
            if (form := term.inner()) is None:
                return _evaluate_term(
                    old.position, old.atom, arguments_up_to_edge(term, x), x, self.calls
                )
            change = product(form.A, step)
            change *= np.abs(change) > CANCELLATION * product_size(form.A, step)
            z = old.z + change.reshape(old.z.shape)
            if term.domain() is not None and not term.open_domain:
                z = np.where((z < 0) & (z >= -CANCELLATION * old.z), 0.0, z)
            return _evaluate_term(old.position, old.atom, z, x, self.calls)

        with self.team.together():
            parts = [PartEvaluation(p.part, x, list(map(move, p.terms))) for p in self.parts]
        return PointEvaluation(self.original, self.calls, x, parts)

    def with_exact_zeros(self) -> "PointEvaluation":
        """Return the same point, with 0 for every argument that is only rounding error."""
        x = self.x

        def round_off(old: TermEvaluation) -> TermEvaluation:
            if (form := old.atom.term.inner()) is None:
                return old
            inner = old.z.ravel() + old.atom.term.base
            inner *= np.abs(inner) > ROUNDING * (product_size(form.A, x) + np.abs(form.b))
            term = old.atom.term.with_inner(form.A, inner)  # whose `base` suits this point
            z = (inner - term.base).reshape(old.z.shape)
            return _evaluate_term(old.position, old.atom._replace(term=term), z, x, self.calls)

        parts = [PartEvaluation(p.part, x, list(map(round_off, p.terms))) for p in self.parts]
        return PointEvaluation(self.original, self.calls, x, parts)


def scaled_rows(factors: Array, A: Matrix) -> Matrix:
    """Return diag(factors)·A."""
    if isinstance(A, np.ndarray):
        return factors[:, None] * A
    return scipy.sparse.diags_array(factors) @ A


def row_combinations(weights: Array) -> scipy.sparse.csr_array:
    """Return the matrix that combines each block of k rows by one row of these m×k weights."""
    places = np.arange(weights.size), np.arange(0, weights.size + 1, weights.shape[1])
    return scipy.sparse.csr_array((weights.ravel(), *places))


def _evaluate_term(
    position: int, atom: Atom, z: Array, x: Array, calls: Callbacks
) -> TermEvaluation:
    term = atom.term
    local = Local(term.values(x, calls), z, z) if term.custom else term.local(z)
    return TermEvaluation(position, atom, z, local)


def _finite_or_zero(values: Array) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
