"""The problem as the user stated it, divided among the ranks: what is prepared, and audited."""

from typing import NamedTuple

from distsum.model.problem import Problem
from distsum.prepare.block import ComponentBlock
from distsum.prepare.domain import with_domains
from distsum.sets.region import FeasibleRegion


class Placed(NamedTuple):
    """Where one group of the inequalities among the constraints has gone."""

    alone: "OriginalProblem"  # the group by itself, with its signs
    rows: list[slice | None]  # by part, the rows of A_ub that state it
    curved: int | None = None  # the number of its first row among the `limits`


class OriginalProblem:
    """Collective to build. `region` is X cut down to the terms' domains, in the user's units.

    `limits` holds the constraints that are neither rows nor balls, whole on every rank.
    """

    def __init__(
        self,
        problem: Problem,
        block: ComponentBlock,
        region: FeasibleRegion | None = None,
        limits: "OriginalProblem | None" = None,
    ) -> None:
        self.problem, self.block, self.nonlinear = problem, block, limits
        self.inequalities: list[Placed] = []
        self.layout, self.team = block.layout, block.layout.team
        self.constraints = problem._region if region is None else region  # without the domains
        self.region, self.positive = with_domains(block, self.constraints)
        if limits is not None:
            self.positive = self.positive | limits.positive
        self.feasibility = problem.sense == "feasible"
        self.sign = -1.0 if problem._maximised else 1.0  # from minimised values to the user's

    def adopt(self, checked: ComponentBlock) -> None:
        """Take the signs that were found for the same block in other variables."""
        for own, other in zip(self.block.parts, checked.parts, strict=True):
            own.adopt(other)
