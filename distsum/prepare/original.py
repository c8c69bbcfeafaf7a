"""The problem as the user stated it, divided among the ranks.

Presolve starts from this form, and the audit checks every answer against it.
"""

import copy
from typing import NamedTuple, Self

from distsum.core.types import Array
from distsum.model.problem import Problem
from distsum.prepare.block import ComponentBlock
from distsum.prepare.domain import with_domains
from distsum.sets.region import FeasibleRegion


class InequalityPlacement(NamedTuple):
    """Where one group of the user's inequality constraints is found in an `OriginalProblem`.

    Postsolve uses this to report multipliers and certificates under the user's numbering.
    """

    alone: "OriginalProblem"  # the group as a feasibility problem of its own, with its signs
    rows: list[slice | None]  # for each part, its rows of A_ub, or None if it has none
    curved: Array  # for each row, its index among the nonlinear constraints, or −1


class OriginalProblem:
    """The user's problem, in the user's variables. Building one is collective.

    Attributes:
        block: The components that this rank holds.
        constraints: The bounds, linear rows, balls and custom sets. By default, the problem's own.
        region: The feasible region X: `constraints` intersected with the domains of the terms.
        nonlinear: The other constraints, as a feasibility problem that every rank holds whole.
        positive: A mask of the variables that some term needs to be positive.
        inequalities: Where each group of the user's inequality constraints has gone.
        assumption: A sentence on a sign that their reduction has assumed, or None if it is exact.
        has_lost_domains: Whether `constraints` has rows for the domains of those that became rows.
        sign: The factor, ±1, that turns a minimised value into the user's.
    """

    def __init__(
        self,
        problem: Problem,
        block: ComponentBlock,
        constraints: FeasibleRegion | None = None,
        nonlinear: "OriginalProblem | None" = None,
    ) -> None:
        self.problem, self.block, self.nonlinear = problem, block, nonlinear
        self.layout, self.team = block.layout, block.layout.team
        self.inequalities: list[InequalityPlacement] = []
        self.assumption: str | None = None
        self.has_lost_domains = False
        self.constraints = problem._region if constraints is None else constraints
        self.region, self.positive = with_domains(block, self.constraints)
        if nonlinear is not None:
            self.positive = self.positive | nonlinear.positive
        self.feasibility = problem.sense == "feasible"
        self.sign = -1.0 if problem._maximised else 1.0

    def replaced(
        self,
        *,
        problem: Problem | None = None,
        block: ComponentBlock | None = None,
        constraints: FeasibleRegion | None = None,
        region: FeasibleRegion | None = None,
    ) -> Self:
        """Return a copy with these attributes replaced. The domains are not recomputed."""
        other = copy.copy(self)
        other.problem, other.block = problem or self.problem, block or self.block
        other.constraints, other.region = constraints or self.constraints, region or self.region
        other.layout, other.team = other.block.layout, other.block.layout.team
        return other

    def adopt(self, checked: ComponentBlock) -> None:
        """Copy the signs that were proved for the same components in the presolved variables."""
        for own, other in zip(self.block.parts, checked.parts, strict=True):
            own.adopt(other)
