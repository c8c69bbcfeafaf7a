"""Which processes are ranks. Under mpirun this file is a script."""

import multiprocessing
import os
import subprocess
import sys

import launch
import pytest
from cluster_problems import FOREVER, MCDPE, production

import distsum as ds
from distsum.parallel.team import connect
from distsum.process import launch as launching
from distsum.process.launch import Process

SRUN = {"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}
PTY = SRUN | {"SLURM_PTY_PORT": "1"}
PLACES = {
    "a batch script": ({"SLURM_NTASKS": "4", "SLURM_PROCID": "0"}, None),
    "a site's settings": ({"PMIX_MCA_gds": "hash", "PMI_MMAP_SYNC_WAIT_TIME": "9"}, None),
    "srun": (SRUN | {"SLURM_PROCID": "2"}, (2, 4, True)),
    "srun's shell": (PTY, None),
    "srun's shell with PMIx": (PTY | {"PMIX_RANK": "0"}, None),
    "srun's shell with PMI-2": (PTY | {"PMI_RANK": "0", "PMI_SIZE": "4"}, None),
    "Open MPI in that": (
        PTY | {"OMPI_COMM_WORLD_RANK": "0", "OMPI_COMM_WORLD_SIZE": "3"},
        (0, 3, True),
    ),
    "Hydra in that": (
        PTY | {"PMI_RANK": "0", "PMI_SIZE": "3", "MPI_LOCALNRANKS": "3"},
        (0, 3, True),
    ),
    "one task with PMIx": ({"SLURM_STEP_NUM_TASKS": "1", "PMIX_RANK": "0"}, None),
    "Hydra on one SLURM node": (
        {"SLURM_STEP_NUM_TASKS": "1", "PMI_RANK": "1", "PMI_SIZE": "2"},
        (1, 2, True),
    ),
    "PALS, first": ({"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "4", "PMIX_RANK": "0"}, (0, 4, False)),
    "PALS, later": ({"PALS_RANKID": "5"}, (5, 6, False)),
    "a closed channel": ({"PMI_RANK": "1", "PMI_SIZE": "2", "PMI_FD": "987"}, None),
}


@pytest.mark.parametrize("name", PLACES)
def test_a_place_from_the_variables(name, monkeypatch):
    variables, place = PLACES[name]
    monkeypatch.setattr(os, "environ", variables)
    assert launching.launch() == place


@pytest.mark.parametrize(
    ("terminal", "group", "is_rank"), [(True, 9, False), (True, 5, True), (False, 9, True)]
)
def test_srun_in_sruns_shell_starts_ranks(terminal, group, is_rank, monkeypatch):
    """A command typed in the shell; the task of `srun --pty` itself; that of a further srun."""
    chain = [Process(9, "python", 2, terminal), Process(2, "slurmstepd", 1, False)]
    monkeypatch.setattr(launching, "lineage", lambda: iter(chain))
    monkeypatch.setattr(os, "environ", PTY)
    monkeypatch.setattr(os, "getpgid", lambda _: group)
    monkeypatch.setattr(os, "getsid", lambda _: 5)
    assert (launching.launch() is not None) == is_rank


PMI = {"PMI_RANK": "0", "PMI_SIZE": "4", "PMI_FD": "987"}
OPEN_MPI = {"OMPI_COMM_WORLD_RANK": "1", "OMPI_COMM_WORLD_SIZE": "3"}
LATER_TASK = PTY | {"SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": "1"}
# For each case: the step, what else is between its daemon and Python, the variables, and the place.
STEPS = {
    "a script submitted from srun's shell": ("batch", [], PTY, None),
    "the same, with PMIx": ("batch", [], PTY | {"PMIX_RANK": "0"}, None),
    "a script submitted by a task": ("batch", [], SRUN, None),
    "a script submitted by a rank of mpirun": ("batch", [], OPEN_MPI, None),
    "the shell of salloc": ("interactive", [], SRUN, None),
    "a login": ("extern", [], SRUN, None),
    "mpirun in such a script": ("batch", ["prterun"], PTY | OPEN_MPI, (1, 3, True)),
    "srun in such a script": ("0", [], LATER_TASK, (1, 2, True)),
    "srun without the shell's PMI-2": ("0", [], LATER_TASK | PMI, (1, 2, True)),
}


@pytest.mark.parametrize("name", STEPS)
def test_the_variables_of_an_earlier_slurm_step_are_ignored(name, monkeypatch):
    step, between, variables, place = STEPS[name]
    names = ["python", *between, "bash", "slurmstepd"]
    chain = [Process(pid, name, pid + 1, False) for pid, name in enumerate(names, 10)]
    files = {(chain[-1].pid, "cmdline"): f"slurmstepd: [7.{step}]\0"}
    monkeypatch.setattr(launching, "lineage", lambda: iter(chain))
    monkeypatch.setattr(Process, "read", lambda self, entry: files.get((self.pid, entry), ""))
    monkeypatch.setattr(Process, "open_file", lambda *_: "")
    monkeypatch.delitem(sys.modules, "mpi4py.MPI", raising=False)
    monkeypatch.setattr(os, "environ", variables)
    assert launching.launch() == place


def test_ranks_under_pals_do_not_each_solve_alone(tmp_path):
    done = launch.cli("run", cwd=tmp_path, env={"PALS_RANKID": "0", "PALS_LOCAL_SIZE": "2"})
    assert done.returncode == 2
    assert "started at least 2 processes" in done.stderr


def team_size(_=None):
    return connect().size


def helpers_sizes():
    code = "from distsum.parallel.team import connect; print(connect().size)"
    sizes = [int(subprocess.check_output([sys.executable, "-c", code], close_fds=False))]
    for way in ("spawn", "fork"):
        with multiprocessing.get_context(way).Pool(1) as pool:
            sizes += pool.map(team_size, [0])
    return sizes


@pytest.mark.mpi
def test_what_a_rank_starts_is_on_its_own_and_a_wrapper_hands_its_place_on(tmp_path):
    wrapper = ["sh", "-c", '"$@"; exit $?', "sh", sys.executable, __file__]
    with launch.started([*launch.command(2)[:-1], *wrapper], tmp_path) as process:
        done = launch.finish(process)
    assert done.returncode == 0, done.stderr
    assert ds.load(tmp_path / "by-rank-1.json").m == production().m


@pytest.mark.mpi
def test_a_rank_that_never_imported_distsum_keeps_its_place_too():
    helper = "from distsum.parallel.team import connect; assert connect().size == 1"
    code = (
        "from mpi4py import MPI; import subprocess, sys; "
        f"subprocess.run([sys.executable, '-c', {helper!r}], close_fds=False, check=True)"
    )
    done = launch.mpirun(2, "-m", "mpi4py", "-c", code)
    assert done.returncode == 0, done.stderr


@pytest.mark.mpi
def test_under_mpirun_itself_one_rank_writes_a_file(tmp_path):
    done = launch.cli("init", "toml", "p.toml", ranks=3, cwd=tmp_path)
    assert (done.returncode, done.stdout.count("wrote"), done.stderr) == (0, 1, "")


@pytest.mark.mpi
@pytest.mark.skipif(sys.platform != "linux", reason="finds the launcher through /proc")
def test_mpirun_in_a_terminal_gets_a_live_bar(tmp_path):
    flags = "--method", "ring", "--tol", 0, "--max-iter", FOREVER, "--time-limit", launch.TIMEOUT
    shown = launch.shown_on_a_terminal(
        launch.command(2, "-m", "distsum.run", MCDPE, *flags), tmp_path
    )
    assert b"\x1b[" in shown


if __name__ == "__main__":
    rank = launching.launcher_rank()
    assert not rank or helpers_sizes() == [1, 1, 1]  # before MPI has started
    assert team_size() == 2
    if rank:
        assert helpers_sizes() == [1, 1, 1]
        generate = [sys.executable, "-m", "distsum", "generate", MCDPE, "by-rank-1.json"]
        subprocess.run(generate, check=True, close_fds=False)
