"""A sum of affine terms on a polyhedron is one linear program, which `auto` hands to HiGHS."""

import math

import numpy as np

from distsum._control import Stopped, now
from distsum._result import STAGES, row_type
from distsum._types import Array
from distsum.methods.base import Outcome, Plan, State
from distsum.methods.evidence import Evidence
from distsum.prepared.instance import Instance
from distsum.prepared.objective import Objective
from distsum.sets.lp import LinearProgram
from distsum.sets.multipliers import EmptySet, Multipliers


class Simplex:
    """One iteration, which every rank does for itself. A stop in the middle loses it."""

    limit = 0

    def __init__(self, instance: Instance, plan: Plan) -> None:
        self._instance, self._plan = instance, plan
        self._found: State = {}

    @property
    def done(self) -> bool:
        return bool(self._found)

    def advance(self, until: float) -> Array:
        instance, region = self._instance, self._instance.region
        objective = Objective(instance)
        at_guess = objective.gradient(instance.space.guess, 0.0)
        program = LinearProgram(region, instance.scale)
        program.stop_when(instance.control.must_stop)
        solution = program.minimise(at_guess.gradient)
        if instance.team.any(instance.control.must_stop() and solution.x is None)[0]:
            raise Stopped("stopped")
        if solution.value == math.inf:
            proof = solution.multipliers
            raise EmptySet(None if proof is None else Multipliers(-proof))
        found = {"unit": np.array(min(at_guess.size, 1.0) or 1.0)}
        if solution.x is not None and solution.multipliers is not None:
            x = np.clip(solution.x, region.lb, region.ub)
            found |= {"x": x, "fun": np.array(objective.value(x).true), "y": -solution.multipliers}
        self._found = found
        return self._rows()

    def outcome(self) -> Outcome:
        found = self._found
        if "x" not in found:  # the next method finds the ray of an unbounded program
            return Outcome(self._instance.space.guess if self.done else None, at_limit=True)
        x, fun, evidence = (
            found["x"],
            float(found["fun"]),
            Evidence(True, multipliers=Multipliers(found["y"])),
        )
        return Outcome(
            x,
            fun,
            x,
            0,
            evidence,
            unit=float(found["unit"]),
            start_values=np.array([fun]),
            last_row=self._rows(),
        )

    def state(self) -> State:
        return self._found

    def restore(self, state: State) -> None:
        self._found = state

    def _rows(self) -> Array:
        kind, found = row_type(self._instance.n * self._plan.keeps_x), self._found
        if "x" not in found:
            return np.empty(0, kind)
        seconds, x = now() - self._instance.control.epoch, [found["x"]] * self._plan.keeps_x
        row = 0, found["fun"], found["fun"], -math.inf, 0.0, seconds, STAGES.index("simplex"), 0
        return np.array([(*row, *x)], kind)
