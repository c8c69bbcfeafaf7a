"""Problems that `auto` hands whole to a library: an LP to HiGHS, a sum of norms to Clarabel."""

import math
from typing import ClassVar

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.core.tolerances import DUAL_FEASIBILITY
from distsum.core.types import Array
from distsum.inputs.arrays import as_csr
from distsum.methods.base import Outcome, Plan
from distsum.methods.recorder import Recorder
from distsum.methods.state import State, nested, unnested
from distsum.prepare.objective import Evaluation, Objective
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import Stopped
from distsum.sets import cones
from distsum.sets.lp import LinearProgram
from distsum.sets.multipliers import EmptySet, Multipliers, NormSubgradients
from distsum.sets.region import stack

# Clarabel's tolerance is this share of the user's, since the audit asks more of the primal and dual
# residuals than of the value. It is kept between what Clarabel can reach and what the audit needs.
_CLARABEL_SHARE = 1e-3
_CLARABEL_RANGE = 1e-12, DUAL_FEASIBILITY / 10


class OneCall:
    """A `Method` of one iteration, which every rank makes. A stop in the middle loses its work."""

    limit, state_version = 0, 1
    stage: ClassVar[str]

    def __init__(self, presolved: PresolvedProblem, plan: Plan) -> None:
        self._presolved, self._plan = presolved, plan
        self._recorder = Recorder(presolved, plan, self.stage)
        self._objective = Objective(presolved, stoppable=False)
        self._found: State = {}

    def _call(self, at_guess: Evaluation) -> State:
        """Solve, and return "x" with the arrays of its certificate; nothing if there is no x."""
        raise NotImplementedError

    def _value(self, x: Array) -> float:
        return self._objective.value(x).true

    @property
    def done(self) -> bool:
        return bool(self._found)

    def advance(self, until: float) -> Array:
        presolved = self._presolved
        at_guess = self._objective.gradient(presolved.space.guess, 0.0)
        if found := self._call(at_guess):
            x = np.clip(found["x"], presolved.region.lb, presolved.region.ub)
            found |= {"x": x, "fun": np.array(self._value(x))}
        self._found = {"unit": np.array(min(at_guess.size, 1.0) or 1.0)} | found
        return self._rows()

    def outcome(self) -> Outcome:
        presolved, found = self._presolved, self._found
        if "x" not in found:  # the next method finds the ray of an unbounded program
            guess = presolved.space.guess if self.done else None
            return Outcome(guess, at_limit=True, handover="That gave no answer.")
        x, fun, unit = found["x"], float(found["fun"]), float(found["unit"])
        values, row = np.array([fun]), self._rows()
        return Outcome(
            x, fun, x, 0, self._certificate(), unit=unit, start_values=values, last_row=row
        )

    def _certificate(self) -> Certificate:
        return Certificate(True, multipliers=Multipliers(self._found["y"]), kinks=self._kinks())

    def _kinks(self) -> NormSubgradients:
        """Return the norms' subgradients for this rank's parts, each of which has at most one."""
        of_group, kinks = unnested("kinks", self._found), NormSubgradients()
        for part in self._presolved.block.parts:
            if (u := of_group.get(str(part.group))) is not None:
                kinks[part.first, int(not part.numerator.kinked)] = u[part.numerator.first :][
                    : part.numerator.m
                ]
        return kinks

    def state(self) -> State:
        return self._found

    def restore(self, state: State) -> None:
        self._found = state

    def _rows(self) -> Array:
        if "x" not in self._found:
            return self._recorder.table()
        x, fun = self._found["x"], float(self._found["fun"])
        return self._recorder.table(self._recorder.row(0, fun, fun, -math.inf, 0.0, 0, x))


class Simplex(OneCall):
    """HiGHS's simplex method, for a sum of affine terms on a polyhedron."""

    stage = "simplex"

    def _call(self, at_guess: Evaluation) -> State:
        presolved = self._presolved
        program = LinearProgram(presolved.region, presolved.scale)
        program.stop_when(presolved.control.must_stop)
        solution = program.minimise(at_guess.gradient)
        if presolved.team.any(presolved.control.must_stop() and solution.x is None)[0]:
            raise Stopped("stopped")
        if solution.value == math.inf:
            proof = solution.multipliers
            raise EmptySet(None if proof is None else Multipliers(-proof))
        if solution.x is None or solution.multipliers is None:
            return {}
        return {"x": solution.x, "y": -solution.multipliers}


class Conic(OneCall):
    """Clarabel, for Σ wᵢ‖Aᵢx + bᵢ‖ + c·x on a polyhedron, as a second-order cone program."""

    stage = "conic"

    def _call(self, at_guess: Evaluation) -> State:
        presolved, unit = self._presolved, at_guess.size / self._presolved.m or 1.0
        slope, norms = np.zeros(presolved.n), {}
        for group, (kinked, A, b) in self._weighted_groups(unit).items():
            if kinked:
                norms[group] = A, b
            else:
                slope += A.sum(axis=0)
        tolerance = float(np.clip(_CLARABEL_SHARE * self._plan.options.tol, *_CLARABEL_RANGE))
        with presolved.team.together():
            found = cones.least_with_norms(
                presolved.region, presolved.scale, slope, list(norms.values()), tolerance
            )
        if found is None:
            return {}
        x, multipliers, slopes = found
        kinks = dict(zip(map(str, norms), slopes, strict=True))
        return {"x": x, "y": unit * multipliers.rows} | nested("kinks", kinks)

    def _weighted_groups(self, unit: float) -> dict[int, tuple[bool, Array, Array]]:
        """Gather each group from all ranks: whether it is of norms, and its weighted A and b."""
        own, groups = [], {}
        for part in self._presolved.block.parts:
            form, m = part.numerator.inner(), part.numerator.m
            assert form is not None
            weights = part.curve(np.ones(m))[1] / unit
            A = as_csr(form.A)
            A.data = A.data * np.repeat(np.repeat(weights, len(form.b) // m), np.diff(A.indptr))
            own.append(
                (part.group, part.numerator.kinked, A, form.b.reshape(m, -1) * weights[:, None])
            )
        pieces = self._presolved.team.pooled(own)
        for group in dict.fromkeys(piece[0] for piece in pieces):
            _, kinked, As, bs = zip(*(piece for piece in pieces if piece[0] == group), strict=True)
            groups[group] = kinked[0], stack(list(As)), np.vstack(bs)
        return groups
