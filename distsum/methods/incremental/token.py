"""The token: the whole state of one start, which is passed from rank to rank as in a token ring.

In memory, a token is a `Token` struct followed by four vectors: the subiterate z, the projection's
warm start, the iterate x and the best point. Nothing else affects the iterates, so a start can stop
after any component and continue on any rank. Python sees the same memory as a NumPy record, in
which the fields of the nested structs stand side by side, so their names must all differ.
"""

import numpy as np

from distsum.compiled.structs import Struct
from distsum.core.types import Array
from distsum.methods.state import State

# The values of `Token.status`. Checkpoints store these numbers.
RUNNING = 0
SOLVED = 1  # f(x) is within the tolerance of its lower bound, or no component is active
STATIONARY = 2  # no component's step moves x
CYCLING = 3  # a cycle returned to x, but without showing that x is stationary
NO_PROGRESS = 4  # the excess has stopped falling
PROJECTION_FAILED = 5


class Cycle(Struct):
    """The pass over the components that is in progress. With neither flag set, there is none."""

    evaluating: int  # whether the pass adds up f(x)
    stepping: int  # whether it steps z; in `random`, whether a drawn component awaits its step
    position: int  # the next one to visit, in visiting order
    end: int  # the position at which the pass is complete


class ObjectivePass(Struct):
    """What the evaluations of f have found; see objective_pass.py."""

    evaluated_at: int  # the last iteration whose f is known, or −1
    fun: float  # f at that iteration
    converged: int  # whether that iterate passes the termination test
    best: float  # the least f so far
    gap_unit: float  # the gap is relative to max(|f|, gap_unit); −1 until f has been finite
    # Of the pass in progress.
    partial_sum: float  # Σ fᵢ(x) so far
    absolute_sum: float  # Σ |fᵢ(x)| so far
    any_active: int  # whether a component was active, by more than the tolerance if an inequality
    # The last sufficient decrease of f, from which stalling is measured.
    reference_value: float
    reference_iteration: int
    halvings: int  # how often stalling has halved the step
    halved_at: int  # the iteration of the last halving


class Selection(Struct):
    """How `random` and `sgpm` select the component of the next step."""

    chosen: int  # the component
    largest_excess: float  # sgpm: its fᵢ − fᵢ*
    draws: int  # random: how many random numbers have been used
    rejections: int  # random: consecutive draws of an inactive component
    counting: int  # random: whether a pass is counting the active components
    active_count: int  # random: how many that pass has found; 0 after an ordinary draw


class Token(Struct):
    """The scalars of a start's state."""

    start: int  # the start's number
    iteration: int  # k
    status: int
    step_length: float  # vₖ
    longest_step: float  # since the last evaluation of f, for the trajectory
    cycle_longest_step: float  # in this cycle
    stepped: int  # whether this cycle has taken a step
    moved: int  # whether one of its steps has changed z by more than rounding error
    gain: float  # a lower bound on how far its steps have reduced ‖z − x*‖²; see `Cuts`
    cycle: Cycle
    objective: ObjectivePass
    selection: Selection


token_at = Token.caster()
TOKEN_BYTES = np.dtype(Token.scalar_fields()).itemsize

# A checkpoint's key for each field. The keys on the left are part of the run file's format and
# never change. The fields on the right may be renamed freely.
STORED_FIELDS = {
    "start": "start",
    "iteration": "iteration",
    "ending": "status",
    "step": "step_length",
    "longest": "longest_step",
    "lap_longest": "cycle_longest_step",
    "stepped": "stepped",
    "moved": "moved",
    "gain": "gain",
    "surveying": "evaluating",
    "stepping": "stepping",
    "position": "position",
    "stop": "end",
    "surveyed": "evaluated_at",
    "fun": "fun",
    "met": "converged",
    "best": "best",
    "unit": "gap_unit",
    "total": "partial_sum",
    "size": "absolute_sum",
    "unmet": "any_active",
    "mark": "reference_value",
    "mark_iteration": "reference_iteration",
    "halvings": "halvings",
    "halved_at": "halved_at",
    "chosen": "chosen",
    "score": "largest_excess",
    "draws": "draws",
    "rejections": "rejections",
    "counting": "counting",
    "count": "active_count",
    "z": "z",
    "warm": "warm_start",
    "x": "x",
    "best_x": "best_x",
}


def token_type(n: int, warm_length: int, *, string: bool = False) -> np.dtype:
    """Return the NumPy record type of a token.

    The token of a string (strings.py) has no x and no best point, as it uses those of its start.
    """
    lengths = {"z": n, "warm_start": warm_length}
    if not string:
        lengths |= {"x": n, "best_x": n}
    vectors = [(name, "f8", (length,)) for name, length in lengths.items()]
    return np.dtype([*Token.scalar_fields(), *vectors])


def save_tokens(tokens: Array) -> State:
    """Return views of the fields of an array of tokens, under their stored keys."""
    present = tokens.dtype.fields or {}
    return {key: tokens[field] for key, field in STORED_FIELDS.items() if field in present}


def restore_tokens(tokens: Array, state: State) -> None:
    """Undo `save_tokens`. A field that an older format lacks keeps its initial value."""
    for key, values in save_tokens(tokens).items():
        if key in state:
            values[...] = state[key]
