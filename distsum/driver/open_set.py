"""Points inside the open conditions of a model, or a proof that there is none.

The methods solve over a closed convex set C. The user's set S also needs some affine functions g to
be positive or nonzero: denominators, and the arguments of logarithms. If S has a point z, then all
of the segment from any x in C to z, but for x itself, is in S (Rockafellar 1970, theorem 6.1). So
the infimum over C is that over S, and an answer at 0/0 only needs a short step toward z.

Otherwise some combination Σ μ·g with μ ≥ 0 is ≤ 0 on all of C, and the problem is infeasible. For a
polyhedron that is Motzkin's (1936) transposition theorem, and an LP finds μ. Nonlinear constraints
enter that LP as cuts, from a proof that C ∩ {g ≥ margin} is empty.
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array, hstack

from distsum.certificates.certificate import FarkasCertificate, linearised_constraints
from distsum.compiled.callbacks import Callbacks
from distsum.compiled.products import least_on_box, product_size, values_at
from distsum.core.tolerances import CANCELLATION
from distsum.core.types import TINY, Array
from distsum.driver.audit import duality
from distsum.driver.audit.written import Written
from distsum.methods.base import Outcome
from distsum.prepare.domain import CLOSED, NONZERO, open_conditions
from distsum.prepare.evaluator import BlockEvaluation, Linearisation
from distsum.prepare.original import OriginalProblem
from distsum.prepare.reductions import Rows, levels_out_of_range
from distsum.sets.lp import LinearProgram
from distsum.sets.multipliers import Multipliers
from distsum.sets.projector import Projector
from distsum.sets.region import FeasibleRegion, stack

# Both are shares of the terms of g, for variables of their typical sizes.
_NEAR = 1e-4  # a smaller g is on its edge, as far as a method that is drawn there can tell
_MARGINS = (1e-2, 1e-5, 1e-8)  # that are asked of g in turn, since C may be thin
_MOST_EDGES = 2000  # that every rank holds; a point inside these is as a rule inside all
_MOST_UNSIGNED = 50  # denominators of either sign that are moved off zero one by one


class Searches(Protocol):
    """The work on the nonlinear inequalities that only the runner can do. It is collective."""

    def solve_system(self, system: OriginalProblem, start: Array) -> tuple[str, Outcome]:
        """Solve a feasibility problem, and return its audited status with its outcome."""

    def separating_cuts(self, region: FeasibleRegion, x: Array) -> Rows | None:
        """Return rows that the inequalities imply, and that seem to leave this region no point."""


class Edges(NamedTuple):
    """Conditions on the functions g = Ax + b. Each field has an entry for each of them."""

    A: csr_array
    b: Array
    kind: Array  # as in `Conditions`
    size: Array  # of the terms of g
    depth: Array  # g/size at x
    name: Array

    def only(self, rows: Array) -> "Edges":
        return Edges(*(field[rows] for field in self))


class Pinned(NamedTuple):
    """The audited finding that no point of the constraints meets some open conditions."""

    name: str  # of the one with the most weight in the proof


class OpenSet:
    """The open conditions on whose edge x lies. Building it and its methods are collective."""

    def __init__(
        self,
        original: OriginalProblem,
        constraints: list[Written],
        x: Array,
        scale: Array,
        calls: Callbacks,
        searches: Searches,
        *,
        anywhere: bool = False,
    ) -> None:
        """With `anywhere`, x tells nothing, and every open condition that can fail is taken."""
        self._original, self._x, self._scale = original, x, scale
        self._calls, self._searches, self._anywhere = calls, searches, anywhere
        # The inequalities that C has beside its region.
        self._system = original if original.feasibility else original.nonlinear
        own = [pair for part in original.block.parts for pair in self._near(Written(part, ""))]
        pairs = sorted(original.team.pooled(own), key=lambda pair: pair[0])
        found = [edges for _, edges in pairs]
        found += [edges for written in constraints for _, edges in self._near(written)]
        self.edges = None
        if found:
            matrices, *vectors = zip(*found, strict=True)
            edges = Edges(csr_array(stack(list(matrices))), *map(np.concatenate, vectors))
            self.edges = edges.only(_nearest(edges.depth))

    def search(self) -> Array | Pinned | None:
        """Return a point of C that is clear of these edges, a proof that none is, or None."""
        assert self.edges is not None
        signed = self.edges.only(np.flatnonzero(self.edges.kind != NONZERO))
        points = [found := self._inside(signed)]
        if not isinstance(found, np.ndarray):
            return found
        unsigned = self.edges.only(np.flatnonzero(self.edges.kind == NONZERO))
        for _ in range(_MOST_UNSIGNED):
            zero = (
                np.abs(values_at(unsigned.A, unsigned.b, found)) < _MARGINS[-1] * unsigned.size / 2
            )
            if not zero.any():
                break
            above = unsigned.only(np.flatnonzero(zero)[:1])
            if not isinstance(first := self._inside(above), np.ndarray):
                second = self._inside(above._replace(A=-above.A, b=-above.b))
                if not isinstance(second, np.ndarray):
                    return first and second
                first = second
            points.append(first)
            # With irrational weights, values of opposite signs do not cancel.
            found = np.average(np.array(points), 0, np.sqrt(np.arange(len(points)) + np.pi))
        return found

    def projected(self) -> Array:
        """Return x, moved so that it meets the rows to rounding error if it can be."""
        nearest = self._projection(self._original.region)
        return self._x if nearest is None else nearest

    def _near(self, written: Written) -> list[tuple[tuple[int, int, int], Edges]]:
        """Return a part's conditions that x is near, with keys to order them on any ranks."""
        part, sizes, found = written.part, np.maximum(np.abs(self._x), self._scale), []
        signed = np.full(part.numerator.m, not written.is_equality)
        if written.place:  # nothing clears the denominator of a row that always holds
            signed &= ~levels_out_of_range(part)[1]
        conditions = open_conditions(part, self._original.region, signed)
        for position, ((A, b), kind, what) in enumerate(conditions):
            g, size = values_at(A, b, self._x), product_size(A, sizes) + np.abs(b) + TINY
            depth = (np.abs(g) if kind == NONZERO else g) / size
            near = depth <= _NEAR
            if self._anywhere and kind != CLOSED:
                near |= least_on_box(A, 1.0, *self._original.region.implied_box) + b <= 0
            rows = np.flatnonzero(near)
            if (rows := rows[_nearest(depth[rows])]).size:
                by_row = len(b) == part.numerator.m
                names = np.array([f"{what} of {written.name(i * by_row)}" for i in rows.tolist()])
                kinds = np.full(len(rows), kind)
                edges = Edges(csr_array(A[rows]), b[rows], kinds, size[rows], depth[rows], names)
                found.append(((part.group, position, part.first), edges))
        return found

    def _inside(self, edges: Edges) -> Array | Pinned | None:
        """Return a point of C with g > 0 for all open edges, and if possible for closed ones."""
        region, strict = self._original.region, edges.only(np.flatnonzero(edges.kind != CLOSED))
        if pinned := self._proof(strict, None):
            return pinned
        for wanted in (edges, strict) if len(strict.b) < len(edges.b) else (edges,):
            most = wanted.b - least_on_box(wanted.A, -1.0, *region.implied_box)
            for margin in _MARGINS:
                margins = np.minimum(margin * wanted.size, np.maximum(most, 0) / 2)
                narrowed = region.with_rows(-wanted.A, wanted.b - margins)
                if (point := self._projection(narrowed)) is None:
                    continue
                if self._system is None:
                    return point
                system = self._system.replaced(constraints=narrowed, region=narrowed)
                status, outcome = self._solved(system, point)
                if status == "feasible":
                    return outcome.x
                if status == "infeasible" and (
                    pinned := self._proof(strict, outcome.certificate.farkas)
                ):
                    return pinned
                cuts = self._searches.separating_cuts(narrowed, point)
                if cuts is not None and (pinned := self._proof(strict, None, cuts)):
                    return pinned
                if status != "infeasible" and cuts is None:
                    break
        return None

    def _projection(self, region: FeasibleRegion) -> Array | None:
        with self._original.team.together():
            return Projector(region, self._calls).attempt(self._x, self._scale**2)

    def _solved(self, system: OriginalProblem, start: Array) -> tuple[str, Outcome]:
        if self._original.feasibility:
            return self._searches.solve_system(system, start)
        with self._original.team.together():  # every rank holds all the nonlinear constraints
            return self._searches.solve_system(system, start)

    def _proof(
        self, strict: Edges, farkas: FarkasCertificate | None, cuts: Rows | None = None
    ) -> Pinned | None:
        """Maximise the least g/size by an LP, and have the audit check that its duals give 0."""
        if not len(strict.b):
            return None
        region = self._original.region.enclosure
        region = region if cuts is None else region.with_rows(*cuts)
        cut = None if farkas is None else self._cut(farkas)
        narrowed = region.with_rows(-strict.A, strict.b)
        if farkas is not None and cut is not None:
            gradient = cut.gradient * (np.abs(cut.gradient) > CANCELLATION * cut.gradient_magnitude)
            narrowed = narrowed.with_rows(gradient[None], gradient[None] @ farkas.point - cut.value)
        own = slice(region.rows, region.rows + len(strict.b))
        with self._original.team.together():
            program = LinearProgram(
                _with_margin(narrowed, own, strict.size), np.append(self._scale, 1)
            )
            solution = program.minimise(np.append(np.zeros(region.n), -1.0))
        if solution.x is None or solution.multipliers is None:
            return None
        y, x = -solution.multipliers, solution.x[:-1].clip(region.lb, region.ub)
        plane = linearised_constraints(
            region.with_rows(-strict.A, strict.b), x, Multipliers(y[: own.stop])
        )
        if farkas is not None and cut is not None:
            value = cut.value + cut.gradient @ (x - farkas.point)
            magnitude = cut.magnitude + cut.gradient_magnitude @ np.abs(x - farkas.point)
            w = max(y[-1], 0.0)
            plane += Linearisation(
                w * value, w * cut.gradient, w * magnitude, w * cut.gradient_magnitude
            )
        if not duality.proves_pinned(region, x, plane, y[own]):
            return None
        return Pinned(str(strict.name[(y[own] * strict.size).argmax()]))

    def _cut(self, farkas: FarkasCertificate) -> Linearisation | None:
        """Return the weighted residuals of the certificate, which are ≤ 0 on C."""
        assert self._system is not None
        at = BlockEvaluation(self._system.block, self._calls, farkas.point)
        levels = [np.asarray(part.level) for part in at.block.parts]
        return at.linearised_residuals(farkas.weights, farkas.kinks, levels)


def _nearest(depths: Array) -> Array:
    """Return the indices of the least depths, in ascending order of index."""
    return np.sort(np.argsort(depths, kind="stable")[:_MOST_EDGES])


def _with_margin(region: FeasibleRegion, rows: slice, sizes: Array) -> FeasibleRegion:
    """Add a variable t ≤ 1, and tighten these rows, which count the equalities, by t·sizes."""
    column = np.zeros((region.rows, 1))
    column[rows, 0] = sizes
    A = csr_array(hstack([csr_array(stack([region.A_eq, region.A_ub])), csr_array(column)]))
    equalities = len(region.b_eq)
    bounds = {"lb": np.append(region.lb, -np.inf), "ub": np.append(region.ub, 1.0)}
    return replace(region, A_eq=A[:equalities], A_ub=A[equalities:], **bounds)  # type: ignore[arg-type]
