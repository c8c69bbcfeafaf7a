"""What the environment says about how this process was started. Imports nothing heavy."""

import os

# In order of trust: under mpirun inside SLURM, the last one counts the launcher's own helpers.
_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID")
_PREFIXES = ("PMI_", "PMIX_", "PALS_", "ALPS_APP_", "MV2_COMM_", "MPIRUN_", "JSM_", "FLUX_TASK_")


def launched() -> bool:
    return any(name.startswith(_SIZES + _PREFIXES) for name in os.environ)


def launcher_size() -> int:
    return _first_number(_SIZES, 1)


def launcher_rank() -> int:
    """For use before MPI has started, or when it cannot."""
    return _first_number(_RANKS, 0) if launcher_size() > 1 else 0


def threads_chosen(library: str) -> bool:
    """Whether the user has set the threads of this BLAS (openblas, mkl or blis), or of all."""
    return any(os.environ.get(f"{name}_NUM_THREADS") for name in ("OMP", library.upper()))


def _first_number(names: tuple[str, ...], default: int) -> int:
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdecimal()), default)
