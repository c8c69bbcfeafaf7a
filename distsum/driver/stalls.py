"""What is looked for after a stall: a ray, a proof of infeasibility, or a start without overflow.

None of these searches needs the method's iterates to be accurate. Every rank makes each of them on
the whole problem, so they are left out if that is large.
"""

import numpy as np

from distsum.certificates.conic_rays import recession_rays
from distsum.certificates.cutting_planes import separating_cuts
from distsum.certificates.empty_region import find_farkas_multipliers
from distsum.compiled.callbacks import Callbacks
from distsum.core.types import Array
from distsum.driver.audit.duality import proves_empty
from distsum.methods.base import Outcome
from distsum.parallel.team import Team
from distsum.prepare.block import ComponentBlock
from distsum.prepare.constraints import inner_point
from distsum.prepare.curvature import has_convex_residuals
from distsum.prepare.derived import replicated
from distsum.prepare.original import OriginalProblem
from distsum.prepare.overflow import moderate_point
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem
from distsum.prepare.reductions import Rows, linear_rows
from distsum.sets.region import FeasibleRegion, stack

_MOST_ENTRIES = 200_000  # stored numbers of a problem that every rank reads


def solve_convex(presolved: PresolvedProblem, tol: float) -> Outcome:
    """Solve an auxiliary problem. Most runs have none, and need not import `interior`."""
    from distsum.methods.interior.method import solve_once

    return solve_once(presolved, tol)


def is_searchable(original: OriginalProblem) -> bool:
    """Tell whether the problem is small enough for `StallSearch`, and has only built-in terms."""
    entries = original.block.entries + original.region.entries
    return not original.block.custom and entries <= _MOST_ENTRIES


class StallSearch:
    """The searches on one problem, in the user's variables. Every method is collective."""

    def __init__(self, original: OriginalProblem, presolved: PresolvedProblem) -> None:
        self._original, self._presolved = original, presolved
        self._cleaned, self._scale = presolved.preparation.original, presolved.scale
        self._constraints = original.nonlinear.block.parts if original.nonlinear else []

    def rays(self) -> list[tuple[Array, Array]]:
        """Return pairs of a feasible point and a ray from it, for the audit to judge."""
        problem, region = self._original.problem, self._cleaned.region
        if self._original.feasibility or not region.polyhedral or region.boxed:
            return []
        with self._original.team.together():
            control = self._presolved.control
            if (x := inner_point(self._cleaned, control, solve_convex)) is None:
                return []
            if (moderate := self._moderate(x)) is not None:
                x = inner_point(self._cleaned, control, solve_convex, moderate)
            if x is None:
                return []
            given = self._components(), self._constraints, region, x, self._scale
            return [(x, ray) for ray in recession_rays(*given, minimax=problem._is_minimax)]

    def start_without_overflow(self, x: Array) -> Array | None:
        """Return a better start, if some exponential is huge at x."""
        with self._original.team.together():
            return self._moderate(x)

    def cuts(self, region: FeasibleRegion, x: Array) -> tuple[Array, Array] | None:
        """Return tangents of the nonlinear inequalities that seem to leave the region no point."""
        original, parts = self._original, self._constraints
        linear: list[Rows] = []
        if self._cleaned is not original:  # a proof must hold with the small coefficients
            return None
        whole = replicated(self._presolved) if original.feasibility else None
        with original.team.together():
            if whole is not None:
                own = whole.preparation.original
                own.adopt(whole.block)
                pairs = zip(own.block.parts, whole.block.parts, strict=True)
                parts = [part for part, same in pairs if has_convex_residuals(same, whole.activity)]
                linear = list(filter(None, map(linear_rows, own.block.parts)))
            A, b = np.empty((0, region.n)), np.empty(0)
            for rows, limits in linear:  # which include the monotone terms that are not convex
                A, b = stack([A, rows]), np.append(b, limits)
            if not parts and not linear:
                return None
            found = separating_cuts(parts, region.with_rows(A, b), x, self._scale)
        return None if found is None else (stack([A, found[0]]), np.append(b, found[1]))

    def proves_infeasible(self, x: Array) -> bool:
        """Tell whether the audit accepts a Farkas certificate of the region and its `cuts`."""
        if (cuts := self.cuts(self._original.region, np.where(np.isfinite(x), x, 0.0))) is None:
            return False
        region, calls = self._original.region.with_rows(*cuts), Callbacks(self._original.team.rank)
        with self._original.team.together():
            return proves_empty(region, calls, find_farkas_multipliers(region, self._scale, calls))

    def _moderate(self, x: Array) -> Array | None:
        parts = self._components() + self._constraints
        return moderate_point(parts, self._cleaned.region, x, self._scale)

    def _components(self) -> list[Part]:
        return ComponentBlock(self._original.problem, Team()).parts
