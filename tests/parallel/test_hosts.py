"""Launchers, MPI libraries, nodes, threads and job scripts."""

import os
import signal
import sys
from pathlib import Path

import launch
import pytest
from cluster_problems import FOREVER, MCDPE, assert_same_run, iterations, production, solved
from threadpoolctl import threadpool_info, threadpool_limits

import distsum as ds

ROOT = Path(__file__).parents[2]
RING = "--method", "ring", "--tol", "0"
NO_LIBRARY = {"MPI4PY_LIBMPI": "/absent/libmpi.so"}


def on_nodes():
    """The problem, once it is certain that the ranks span as many nodes as the test meant."""
    from mpi4py import MPI

    on_this_node = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED).size
    assert on_this_node == int(os.environ["RANKS_ON_A_NODE"])
    return production()


@pytest.mark.mpi
@pytest.mark.skipif(sys.platform != "linux", reason="needs all of 127/8 on the loopback")
def test_a_hostfile_over_tcp(tmp_path):
    if launch.is_open_mpi():
        options = ["--hostfile", ROOT / "hostfiles/openmpi-loopback", "--mca", "pml", "ob1"]
        options += ["--mca", "btl", "tcp,self", "--mca", "btl_tcp_if_include", "lo"]
        env = {"RANKS_ON_A_NODE": "4"}
    else:
        options = ["-launcher", "fork", "-iface", "lo", "-f", ROOT / "hostfiles/mpich-loopback"]
        env = {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "lo"}
        env["RANKS_ON_A_NODE"] = "2"
    whole = solved(production(), tmp_path / "b.h5", method="ring", tol=0, max_iter=20)
    arguments = "run", f"{__file__}:on_nodes", *RING, "--max-iter", 20
    done = launch.cli(*arguments, ranks=4, cwd=tmp_path, env=env, launcher_args=options)
    assert done.returncode == 0, done.stderr
    assert ds.open_run(tmp_path / "run.h5").ranks == 4
    assert_same_run(ds.open_run(tmp_path / "run.h5"), whole)


@pytest.mark.mpi
def test_a_launcher_that_does_not_match_the_library(tmp_path):
    """Such a launcher sets only variables that the library does not read."""
    foreign = {"PMI_SIZE": "2"} if launch.is_open_mpi() else {"OMPI_COMM_WORLD_SIZE": "2"}
    done = launch.cli("run", cwd=tmp_path, env=foreign)
    assert done.returncode == 2
    assert "the launcher does not match the library" in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.mpi
def test_several_ranks_with_no_library(tmp_path):
    done = launch.cli("run", ranks=2, cwd=tmp_path, env=NO_LIBRARY)
    assert done.returncode == 2
    assert done.stderr.count("no MPI library could be loaded") == 1


def single_threaded():
    assert {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"} <= {1}
    return production()


def test_one_process_needs_no_library_and_takes_one_thread(tmp_path, monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    env = NO_LIBRARY | {"SLURM_STEP_NUM_TASKS": "1", "MKL_NUM_THREADS": "1"}
    done = launch.cli("run", f"{__file__}:single_threaded", *RING, "--json", cwd=tmp_path, env=env)
    assert launch.summary(done)["ranks"] == 1


@pytest.mark.parametrize(
    ("variable", "during"),
    [(None, 1), ("MKL_NUM_THREADS", 1), ("OPENBLAS_NUM_THREADS", 2), ("OMP_NUM_THREADS", 2)],
)
def test_solve_limits_threads_only_while_it_runs(variable, during, monkeypatch):
    def threads():  # other tests load libraries with a BLAS of their own
        ours = (p for p in threadpool_info() if "libscipy_openblas" in p["filepath"])
        return {p["num_threads"] for p in ours}

    problem, solve, seen = production(), ds.solve, set()
    if not threads():
        pytest.skip("NumPy does not use OpenBLAS here")
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.setenv(name, "2" if name == variable else "")
    with threadpool_limits(2, "blas"):
        solve(problem, "ring", max_iter=1, callback=lambda _: seen.update(threads()))
        assert (seen, threads()) == ({during}, {2})


HIGHS = """
import highspy, distsum as ds
from distsum.sets.lp import new_highs
from sparse_problems import packing
assert new_highs().getOptionValue("threads")[1] == 1
def hosts_own(threads):
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False), highs.setOptionValue("threads", threads)
    highs.addVar(0, 1)
    return highs.run().name
def solve():
    seen = []
    watch = lambda _: seen.append(hosts_own(1))
    assert ds.solve(packing(40, 60).problem(), callback=watch).status == "optimal"
    return seen[-1]
print(solve(), hosts_own(3), solve(), hosts_own(3))
"""


def test_highs_takes_one_thread_and_leaves_the_host_program_its_own():
    """A run that asks for another number of threads than the pool has is an error."""
    done = launch.mpirun(None, "-c", HIGHS)
    assert done.stdout.split() == ["kOk", "kOk", "kError", "kOk"], done.stderr


LARGE_ITEMS = """
import numpy as np
from mpi4py import MPI
from distsum.parallel import team
team._MOST_GATHERED, ranks = 3000, team.Team(MPI.COMM_WORLD)
items = [{"rows": np.arange(size), "rank": k} for k, size in enumerate((500, 1, 700))]
np.testing.assert_equal(ranks.allgather(items[ranks.rank]), items)
np.testing.assert_equal(ranks.broadcast(items[ranks.rank], 2), items[2])
assert ranks.allgather(None) == [None] * 3
ranks.close()
"""


@pytest.mark.mpi
def test_items_too_large_for_one_message_go_another_way():
    done = launch.mpirun(3, "-m", "mpi4py", "-c", LARGE_ITEMS)
    assert done.returncode == 0, done.stderr


@pytest.fixture
def scheduler(tmp_path):
    """The environment of a job, in which scontrol and qsub only note their arguments."""
    (tools := tmp_path / "bin").mkdir()
    mpirun = launch.command(1)[:-3]
    bodies = dict.fromkeys(("scontrol", "qsub"), 'echo "$@" >>requests')
    bodies |= {"mpirun": f'exec {" ".join(mpirun)} "$@"', "python": f'exec {sys.executable} "$@"'}
    for name, body in bodies.items():
        (tools / name).write_text(f"#!/bin/sh\n{body}\n")
        (tools / name).chmod(0o755)
    (tmp_path / "requests").touch()
    return {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}", "PYTHON": "python"}


@pytest.mark.mpi
def test_the_slurm_script_requeues_only_when_warned(scheduler, tmp_path):
    out, env = tmp_path / "run.h5", scheduler | {"SLURM_NTASKS": "1"}
    job = ["bash", ROOT / "scripts/job.slurm", out, MCDPE, *RING, "--checkpoint-every", "0.1"]
    # A job number would make the launcher look for a real SLURM.
    env |= {"SLURM_JOB_ID": "7", "LAUNCHER": "env -u SLURM_JOB_ID mpirun -n 1"}

    def run_job(*more):
        with launch.started([*job, *more], tmp_path, env) as process:
            return launch.finish(process).returncode

    with launch.started([*job, "--max-iter", str(FOREVER)], tmp_path, env) as process:
        launch.wait_for(lambda: iterations(out) > 0, process)
        process.send_signal(signal.SIGUSR1)
        assert launch.finish(process).returncode == 75
    assert ds.open_run(out).status == "interrupted"
    assert run_job("--seed", "1") == 2
    assert run_job("--max-iter", str(iterations(out) + 5)) == 0
    assert (tmp_path / "requests").read_text() == "requeue 7\n"


def test_the_slurm_script_drops_the_step_that_submitted_it(scheduler, tmp_path):
    stale = "SLURM_STEP_NUM_TASKS SLURM_PTY_PORT SLURM_CPU_BIND_LIST PMI_FD PMI_SIZE PMIX_RANK"
    kept = "SLURM_JOB_ID SLURM_NTASKS PMIX_MCA_gds PMI_FANOUT"
    (tmp_path / "bin/mpirun").write_text("#!/bin/sh\nenv\n")
    env = scheduler | dict.fromkeys(f"{stale} {kept}".split(), "2")
    with launch.started(["bash", ROOT / "scripts/job.slurm", "run.h5"], tmp_path, env) as process:
        names = {line.partition("=")[0] for line in launch.finish(process).stdout.splitlines()}
    assert names >= set(kept.split())
    assert not names & set(stale.split())


@pytest.mark.mpi
def test_the_slurm_script_in_an_array_with_a_launcher_that_is_a_script(scheduler, tmp_path):
    """As Intel MPI's is: the shell itself would die of the warning, and leave the ranks running."""
    wrapper = tmp_path / "bin/mpirun"
    wrapper.write_text(wrapper.read_text().replace("exec ", "unset SLURM_JOB_ID\n") + "exit $?\n")
    env = scheduler | {"SLURM_JOB_ID": "7", "SLURM_ARRAY_JOB_ID": "7", "SLURM_ARRAY_TASK_ID": "3"}
    env["SLURM_TASKS_PER_NODE"] = "1(x2),1"
    job = [
        "bash",
        ROOT / "scripts/job.slurm",
        "run-%a.h5",
        MCDPE,
        *RING,
        "--max-iter",
        str(FOREVER),
    ]
    with launch.started([*job, "--checkpoint-every", "0.1"], tmp_path, env) as process:
        launch.wait_for(lambda: iterations(tmp_path / "run-3.h5") > 0, process)
        process.send_signal(signal.SIGUSR1)
        process.wait(launch.TIMEOUT)
        run = ds.open_run(tmp_path / "run-3.h5")
    assert (process.returncode, run.status, run.ranks) == (75, "interrupted", 3)
    assert (tmp_path / "requests").read_text() == "requeue 7_3\n"


@pytest.mark.mpi
def test_the_pbs_script_submits_itself_only_at_the_time_limit(scheduler, tmp_path):
    (tmp_path / "nodes").write_text("localhost\n")
    env = scheduler | {"PBS_O_WORKDIR": str(tmp_path), "PBS_NODEFILE": str(tmp_path / "nodes")}
    script = tmp_path / "job.pbs"

    def run_job(more):
        text = (ROOT / "scripts/job.pbs").read_text().replace("03:55:00", "0")
        script.write_text(text.replace("problem.toml", f"{MCDPE} {' '.join(RING)} {more}"))
        with launch.started(["bash", script], env=env) as process:
            return launch.finish(process).returncode

    assert run_job(f"--max-iter {FOREVER}") == 0
    assert ds.open_run(tmp_path / "run.h5").status == "time_limit"
    assert run_job("--seed 1") == 2
    assert (tmp_path / "requests").read_text() == f"-v DISTSUM_RESTARTS=1 {script}\n"
