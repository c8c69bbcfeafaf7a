"""One method after another on one problem, until the audit accepts an answer or none is left.

When a check fails, the problem is prepared again around the point that failed it, with the sizes
that the objective shows there, and the same method goes on. Then `auto` takes its next method.
Everything that leaves here is in the user's variables, with iterations counted across attempts.
"""

import logging
import math
from dataclasses import dataclass, field, replace

import numpy as np

from distsum._control import Control
from distsum._errors import InputError
from distsum._result import row_type
from distsum._types import Array
from distsum.driver.audit.verdict import Audit, Facts, Verdict
from distsum.methods.base import Method, Outcome, Plan, State, nested, unnested
from distsum.methods.choose import PAPER, method_names, new_method
from distsum.methods.evidence import Conflict, Evidence
from distsum.prepared.instance import Instance
from distsum.prepared.preparation import Frame, Preparation, literal_frame
from distsum.prepared.stated import Stated
from distsum.sets.emptiness import find_proof
from distsum.sets.multipliers import EmptySet
from distsum.sets.projector import ProjectionError

log = logging.getLogger("distsum")
_MOST_FRAMES = 4  # for one method; one after the second must have improved the value
# A method that stalls this many sizes out was following a path to infinity. Sizes taken there
# would only hide the path.
_RUN_OFF = 1e4
_IMPROVED = 1e-6  # relative to the value


@dataclass(frozen=True)
class Attempt:
    """Which attempt this is, and what the earlier ones have left."""

    frame: Frame = field(default_factory=Frame)
    method: str = ""  # empty until the prepared problem has chosen
    number: int = 0  # among the frames of this method
    iterations: int = 0  # before this attempt's first
    x: Array | None = None  # the best point of X so far, and its value
    fun: float = math.inf

    def state(self) -> State:
        values = vars(self.frame) | {k: v for k, v in vars(self).items() if k != "frame"}
        return {name: np.asarray(value) for name, value in values.items() if value is not None}

    @classmethod
    def from_state(cls, state: State) -> "Attempt":
        values = {name: value if value.ndim else value.item() for name, value in state.items()}
        frame = Frame(**{k: values.pop(k) for k in vars(Frame()) if k in values})  # type: ignore[arg-type]
        return cls(frame, **values)  # type: ignore[arg-type]


class Attempts:
    """Collective throughout. It is driven like a method; `verdict` is set once it is done."""

    def __init__(
        self, stated: Stated, x0: Array | None, plan: Plan, control: Control, state: State
    ) -> None:
        self._stated, self._x0, self._plan, self._control = stated, x0, plan, control
        self.audit = Audit(stated, plan.options.tol)
        self.verdict: Verdict | None = None
        self._method: Method | None = None
        self._final: Outcome | None = None
        self._failure: EmptySet | ProjectionError | None = None  # if there is no method
        self._begin(Attempt.from_state(unnested("attempt", state)), unnested("method", state))
        self.settle()

    @property
    def done(self) -> bool:
        return self.verdict is not None

    @property
    def limit(self) -> int:
        return self._attempt.iterations + (self._method.limit if self._method else 0)

    @property
    def scale(self) -> Array:
        return self._preparation.scale

    def advance(self, until: float) -> Array:
        """New rows of the trajectory. Call `settle` once they are safe."""
        if self._method is not None and not self._method.done:
            try:
                return self._stated_rows(self._method.advance(until))
            except (EmptySet, ProjectionError) as error:
                self._fail(error)
        return np.empty(0, row_type(0))

    def outcome(self) -> Outcome:
        if self._final is not None:
            return self._final
        if self._method is None:
            return Outcome(
                x=self._attempt.x,
                fun=self._attempt.fun if self._attempt.x is not None else math.nan,
                iterations=self._attempt.iterations,
            )
        outcome, earlier = self._stated_outcome(self._method.outcome()), self._attempt
        if earlier.x is not None and not outcome.fun <= earlier.fun:
            return replace(outcome, x=earlier.x, fun=earlier.fun)
        return outcome

    def state(self) -> State:
        method = self._method.state() if self._method else {}
        return nested("attempt", self._attempt.state()) | nested("method", method)

    def _begin(self, attempt: Attempt, state: State) -> None:
        """Nothing changes unless this returns."""
        plan, x0 = self._plan, self._x0 if attempt.x is None else attempt.x
        preparation = Preparation(self._stated, x0, attempt.frame)
        attempt, failure = replace(attempt, frame=preparation.frame), None
        if plan.options.max_iter is not None:
            left = max(plan.options.max_iter - attempt.iterations, 0)
            plan = replace(plan, options=replace(plan.options, max_iter=left))
        try:
            instance = Instance(preparation, plan.options.tol, self._control)
            names = method_names(instance, plan.options)
            attempt = replace(attempt, method=attempt.method or names[0])
            method = new_method(attempt.method, instance, plan)
            if state:
                method.restore(state)
        except (EmptySet, ProjectionError) as error:
            failure = error
        self._attempt, self._preparation = attempt, preparation
        if failure is not None:
            self._later: list[str] = []
            return self._fail(failure)
        self._method, self._failure = method, None
        self._later = names[names.index(attempt.method) + 1 :] if attempt.method in names else []
        self._facts = Facts(instance.convex, instance.unimodal, instance.linear_ratios)
        for own, prepared in zip(self._stated.block.parts, instance.block.parts, strict=True):
            own.side = prepared.side

    def _fail(self, error: EmptySet | ProjectionError) -> None:
        if isinstance(error, ProjectionError) and self._plan.options.method in PAPER:
            raise error
        self._method, self._failure = None, error

    def settle(self) -> None:
        """Audit an attempt that has ended, and either conclude or begin the next."""
        while self.verdict is None and (self._method is None or self._method.done):
            with self._control.finishing():
                verdict, outcome = self._audited()
                following = self._following(verdict, outcome)
            for attempt in following:
                try:
                    self._begin(attempt, {})
                except InputError:  # this method, or the problem with its residue, is refused
                    continue
                log.info(
                    "going on with %s: %s", self._attempt.method or "new sizes", verdict.message
                )
                break
            else:
                self.verdict, self._final = verdict, replace(outcome, fun=verdict.fun)

    def _audited(self) -> tuple[Verdict, Outcome]:
        earlier, preparation, failure = self._attempt, self._preparation, self._failure
        if self._method is None:
            outcome = self.outcome()
            if earlier.x is not None:
                return self.audit.judge(
                    replace(outcome, remark=str(ProjectionError())), Facts()
                ), outcome
            proof = failure.proof if isinstance(failure, EmptySet) else None
            if proof is not None:
                verdict = self.audit.judge_empty(preparation.stated_multipliers(proof))
                if verdict.status == "infeasible":
                    return verdict, outcome
            with self._stated.team.together():
                proof = find_proof(preparation.region, preparation.scale, self.audit.calls)
            return self.audit.judge_empty(preparation.stated_multipliers(proof)), outcome
        outcome = self._stated_outcome(self._method.outcome())
        verdict = self.audit.judge(outcome, self._facts)
        slack = self._plan.options.tol * max(abs(verdict.fun), outcome.unit)
        no_worse = verdict.inside and not earlier.fun < verdict.fun - slack
        if verdict.status in ("infeasible", "unbounded") or earlier.x is None or no_worse:
            return verdict, outcome
        # This attempt's evidence is for a worse point than one that is known.
        outcome = replace(
            outcome, x=earlier.x, fun=earlier.fun, evidence=Evidence(bound=outcome.evidence.bound)
        )
        return self.audit.judge(outcome, self._facts), outcome

    def _following(self, verdict: Verdict, outcome: Outcome) -> list[Attempt]:
        """The attempts that could come next, the likeliest to help first."""
        earlier, options = self._attempt, self._plan.options
        own_limit = verdict.status == "iteration_limit" and options.max_iter is None
        spent = outcome.iterations + (self._method is not None)
        if verdict.status != "stalled" and not own_limit:
            return []
        if options.max_iter is not None and spent > options.max_iter:
            return []
        found = verdict.inside and verdict.fun < math.inf
        base = replace(earlier, iterations=spent, number=earlier.number + 1)
        if found:
            base = replace(base, x=outcome.x, fun=verdict.fun)
        others = [replace(base, frame=Frame(), method=name, number=0) for name in self._later]
        if outcome.x is None:
            again = [replace(base, frame=literal_frame(self._stated))] * (earlier.number == 0)
            return again + others
        improved = found and not verdict.fun > earlier.fun - _IMPROVED * abs(verdict.fun)
        worthwhile = earlier.number == 0 or (improved and base.number < _MOST_FRAMES)
        if own_limit or not worthwhile or not self._method_can_gain():
            return others
        return [replace(base, frame=frame) for frame in self._frames_at(verdict, outcome)] + others

    def _method_can_gain(self) -> bool:
        return self._plan.options.method not in PAPER and self._attempt.method not in PAPER

    def _frames_at(self, verdict: Verdict, outcome: Outcome) -> list[Frame]:
        assert outcome.x is not None and verdict.at is not None
        free_to_run = np.isinf(self._stated.region.implied_box).any(axis=0)
        reach = np.where(
            free_to_run & (not outcome.evidence.settled), _RUN_OFF * self.scale, np.inf
        )
        if not (np.abs(outcome.x - self._preparation.origin) < reach).all():
            return []
        origin, lengths = np.where(self._stated.positive, 0.0, outcome.x), None
        if verdict.inside and not self._stated.region.customs:
            lengths = self.audit.lengths(verdict.at, outcome)
        if lengths is not None:  # rounded, since their last bits depend on the number of ranks
            lengths = np.exp2(np.round(np.log2(lengths)))
        return [Frame(origin, lengths, cleaned=cleaned) for cleaned in (False, True)]

    def _stated_rows(self, rows: Array) -> Array:
        rows["iteration"] += self._attempt.iterations
        rows["best"] = np.minimum(rows["best"], self._attempt.fun)
        if "x" in (rows.dtype.names or ()):
            rows["x"] = self._preparation.stated_point(rows["x"])
        return rows

    def _stated_outcome(self, outcome: Outcome) -> Outcome:
        def point(y: Array | None) -> Array | None:
            return None if y is None else preparation.stated_point(y)

        preparation, evidence = self._preparation, outcome.evidence
        if evidence.multipliers is not None:
            evidence = replace(
                evidence, multipliers=preparation.stated_multipliers(evidence.multipliers)
            )
        if (conflict := evidence.conflict) is not None:
            multipliers = preparation.stated_multipliers(conflict.multipliers)
            conflict = Conflict(
                preparation.stated_point(conflict.point), conflict.weights, multipliers
            )
        return replace(
            outcome,
            x=point(outcome.x),
            x_last=point(outcome.x_last),
            iterations=outcome.iterations + self._attempt.iterations,
            evidence=replace(evidence, pole=point(evidence.pole), conflict=conflict),
            last_row=None if outcome.last_row is None else self._stated_rows(outcome.last_row),
        )
