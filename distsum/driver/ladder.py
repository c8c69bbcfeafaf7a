"""What to try when the audit has rejected an answer.

First the problem is prepared again around the point that failed, with the sizes that the objective
shows there, and the same method goes on. Then `auto` takes its next method.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from distsum.core.types import Array
from distsum.driver.audit.findings import Verdict
from distsum.driver.audit.verdict import Audit
from distsum.interface.options import Options
from distsum.methods.base import Outcome
from distsum.methods.choose import PAPER
from distsum.methods.state import Fields, State
from distsum.prepare.original import OriginalProblem
from distsum.prepare.preparation import Preparation, PresolveSettings, literal_settings

_MOST_FRAMES = 4  # for one method; one after the second must have improved the value
_IMPROVED = 1e-6  # relative to the value
# A method that stalls this many sizes out was following a path to infinity. Sizes taken there
# would only hide the path.
_RUN_OFF = 1e4


@dataclass(frozen=True)
class Attempt:
    """Which attempt this is, and what the earlier ones have left."""

    frame: PresolveSettings = field(default_factory=PresolveSettings)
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
        return _SETTINGS.save(self.frame) | _ATTEMPT.save(self)

    @classmethod
    def from_state(cls, state: State) -> "Attempt":
        return cls(PresolveSettings(**_SETTINGS.load(state)), **_ATTEMPT.load(state))


_SETTINGS = Fields(origin="origin", scale="scale", cleaned="cleaned", presolved="presolve")
_ATTEMPT = Fields(
    **{k: k for k in ("method", "first", "number", "iterations", "x", "fun", "bound", "message")}
)


class Ended(NamedTuple):
    attempt: Attempt
    preparation: Preparation
    verdict: Verdict
    outcome: Outcome
    audit: Audit


def next_attempt(
    ended: Ended, options: Options, later: list[str], original: OriginalProblem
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
        return replace(after, frame=PresolveSettings(), method="global", number=0)
    if outcome.x is None and earlier.frame.presolve:
        return replace(after, frame=literal_settings(original))
    improved = after.fun < earlier.fun - _IMPROVED * abs(after.fun)
    worthwhile = earlier.number == 0 or (improved and after.number < _MOST_FRAMES)
    worthwhile &= outcome.x_last is not None  # a library that gave up has shown no point
    if worthwhile and not own_limit and earlier.method not in PAPER and (frame := _around(ended)):
        return replace(after, frame=frame)
    return replace(after, frame=PresolveSettings(), method=later[0], number=0) if later else None


def _around(ended: Ended) -> PresolveSettings | None:
    attempt, preparation, verdict, outcome, audit = ended
    original, x = preparation.original, outcome.x
    if x is None or verdict.at is None:
        return None
    free = np.isinf(original.region.implied_box).any(axis=0) & (not outcome.certificate.converged)
    reach = np.where(free, _RUN_OFF * preparation.scale, np.inf)
    if not (np.abs(x - preparation.origin) < reach).all():
        return None
    lengths = None
    if verdict.inside and not original.region.customs:
        lengths = audit.lengths(verdict.at, outcome)
    if lengths is not None:  # rounded, since their last bits depend on the number of ranks
        lengths = np.exp2(np.round(np.log2(lengths)))
    return PresolveSettings(
        np.where(original.positive, 0.0, x), lengths, cleaned=attempt.frame.cleaned
    )
