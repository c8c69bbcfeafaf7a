"""Resuming: whether a checkpoint fits this problem and these options, and what it holds."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.driver.position import Position
from distsum.interface.options import Options, checked_options
from distsum.interface.result import Result
from distsum.methods.state import State, nested, unnested
from distsum.prepare.preparation import PresolveSettings
from distsum.runs.access import UNFINISHED, Checkpoint

_REMEDY = "To start afresh, use --overwrite or another --out"


def resumed_options(checkpoint: Checkpoint, given: dict[str, Any]) -> Options:
    """The run's own options. Those given must agree with them, but for the iteration limit;
    and for the tolerance of `global`, whose bound is valid whatever the tolerance was."""
    stored = Options(**checked_options(checkpoint.header.options))
    free = ("max_iter", "tol") if stored.method == "global" else ("max_iter",)
    for name, value in given.items():
        if name not in free and value != (before := getattr(stored, name)):
            flag = "--" + name.replace("_", "-")
            raise InputError(
                f"cannot resume {checkpoint.result.out}: it was started with {flag} "
                f"{'unset' if before is None else before}, not {value}. {_REMEDY}"
            )
    done, limit = checkpoint.result.iterations, given.get("max_iter", math.inf)
    if limit < done and limit != stored.max_iter and checkpoint.result.status in UNFINISHED:
        raise InputError(
            f"cannot resume {checkpoint.result.out}: it is at iteration {done}, which is past "
            f"--max-iter {limit}. {_REMEDY}"
        )
    return Options(**vars(stored) | given)


def resumed_start(checkpoint: Checkpoint, x0: Array | None) -> Array | None:
    stored = checkpoint.state.get("x0")
    if x0 is not None and (stored is None or not np.array_equal(x0, stored)):
        raise InputError(
            f"cannot resume {checkpoint.result.out}: it was started from another x0. {_REMEDY}"
        )
    return stored


@dataclass(frozen=True)
class Saved:
    """What a checkpoint holds of a run: its position, and the state of its current method."""

    position: Position
    state: State = field(default_factory=dict)
    version: int = 0  # the method's `state_version`; formats 1 and 2 had none, which reads as 0
    result: Result | None = None  # what a method of another version goes on from

    def stored(self) -> State:
        state = nested("attempt", self.position.state()) | nested("method", self.state)
        return state | {"state_version": np.array(self.version)}


def saved_run(checkpoint: Checkpoint, n: int) -> Saved:
    """Read a checkpoint of any released format."""
    stored, state = checkpoint.state, unnested("method", checkpoint.state)
    if keys := unnested("attempt", stored):
        position = Position.from_state(keys)
    else:  # format 1 had one stage, and no presolve
        stage = checkpoint.header.options["method"]
        if stage == "auto":
            stage = "ring" if "odometer" in state else "descent"
        position = Position(PresolveSettings(np.zeros(n), cleaned=False, presolve=False), stage)
    if position.stage == "directions":  # its name in format 2
        position = replace(position, stage="normalisation")
    if position.stage == "descent":  # in formats 1 and 2, one stage held all three of these
        if not (ring := unnested("ring", state)):
            position = replace(position, stage="linear fractional")
        elif unnested("gradient", state):
            position = replace(position, stage="gradient")
        else:
            position, state = replace(position, stage="warm-up"), ring
    return Saved(position, state, int(stored.get("state_version", 0)), checkpoint.result)


def check_same_problem(checkpoint: Checkpoint, fingerprint: dict[str, str]) -> None:
    stored = checkpoint.header.fingerprint
    for key in stored | fingerprint:
        before, after = stored.get(key, "absent"), fingerprint.get(key, "absent")
        if before != after:
            how = "differs" if "#" in before + after else f"was {before}, and is now {after}"
            raise InputError(
                f"cannot resume {checkpoint.result.out}: it is a run of a different problem "
                f"({key} {how}). {_REMEDY}"
            )


def is_finished(checkpoint: Checkpoint, options: Options) -> bool:
    result, tol = checkpoint.result, checkpoint.header.options["tol"]
    if options.tol != tol and result.status in ("optimal", "not_attained", "stalled"):
        return options.tol > tol and result.status != "stalled"
    # A run that is outside the constraint set at its limit ends `stalled`, but can go on.
    cut_short = (
        result.status == "stalled" and checkpoint.header.options["max_iter"] == result.iterations
    )
    if result.status == "iteration_limit" or cut_short:
        return options.max_iter is None or options.max_iter <= result.iterations
    return result.status not in UNFINISHED
