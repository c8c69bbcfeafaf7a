"""The problem as the user stated it, divided among the ranks: what is prepared, and audited."""

from distsum.model.problem import Problem
from distsum.prepared.block import Block
from distsum.prepared.domain import with_domains


class Stated:
    """Collective to build. `region` is X cut down to the terms' domains, in the user's units."""

    def __init__(self, problem: Problem, block: Block) -> None:
        self.problem, self.block = problem, block
        self.layout, self.team = block.layout, block.layout.team
        self.region, self.positive = with_domains(block, problem._region)
        self.feasibility = problem.sense == "feasible"
        self.sign = -1.0 if problem.sense == "max" else 1.0  # from minimised values to the user's
