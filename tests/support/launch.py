"""Starting real processes, under the mpirun of this environment, each with a timeout."""

import contextlib
import functools
import json
import os
import pty
import shutil
import subprocess
import sys
import time
from pathlib import Path

TIMEOUT = 180  # long enough to compile kernels on a busy machine
SUPPORT = str(Path(__file__).parent)  # scripts under test import their problems from here


@functools.cache
def launcher():
    beside = Path(sys.executable).with_name("mpirun")
    path = str(beside) if beside.exists() else shutil.which("mpirun")
    assert path, "the tests need an mpirun: install the [mpich] extra"
    return path


@functools.cache
def is_open_mpi():
    version = subprocess.run([launcher(), "--version"], capture_output=True, text=True, timeout=30)
    return "Open MPI" in version.stdout


def command(ranks, *python_args, launcher_args=()):
    """With ranks=None, a plain process."""
    python = [sys.executable, *map(str, python_args)]
    if ranks is None:
        return python
    options = ["--oversubscribe", "--bind-to", "none"] if is_open_mpi() else []
    if is_open_mpi() and os.geteuid() == 0:
        options.append("--allow-run-as-root")
    return [launcher(), *options, *map(str, launcher_args), "-n", str(ranks), *python]


@contextlib.contextmanager
def started(arguments, cwd=None, env=None):
    """A process that does not outlive the block."""
    # Ranks that spin while they wait would starve each other, and the other tests.
    env = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} | dict(os.environ) | (env or {})
    env["PYTHONPATH"] = os.pathsep.join(filter(None, [env.get("PYTHONPATH"), SUPPORT]))
    process = subprocess.Popen(
        arguments,
        cwd=cwd,
        env=env,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )
    try:
        yield process
    finally:
        if process.poll() is None:
            process.kill()  # the ranks die with their launcher
        process.wait()


def finish(process, timeout=TIMEOUT):
    out, err = process.communicate(timeout=timeout)
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def mpirun(ranks, *python_args, cwd=None, timeout=TIMEOUT, env=None, launcher_args=()):
    with started(command(ranks, *python_args, launcher_args=launcher_args), cwd, env) as process:
        return finish(process, timeout)


def cli(*args, ranks=1, cwd=None, **more):
    """`distsum ARGS`; one rank is a plain process."""
    return mpirun(ranks if ranks > 1 else None, "-m", "distsum", *args, cwd=cwd, **more)


def shown_on_a_terminal(arguments, cwd):
    """What a command writes to a terminal, up to its first line of progress."""
    reader, terminal = pty.openpty()
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL, "stderr": terminal}
    env = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(arguments, cwd=cwd, env=env, **streams) as process:
        os.close(terminal)
        shown = b""
        while b"iteration" not in shown:
            shown += os.read(reader, 4096)
        process.terminate()
    os.close(reader)
    return shown


def summary(done):
    assert done.stdout.strip(), done.stderr
    return json.loads(done.stdout)


def wait_for(condition, process, timeout=TIMEOUT):
    """Wait until `condition()` is true, which must happen while the process runs."""
    give_up = time.monotonic() + timeout
    while not condition():
        assert process.poll() is None, finish(process).stderr
        assert time.monotonic() < give_up, "waited in vain"
        time.sleep(0.01)
