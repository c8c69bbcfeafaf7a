"""The state of one start: all that passes from one iteration to the next. It is immutable."""

import math
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior import settings
from distsum.methods.interior.dinkelbach import Level
from distsum.methods.interior.formulation.problem import Values
from distsum.methods.interior.iterate import Iterate

EMPTY = np.empty(0)  # a ray, pole or point that has not been found, or an empty list of numbers


class Goal(IntEnum):
    """Which formulation is being solved."""

    SUM = 0  # the sum of the components
    MINIMAX = 1  # their largest, or a single ratio
    PHASE_1 = 2  # the largest violation of the inequalities


class Phase(IntEnum):
    """Which objective the formulation has at present. `solver` has the table of transitions."""

    REGULAR = 0  # its own
    WEIGHTED = 1  # the ratios with other weights, by which the starts of a multistart differ
    APPROACH = 2  # none, until c(w) is small enough for the ratios to mean something
    RESTORATION = 3  # none, until x is feasible


class Status(IntEnum):
    """How the solve of the present formulation stands."""

    RUNNING = 0
    CONVERGED = 1
    STALLED = 2
    UNBOUNDED = 3
    FEASIBLE = 4  # phase 1 has found a point that meets all the inequalities
    SUSPECTED_INFEASIBLE = 5  # the solve has ended outside X; the audit decides whether X is empty
    OUTGROWN = 6  # the working set of a minimax must be enlarged
    NEEDS_PHASE_1 = 7  # the iterates are stuck outside the nonlinear constraints


class Mode(NamedTuple):
    """Where a start is on its way through the formulations and phases."""

    start: int  # its number in the multistart
    goal: Goal
    phase: Phase
    status: Status = Status.RUNNING
    steps: int = 0  # since the last initial point
    switches: int = 0  # from one formulation to another


class Assessment(NamedTuple):
    """What the iterate's x is worth in the presolved problem."""

    # Tolerances are relative to |f|, or to this if |f| is smaller: the initial size of f, at most
    # 1.
    unit: float
    fun: float = math.inf  # whether or not x is feasible
    primal_residual: float = math.inf  # ‖c(w)‖∞
    feasible: bool = False
    found_feasible: bool = False  # this or an earlier iterate was feasible, and of ordinary size
    acceptable: bool = False  # it passes the termination test, if not yet at the target
    certified_error: float = math.inf  # what the multipliers left open at the last such iterate


class Progress(NamedTuple):
    """The records by which `termination` and `restoration` notice a stall."""

    initial_complementarity: float
    least_error: float = math.inf
    least_residual: float = math.inf
    least_objective: float = math.inf
    patience: int = settings.PATIENCE  # iterations left in which to break one of these records
    halved_residual: float = math.inf  # the residual of the rows of X, when it was last halved
    stuck: int = 0  # iterations since then, counted only until a feasible point is found


class Divergence(NamedTuple):
    """When to look for a ray or a pole, and what has been found."""

    far: float  # beyond this norm, x is far out
    ray_test_norm: float  # the norm of x at which to look for a ray
    pole_test_slope: float  # the norm of ∇f at which to look for a pole
    ray: Array = EMPTY
    unbounded_ray: bool = False  # f falls without limit along the ray
    pole: Array = EMPTY


class Dinkelbach(NamedTuple):
    """The incumbent and the bookkeeping of a minimax."""

    best_value: float = math.inf
    best_x: Array = EMPTY  # scaled
    rounds: int = 0  # at a fixed level
    failed_rounds: int = 0  # those that did not reach their level
    working_set: Array = EMPTY  # the numbers of the components in use; empty if all are
    next_working_set: Array = EMPTY


class SolverState(NamedTuple):
    iterate: Iterate
    values: Values  # of the lifted problem at the iterate; recomputed on resuming
    mode: Mode
    assessment: Assessment
    progress: Progress
    divergence: Divergence
    level: Level | None = None  # of a minimax
    dinkelbach: Dinkelbach = Dinkelbach()

    @property
    def is_running(self) -> bool:
        return self.mode.status is Status.RUNNING

    @property
    def has_objective(self) -> bool:
        return self.mode.phase in (Phase.REGULAR, Phase.WEIGHTED)

    def after_step(self, iterate: Iterate, values: Values) -> "SolverState":
        mode = self.mode._replace(steps=self.mode.steps + 1)
        return self._replace(iterate=iterate, values=values, mode=mode)

    def with_status(self, status: Status) -> "SolverState":
        return self if status is self.mode.status else self.with_mode(status=status)

    def with_mode(self, **changes: Any) -> "SolverState":
        return self._replace(mode=self.mode._replace(**changes))

    def with_assessment(self, **changes: Any) -> "SolverState":
        return self._replace(assessment=self.assessment._replace(**changes))

    def with_progress(self, **changes: Any) -> "SolverState":
        return self._replace(progress=self.progress._replace(**changes))

    def with_divergence(self, **changes: Any) -> "SolverState":
        return self._replace(divergence=self.divergence._replace(**changes))

    def with_dinkelbach(self, **changes: Any) -> "SolverState":
        return self._replace(dinkelbach=self.dinkelbach._replace(**changes))
