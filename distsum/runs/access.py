"""Reading a run file, and keeping one up to date."""

import contextlib
import os
import uuid
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from distsum.core.errors import InputError, StorageError, located
from distsum.core.types import Array
from distsum.files.atomic import reading_hdf5, writing_hdf5
from distsum.files.inputs import as_seen_from, refuse_input
from distsum.interface.result import STAGES, Result
from distsum.runs import run_file
from distsum.runs.claim import Claim
from distsum.runs.run_file import Header
from distsum.runs.trajectory import Trajectory

UNFINISHED = ("running", "time_limit", "interrupted")


class Columns(dict[str, Array]):
    """Arrays by name: `trajectory["fun"]` or `trajectory.fun`."""

    def __getattr__(self, name: str) -> Array:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(name) from None


@dataclass(frozen=True, eq=False, kw_only=True)
class Run(Result):
    """A run file's contents, in memory: the fields of `Result`, and these.

    `trajectory` has the arrays iteration, fun, best, bound, step, seconds, stage (by name) and
    start, and x if it was recorded. `levels` and `at_least` are a feasibility problem's limits; a
    large problem's checkpoint has neither these nor `components`. `binding` lists which of lb, ub,
    A_ub, A_eq, ball and inequalities hold with equality at x, by index.
    """

    sense: str
    problem: str
    options: dict[str, Any] = field(repr=False)
    trajectory: Columns = field(repr=False)
    levels: Array | None = field(repr=False, default=None)
    at_least: Array | None = field(repr=False, default=None)
    binding: dict[str, Array] = field(repr=False, default_factory=dict)

    @property
    def result(self) -> Result:
        return Result(**{name: getattr(self, name) for name in Result.__dataclass_fields__})

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *_: object) -> None:
        pass


def open_run(path: str | os.PathLike[str]) -> Run:
    """Read a run file, also that of a running or killed job. Needs no MPI."""
    return read_run(Path(path))[0]


def read_run(path: Path) -> tuple[Run, Header]:
    with contextlib.suppress(InputError):  # a job that is just ending removes its segments
        return _open(path)
    return _open(path)


def _open(path: Path) -> tuple[Run, Header]:
    with reading_hdf5(path, verify=True) as file:
        header, result, _ = run_file.read(file, path)
        trajectory = Trajectory.read(file, Path(os.path.realpath(path)))
    with located(str(path)):
        rows = np.concatenate([trajectory.all_rows(), trajectory.closing])
    columns = Columns({name: rows[name].copy() for name in rows.dtype.names or ()})
    columns["stage"] = np.array(STAGES)[rows["stage"]]
    about: dict[str, Any] = {"sense": header.sense, "problem": header.source}
    details = result._details
    about |= {"levels": details.levels, "at_least": details.at_least}
    about |= {"binding": dict(details.binding)}
    run = Run(**vars(result), **about, options=header.options, trajectory=columns)
    return run, header


@dataclass
class Checkpoint:
    header: Header
    result: Result
    state: dict[str, Array]


class RunWriter:
    """Rank 0's hold on the run file. Nothing on disk changes before the first `write`."""

    def __init__(self, path: Path, *, numbered: bool, overwrite: bool, resume: bool) -> None:
        self._claim = claim = Claim.numbered(path) if numbered else Claim(path)
        self.path = claim.path
        self.checkpoint: Checkpoint | None = None
        self._written = False
        self._inputs: list[str] = []
        self._replaced: str | None = None  # the run_id of a file that is being overwritten
        try:
            if claim.exists and resume:
                with reading_hdf5(claim.path, verify=True) as file:
                    self._header, result, state = run_file.read(file, claim.path)
                    self.trajectory = Trajectory.read(file, claim.target)
                    self.trajectory.check_segments()
                self.checkpoint = Checkpoint(self._header, result, state)
            elif claim.exists and not overwrite:
                raise InputError(
                    f"{path} exists already; continue it with --resume, replace it with "
                    "--overwrite, or choose another --out"
                )
            elif claim.exists:
                claim.refuse_other_kinds()
                with contextlib.suppress(InputError), reading_hdf5(path, verify=True) as file:
                    self._replaced = str(file.attrs["run_id"])
        except BaseException:
            claim.release()
            raise

    def keep_clear_of(self, inputs: Sequence[str]) -> None:
        """Refuse to replace a file that the problem was read from, and record them for reports."""
        with located(str(self.path)):
            refuse_input(self.path, inputs)
        self._inputs = as_seen_from(self._claim.target.parent, inputs)

    def begin(self, header: Header, n: int) -> None:
        header = replace(header, inputs=self._inputs)
        if self.checkpoint is None:
            self._header = replace(header, run_id=uuid.uuid4().hex[:8])
            width = n if header.options["record_x"] else 0
            self.trajectory = Trajectory(self._claim.target, self._header.run_id, width)
        else:
            self._header = replace(header, run_id=self._header.run_id)

    def write(self, result: Result, state: dict[str, Array], closing: Array | None) -> None:
        def write_with(trajectory: Trajectory) -> None:
            with writing_hdf5(claim.target) as file:
                run_file.write(file, self._header, result, state)
                trajectory.write(file, closing)
            self.trajectory = trajectory

        claim = self._claim
        claim.verify()
        # A run that was told to stop has no time to join its segments.
        whole = None if result.status in UNFINISHED else self.trajectory.in_one_piece()
        if whole is not None:
            with contextlib.suppress(StorageError):  # there may still be room for the last rows
                write_with(whole)
        try:
            if self.trajectory is not whole:
                self.trajectory.seal_if_due()
                write_with(self.trajectory)
        except StorageError as error:
            kept = "; the last checkpoint is intact, so put that right and use --resume"
            resumable = self._written or self.checkpoint is not None
            raise StorageError(f"{error}{kept if resumable else ''}") from None
        claim.remember()
        if result.status != "running" or not self._written:
            for run_id in filter(None, (self._header.run_id, self._replaced)):
                self.trajectory.remove_unused_segments(run_id)
            claim.remove_leftovers()
        self._written = True

    def mark_ended(self, message: str) -> None:
        """Say in the last checkpoint that nothing is running any more. Its state is kept."""
        if not self._written:
            return
        with contextlib.suppress(InputError, StorageError):
            with reading_hdf5(self.path, verify=True) as file:
                _, result, state = run_file.read(file, self.path)
                self.trajectory = Trajectory.read(file, self._claim.target)
            if result.status == "running":
                closing = self.trajectory.closing if len(self.trajectory.closing) else None
                self.write(replace(result, status="interrupted", message=message), state, closing)

    def close(self) -> None:
        self._claim.release()
