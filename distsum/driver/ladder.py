"""What to try when the audit has rejected an answer.

First the problem is prepared again around the point that failed, with the sizes that the objective
shows there, and the same method goes on. Then `auto` takes its next method.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from distsum._options import Options
from distsum._types import Array
from distsum.driver.audit.findings import Verdict
from distsum.driver.audit.verdict import Audit
from distsum.methods.base import Outcome, State, unboxed
from distsum.methods.choose import PAPER
from distsum.prepared.preparation import Frame, Preparation, literal_frame
from distsum.prepared.stated import Stated

_MOST_FRAMES = 4  # for one method; one after the second must have improved the value
_IMPROVED = 1e-6  # relative to the value
# A method that stalls this many sizes out was following a path to infinity. Sizes taken there
# would only hide the path.
_RUN_OFF = 1e4


@dataclass(frozen=True)
class Attempt:
    """Which attempt this is, and what the earlier ones have left."""

    frame: Frame = field(default_factory=Frame)
    method: str = ""  # empty until the prepared problem has chosen
    first: bool = True
    number: int = 0  # among the frames of this method
    iterations: int = 0  # before this attempt's first
    # The best point of X so far, its value, the bound then known, and why it was no answer.
    x: Array | None = None
    fun: float = math.inf
    bound: float = -math.inf
    message: str = ""

    def state(self) -> State:
        values = vars(self.frame) | {k: v for k, v in vars(self).items() if k != "frame"}
        return {name: np.asarray(value) for name, value in values.items() if value is not None}

    @classmethod
    def from_state(cls, state: State) -> "Attempt":
        values = unboxed(state)
        frame = Frame(**{name: values.pop(name) for name in vars(Frame()) if name in values})
        return cls(frame, **values)


class Ended(NamedTuple):
    attempt: Attempt
    preparation: Preparation
    verdict: Verdict
    outcome: Outcome
    audit: Audit


def next_attempt(
    ended: Ended, options: Options, later: list[str], stated: Stated
) -> Attempt | None:
    """Collective. `later` names the methods that are left."""
    earlier, _, verdict, outcome, _ = ended
    own_limit = verdict.status == "iteration_limit"  # the user's is looked at below
    spent = outcome.iterations + (outcome.last_row is not None)
    gap = verdict.fun - verdict.bound > options.tol * max(abs(verdict.fun), outcome.unit)
    unproved = "global" in later and verdict.status in ("stationary", "not_attained") and gap
    if verdict.status != "stalled" and not own_limit and not unproved:
        return None
    if options.max_iter is not None and spent > options.max_iter:
        return None
    after = replace(earlier, first=False, iterations=spent, number=earlier.number + 1)
    if verdict.inside and verdict.fun < math.inf:
        after = replace(after, x=outcome.x, fun=verdict.fun, bound=verdict.bound)
        after = replace(after, message=verdict.message)
    if unproved:
        return replace(after, frame=Frame(), method="global", number=0)
    if outcome.x is None and earlier.frame.presolved:
        return replace(after, frame=literal_frame(stated))
    improved = after.fun < earlier.fun - _IMPROVED * abs(after.fun)
    worthwhile = earlier.number == 0 or (improved and after.number < _MOST_FRAMES)
    worthwhile &= outcome.x_last is not None  # a library that gave up has shown no point
    if worthwhile and not own_limit and earlier.method not in PAPER and (frame := _around(ended)):
        return replace(after, frame=frame)
    return replace(after, frame=Frame(), method=later[0], number=0) if later else None


def _around(ended: Ended) -> Frame | None:
    attempt, preparation, verdict, outcome, audit = ended
    stated, x = preparation.stated, outcome.x
    if x is None or verdict.at is None:
        return None
    free = np.isinf(stated.region.implied_box).any(axis=0) & (not outcome.evidence.settled)
    reach = np.where(free, _RUN_OFF * preparation.scale, np.inf)
    if not (np.abs(x - preparation.origin) < reach).all():
        return None
    lengths = None
    if verdict.inside and not stated.region.customs:
        lengths = audit.lengths(verdict.at, outcome)
    if lengths is not None:  # rounded, since their last bits depend on the number of ranks
        lengths = np.exp2(np.round(np.log2(lengths)))
    return Frame(np.where(stated.positive, 0.0, x), lengths, cleaned=attempt.frame.cleaned)
