"""The communicator of a job: collective operations, errors that reach every rank, and start-up.

A single process is a team of one, and needs no MPI library.
"""

import contextlib
import functools
import os
import pickle
import sys
import time
import traceback
from collections.abc import Iterator
from typing import Any, NoReturn, TypeVar

import numpy as np

from distsum.core.errors import DistsumError, InputError
from distsum.parallel.heartbeat import listening
from distsum.process.control import CompileTime, interruptible
from distsum.process.launch import is_worker, launch

Item = TypeVar("Item")

_PATIENCE = 4.0  # seconds that a rank with an error waits for the others to raise one too
_SHARED = "_on_all_ranks"  # the attribute that marks an exception which every rank has raised
_MOST_GATHERED = 2**30  # bytes from all ranks together: MPI counts them in 32 bits
_LOST = 75  # the exit code of a job that has lost a rank and can be resumed (EX_TEMPFAIL)
# Above this many ranks to a core, waiting ranks sleep. With fewer, busy waiting is quicker.
_CROWDED = 2


class Team:
    """The ranks of a job. Construction is collective, and so is every public method but `abort`."""

    def __init__(self, comm: Any = None) -> None:
        self.rank: int = comm.rank if comm is not None else 0
        self.size: int = comm.size if comm is not None else 1
        # A private communicator keeps our messages apart from the host program's.
        self.comm = comm.Dup() if self.size > 1 else None
        self._failures: Any = comm.Dup() if self.size > 1 else None
        if self.size > 1:
            self._compile_time = CompileTime()

    @functools.cached_property
    def _unlimited(self) -> Any:
        """Return the same communicator, wrapped so that pickles may exceed 2 GB."""
        from mpi4py.util import pkl5

        return pkl5.Intracomm(self.comm)

    def close(self) -> None:
        if self.comm is not None:
            self.comm.Free()
            self._failures.Free()
            self.comm = None

    def allgather(self, item: Item) -> list[Item]:
        """Return the item of each rank, in the order of the ranks."""
        if self.comm is None:
            return [item]
        # pkl5's own allgather sends every pair of ranks a message, so it is only for large items.
        small = _pickled_size(item) < _MOST_GATHERED // self.size
        message = (item,) if small else (), self._compile_time.own_intervals()
        boxes, intervals = zip(*self.comm.allgather(message), strict=True)
        self._compile_time.exchanged([interval for some in intervals for interval in some])
        return [box[0] if box else self.broadcast(item, rank) for rank, box in enumerate(boxes)]

    def pooled(self, items: list[Item]) -> list[Item]:
        """Return the items of all ranks in one list, in the order of the ranks."""
        return [item for some in self.allgather(items) for item in some]

    def broadcast(self, item: Item, root: int = 0) -> Item:
        return item if self.comm is None else self._unlimited.bcast(item, root)

    def any(self, *flags: bool) -> list[bool]:
        """Return for each flag whether it is set on some rank."""
        if self.comm is None:
            return list(flags)
        own = np.array([*flags, bool(self._compile_time.own_intervals())], np.int64)
        counts = np.empty_like(own)
        self.comm.Allreduce(own, counts)
        *anywhere, has_compiled = (counts > 0).tolist()
        if has_compiled:
            self.allgather(None)
        else:
            self._compile_time.exchanged([])
        return anywhere

    def share_compile_time(self) -> None:
        """Leave the other ranks' compiling out of the solving time, as `any` and `allgather` do."""
        self.any()

    def total(self, array: np.ndarray) -> np.ndarray:
        """Return the sum over the ranks.

        All ranks get the same bits, but the bits depend on the number of ranks. `Layout` has sums
        that do not.
        """
        if self.comm is None:
            return array
        total = np.empty_like(array)
        self.comm.Reduce(array, total)
        self.comm.Bcast(total)
        return total

    def raise_first(self, error: BaseException | None) -> None:
        """Raise, on every rank, the error of the lowest rank that has one."""
        for rank, other in enumerate(self.allgather(error)):
            if other is not None:
                raise error if error is not None and rank == self.rank else other

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Run local work, and raise on every rank a DistsumError that any rank raises in it.

        That includes Stopped, so the work is interruptible. The block must make no collective
        call, since a rank that has raised would never reach it.
        """
        failure = None
        try:
            with interruptible():
                yield
        except DistsumError as error:
            failure = error
        except MemoryError as error:
            failure = self._out_of_memory(error)
        self.raise_first(failure)

    @contextlib.contextmanager
    def aborting(self) -> Iterator[None]:
        """Abort the job on an exception that not all ranks raise, as the rest would deadlock."""
        try:
            try:
                yield
            except MemoryError as error:
                raise self._out_of_memory(error) from error
        except BaseException as error:
            if self.comm is None:
                raise
            if not isinstance(error, DistsumError):
                self.abort(70, f"failed:\n{traceback.format_exc()}")
            if not self._all_failed():
                self.abort(2, f"error: {error}")
            vars(error)[_SHARED] = True
            raise

    def listening(self) -> contextlib.AbstractContextManager[None]:
        """End the job if a rank falls silent. Use `aborting` inside this, not around it."""
        if self.comm is None:
            return contextlib.nullcontext()
        return listening(self.comm, lambda reason: self.abort(_LOST, reason))

    def abort(self, code: int, reason: str) -> NoReturn:
        """End every rank, from any one rank or thread, without waiting for the others."""
        with contextlib.suppress(OSError):
            where = f" (rank {self.rank})" if self.size > 1 else ""
            print(f"distsum{where}: {reason}", file=sys.stderr, flush=True)
        if self.comm is not None:
            from mpi4py import MPI

            time.sleep(0.2)  # the launcher drops output that it has not yet forwarded
            # On another communicator MPICH just exits, and its launcher may report the SIGKILL
            # that it then sends the other ranks.
            MPI.COMM_WORLD.Abort(code)
        os._exit(code)

    def _out_of_memory(self, error: MemoryError) -> InputError:
        cause = f" ({error})" if str(error) else ""
        return InputError(f"rank {self.rank} ran out of memory{cause}; use more nodes or memory")

    def _all_failed(self) -> bool:
        """Return whether every other rank also reports an error within a few seconds."""
        request, give_up = self._failures.Ibarrier(), time.monotonic() + _PATIENCE
        while not request.Test():
            if time.monotonic() > give_up:
                return False
            time.sleep(0.002)
        return True


def _pickled_size(item: object) -> int:
    """Return the bytes of an item's pickle, without copying its arrays."""
    arrays: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(item, 5, buffer_callback=arrays.append)
    return len(rest) + sum(memoryview(array).nbytes for array in arrays)


def connect(comm: Any = None) -> Team:
    """Return the team of `comm`, or of all the processes that the launcher started. Collective."""
    if comm is not None:
        if not hasattr(comm, "Dup"):
            raise InputError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
        if not comm:
            raise InputError("comm is a null communicator: only its members may call solve")
        return Team(comm)
    initialises_mpi, place = "mpi4py.MPI" not in sys.modules, launch()
    if is_worker() or (initialises_mpi and place is None):
        return Team()
    expected = place.size if place else 1
    started = f"the launcher started {'' if place and place.exact else 'at least '}{expected}"
    if initialises_mpi:
        _yield_if_crowded()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):  # RuntimeError: mpi4py found no library
        if expected == 1:
            return Team()
        raise InputError(
            f"{started} processes, but no MPI library could be loaded; "
            "load your site's MPI, set MPI4PY_LIBMPI, or install the [mpich] extra"
        ) from None
    if MPI.COMM_WORLD.size == 1 and expected > 1:
        library = " ".join(MPI.Get_library_version().split()[:3]).strip("\0,")
        raise InputError(
            f"{started} processes, but the MPI library ({library}) sees "
            "each of them alone: the launcher does not match the library. Use the mpirun that "
            "came with the library, or point MPI4PY_LIBMPI at the launcher's library"
        )
    if initialises_mpi and MPI.COMM_WORLD.size > 1:
        _abort_on_uncaught_exceptions(MPI.COMM_WORLD)
    return Team(MPI.COMM_WORLD)


def _yield_if_crowded() -> None:
    """Make waiting ranks give up the processor if the node is heavily oversubscribed.

    MPICH waits busily, which then starves the ranks that have work. Open MPI adapts by itself.
    """
    here = os.environ.get("MPI_LOCALNRANKS", "")
    if here.isdecimal() and int(here) > _CROWDED * (os.cpu_count() or 1):
        os.environ.setdefault("MPIR_CVAR_ENABLE_HEAVY_YIELD", "1")


def _abort_on_uncaught_exceptions(world: Any) -> None:
    """Abort the job if the user's script fails on one rank, which would hang in MPI_Finalize.

    This applies only if distsum initialised MPI. A script that does so has its own policy.
    """
    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: Any) -> None:
        report(kind, error, trace)
        if not getattr(error, _SHARED, False):
            with contextlib.suppress(OSError):
                print(f"distsum (rank {world.rank}): ending the job", file=sys.stderr, flush=True)
            time.sleep(0.2)
            world.Abort(1)

    sys.excepthook = hook


def leave(code: int) -> NoReturn:
    """Flush the output, finalise MPI and exit, without waiting for threads."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError, ValueError):
            stream.flush()
    if (MPI := sys.modules.get("mpi4py.MPI")) and MPI.Is_initialized() and not MPI.Is_finalized():
        MPI.Finalize()
    os._exit(code)
