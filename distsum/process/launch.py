"""How this process was started. Imports nothing heavy.

A launcher marks each rank with variables, and all that a rank starts inherits them. A wrapper
script must hand its place on to the program that it runs; a program that is itself the rank must
not hand it to its helpers. So the variables alone do not make a rank.
"""

import os
import stat
import sys
from itertools import takewhile
from typing import NamedTuple

from distsum.process.ancestors import Process, lineage

# A launcher's variables for the rank, the size and the ranks on this node. Those come first that
# run inside others: under mpirun, SLURM's count the launcher's own helpers.
_MPIRUNS = (
    ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", ""),
    ("MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE", ""),
    ("MPIRUN_RANK", "MPIRUN_NPROCS", ""),
    ("PMI_ID", "", "MPI_LOCALNRANKS"),  # Hydra, through a port
)
_OTHERS = (
    ("PMI_RANK", "PMI_SIZE", ""),
    ("JSM_NAMESPACE_RANK", "JSM_NAMESPACE_SIZE", ""),
    ("FLUX_TASK_RANK", "FLUX_JOB_SIZE", ""),
    ("", "SLURM_STEP_NUM_TASKS", ""),  # a batch script has a SLURM_PROCID too, and is no rank
    ("PALS_RANKID", "", "PALS_LOCAL_SIZE"),
    ("ALPS_APP_PE", "", ""),
    ("PMIX_RANK", "", ""),
)
_CLAIM = "DISTSUM_RANK_PID"
_IMPORTER = os.getpid()


class Launch(NamedTuple):
    rank: int
    size: int  # or the least that it can be, where the launcher does not say
    exact: bool


def claim_rank() -> None:
    """Tell the processes that this one starts that the rank's place is taken."""
    if launch() is not None:
        os.environ[_CLAIM] = str(os.getpid())


def launch() -> Launch | None:
    """This process's place among several; None if it is on its own."""
    for rank, size, local in _MPIRUNS + _OTHERS:
        if rank in os.environ or size in os.environ:
            number, count = _number(rank or "SLURM_PROCID"), _number(size)
            found = Launch(number, count or max(number + 1, _number(local)), count > 0)
            alone = found.exact and found.size == 1
            return None if alone or _is_helper() or _is_in_srun_shell(found) else found
    return None


def launcher_rank() -> int:
    """For use before MPI has started, or when it cannot."""
    return found.rank if (found := launch()) else 0


def has_twin() -> bool:
    """Whether the launcher itself started this command, and started it as rank 0 too."""
    return launcher_rank() > 0 and any(p.is_launcher and p.pid == os.getppid() for p in lineage())


def is_worker() -> bool:
    """Whether this process was forked, or belongs to a pool. MPI would take it for its parent."""
    pools = sys.modules.get("multiprocessing.process")
    return os.getpid() != _IMPORTER or (pools is not None and pools.parent_process() is not None)


def launchers_terminal() -> str | None:
    """The terminal that this rank's standard error ends on, if an mpirun on this node shows it."""
    chain = list(lineage())
    below = list(takewhile(lambda process: not process.is_launcher, chain))
    mpirun = next((process for process in chain if process.is_mpirun), None)
    if mpirun is None or len({process.standard_error() for process in below}) != 1:
        return None
    path = mpirun.standard_error()
    return path if path.startswith(("/dev/pts/", "/dev/tty")) else None


def threads_chosen(library: str) -> bool:
    """Whether the user has set the threads of this BLAS (openblas, mkl or blis), or of all."""
    return any(os.environ.get(f"{name}_NUM_THREADS") for name in ("OMP", library.upper()))


def _is_helper() -> bool:
    """Whether the variables came down from the process that is the rank."""
    if is_worker():
        return True
    if "mpi4py.MPI" in sys.modules:
        return False
    if "PMI_FD" in os.environ and not _is_socket(_number("PMI_FD")):  # subprocess closes it
        return True
    chain = list(lineage())
    if not chain:
        return _number(_CLAIM) == os.getppid()
    # A profiler that is preloaded brings the library into wrappers too.
    library = "/mpi4py/MPI." if os.environ.get("LD_PRELOAD") else "/libmpi"
    return any(
        process.pid == _number(_CLAIM) or (library in process.read("maps") and _has_rank(process))
        for process in takewhile(lambda process: not process.is_launcher, chain[1:])
    )


def _has_rank(process: Process) -> bool:
    names = {line.partition("=")[0] for line in process.read("environ").split("\0")}
    return any(name and name in names for row in _MPIRUNS + _OTHERS for name in row[:2])


def _is_in_srun_shell(found: Launch) -> bool:
    """The shell of `srun --pty` is task 0 of a step, and what is typed in it is no task at all."""
    own_mpirun = "MPI_LOCALNRANKS" in os.environ or any(row[0] in os.environ for row in _MPIRUNS)
    if "SLURM_PTY_PORT" not in os.environ or found.rank or own_mpirun:
        return False
    chain = list(lineage())
    if not any(process.is_launcher for process in chain):
        return True
    # A further srun's tasks inherit that variable, but no terminal. A shell gives each command a
    # process group of its own.
    return chain[0].has_terminal and os.getpgid(0) != os.getsid(0)


def _is_socket(descriptor: int) -> bool:
    try:
        return stat.S_ISSOCK(os.fstat(descriptor).st_mode)
    except OSError:
        return False


def _number(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0
