"""Whether this process is a rank of an MPI job, found without loading MPI or NumPy.

A launcher (mpirun, srun and the like) marks each rank with environment variables, which every
descendant of the rank inherits. If the launcher starts a wrapper script, the program that the
script runs is the rank. If it starts a program that uses MPI itself, that program's subprocesses
are not ranks. Nor is a batch script that a rank or the shell of `srun --pty` submits, although
sbatch exports the whole environment to it. The variables cannot tell these cases apart, so the
ancestors are examined too.
"""

import os
import stat
import sys
from collections.abc import Iterator
from itertools import pairwise, takewhile
from typing import NamedTuple

# Prefixes of program names: the commands that users type, and the daemons that start their ranks.
_MPIRUN_NAMES = ("mpirun", "mpiexec", "prterun", "orterun")
_LAUNCHER_NAMES = (
    *_MPIRUN_NAMES,
    "hydra_",
    "pmi_proxy",
    "prted",
    "orted",
    "slurmstepd",
    "palsd",
    "flux-shell",
)

# Each launcher's variables for the rank, the number of ranks, and the number on this node. An
# mpirun is looked for first, because under it SLURM's variables describe mpirun's own daemons.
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
# The steps of a SLURM job that have no tasks: its batch script, the shell of salloc, and what is
# adopted from outside, such as a login by ssh. A step's daemon is titled "slurmstepd: [JOB.STEP]".
_STEPS_WITHOUT_TASKS = (".batch]", ".interactive]", ".extern]")
# The variable in which a rank tells its descendants that it is the rank.
_CLAIM = "DISTSUM_RANK_PID"
_IMPORTER = os.getpid()  # differs from the current process id after a fork


class Process(NamedTuple):
    """A process, as Linux shows it in /proc."""

    pid: int
    name: str
    parent: int
    has_terminal: bool  # whether it has a controlling terminal

    @property
    def is_launcher(self) -> bool:
        return self.name.startswith(_LAUNCHER_NAMES)

    @property
    def is_mpirun(self) -> bool:
        return self.name.startswith(_MPIRUN_NAMES)

    @property
    def is_slurm_step(self) -> bool:
        return self.name.startswith("slurmstepd")

    def read(self, entry: str) -> str:
        """Return the text of one of the process's files in /proc, or "" if it is unreadable."""
        try:
            with open(f"/proc/{self.pid}/{entry}", errors="replace") as file:
                return file.read()
        except OSError:
            return ""

    def standard_error(self) -> str:
        return self.open_file(2)

    def open_file(self, descriptor: int) -> str:
        """Return the file behind a descriptor: a path, a name such as pipe:[123], or ""."""
        try:
            return os.readlink(f"/proc/{self.pid}/fd/{descriptor}")
        except OSError:
            return ""


def lineage() -> Iterator[Process]:
    """Yield this process, its parent, and so on. Without /proc, nothing is yielded."""
    pid = os.getpid()
    while stat := Process(pid, "", 0, False).read("stat"):
        name, _, rest = stat.partition("(")[2].rpartition(")")
        _, parent, _, _, terminal, *_ = rest.split()
        yield Process(pid, name, int(parent), terminal != "0")
        pid = int(parent)


class Launch(NamedTuple):
    """A process's place in an MPI job, as the launcher's variables give it."""

    rank: int
    size: int  # the number of ranks, or a lower bound on it if the launcher does not say
    exact: bool  # whether the launcher does say


def claim_rank() -> None:
    """Mark this process as the rank, so that its subprocesses do not take themselves for it."""
    if launch() is not None:
        os.environ[_CLAIM] = str(os.getpid())


def launch() -> Launch | None:
    """Return this process's place in a job of several ranks, or None if it runs alone."""
    rows = [row for row in _MPIRUNS + _OTHERS if row[0] in os.environ or row[1] in os.environ]
    if not rows or _is_outside_slurm_tasks():
        return None
    if _has_inherited_pmi():
        rows = [row for row in rows if row[0] != "PMI_RANK"]
    rank, size, local = rows[0]
    number, count = _number(rank or "SLURM_PROCID"), _number(size)
    found = Launch(number, count or max(number + 1, _number(local)), count > 0)
    alone = found.exact and found.size == 1
    return None if alone or _is_subprocess_of_rank() or _is_in_srun_shell(found) else found


def launcher_rank() -> int:
    """Return this process's rank without asking MPI, which may not have started."""
    return found.rank if (found := launch()) else 0


def launcher_also_started_rank_zero() -> bool:
    """Return whether the launcher started this very command, so that rank 0 runs it as well."""
    return launcher_rank() > 0 and any(p.is_launcher and p.pid == os.getppid() for p in lineage())


def is_worker() -> bool:
    """Return whether this is a forked or pool process, which MPI would mistake for its parent."""
    pools = sys.modules.get("multiprocessing.process")
    return os.getpid() != _IMPORTER or (pools is not None and pools.parent_process() is not None)


def launchers_terminal() -> str | None:
    """Return the terminal on which an mpirun on this node shows this rank's standard error."""
    chain = list(lineage())
    below = list(takewhile(lambda process: not process.is_launcher, chain))
    mpirun = next((process for process in chain if process.is_mpirun), None)
    if mpirun is None or len({process.standard_error() for process in below}) != 1:
        return None
    path = mpirun.standard_error()
    return path if path.startswith(("/dev/pts/", "/dev/tty")) else None


def threads_chosen(library: str) -> bool:
    """Return whether the user has set the thread count of this BLAS: openblas, mkl or blis."""
    return any(os.environ.get(f"{name}_NUM_THREADS") for name in ("OMP", library.upper()))


def _slurm_step() -> tuple[Process, Process] | None:
    """Return the daemon of a SLURM step and its child, if no launcher is a nearer ancestor."""
    for child, parent in pairwise(lineage()):
        if parent.is_launcher:
            return (parent, child) if parent.is_slurm_step else None
    return None


def _is_outside_slurm_tasks() -> bool:
    """Return whether SLURM started this process without srun, so that no variable describes it."""
    step = _slurm_step()
    return step is not None and any(
        name in step[0].read("cmdline") for name in _STEPS_WITHOUT_TASKS
    )


def _has_inherited_pmi() -> bool:
    """Return whether this is a task of srun whose PMI variables are those of an earlier step.

    srun sets them only with --mpi=pmi2, and then gives the task the socket that they name.
    """
    if "PMI_FD" not in os.environ or "SLURM_STEP_NUM_TASKS" not in os.environ:
        return False
    step = _slurm_step()
    return step is not None and not step[1].open_file(_number("PMI_FD")).startswith("socket:")


def _is_subprocess_of_rank() -> bool:
    """Return whether the launcher's variables are only inherited from the actual rank."""
    if is_worker():
        return True
    if "mpi4py.MPI" in sys.modules:
        return False
    closed = "PMI_FD" in os.environ and not _is_socket(_number("PMI_FD"))  # as subprocess does
    if closed and not _has_inherited_pmi():
        return True
    chain = list(lineage())
    if not chain:
        return _number(_CLAIM) == os.getppid()
    # An ancestor that has loaded MPI is the rank. A preloaded profiler maps libmpi into wrapper
    # scripts too, so then only mpi4py counts.
    library = "/mpi4py/MPI." if os.environ.get("LD_PRELOAD") else "/libmpi"
    return any(
        process.pid == _number(_CLAIM) or (library in process.read("maps") and _has_rank(process))
        for process in takewhile(lambda process: not process.is_launcher, chain[1:])
    )


def _has_rank(process: Process) -> bool:
    names = {line.partition("=")[0] for line in process.read("environ").split("\0")}
    return any(name and name in names for row in _MPIRUNS + _OTHERS for name in row[:2])


def _is_in_srun_shell(found: Launch) -> bool:
    """Return whether this command was typed in the shell of `srun --pty`.

    That shell is task 0 of a job step, so its commands have a rank's variables but are not ranks.
    """
    own_mpirun = "MPI_LOCALNRANKS" in os.environ or any(row[0] in os.environ for row in _MPIRUNS)
    if "SLURM_PTY_PORT" not in os.environ or found.rank or own_mpirun:
        return False
    chain = list(lineage())
    if not any(process.is_launcher for process in chain):
        return True
    # The tasks of a nested srun inherit SLURM_PTY_PORT, but no terminal. An interactive shell gives
    # each command a process group of its own.
    return chain[0].has_terminal and os.getpgid(0) != os.getsid(0)


def _is_socket(descriptor: int) -> bool:
    try:
        return stat.S_ISSOCK(os.fstat(descriptor).st_mode)
    except OSError:
        return False


def _number(name: str) -> int:
    value = os.environ.get(name, "")
    return int(value) if value.isdecimal() else 0
