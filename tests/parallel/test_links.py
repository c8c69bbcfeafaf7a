"""Three hosts with their own addresses, and a link that is cut in mid-run.

The test runs this file as a script in new network and process namespaces. So the hosts, which it
makes inside those, can reach nothing but each other, and nothing outlives the test.
"""

import errno
import itertools
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import launch
import pytest
from cluster_problems import FOREVER, MCDPE, assert_same_run, iterations, production, solved

import distsum as ds

HOSTS = ["192.0.2.1", "192.0.2.2", "192.0.2.3"]  # of the range that is kept for documentation
SILENCE = 4
CLOSED_PORT = 9  # nothing listens on it in the new namespaces, so a host that is reached refuses
ISOLATED = ["unshare", "--map-root-user", "--net", "--pid", "--mount-proc", "--kill-child"]


def can_isolate():
    if not all(map(shutil.which, ("unshare", "nsenter", "ip"))):
        return False
    trial = "ip link add switch type bridge && ip link add one type veth peer name two"
    return not subprocess.run([*ISOLATED, "sh", "-c", trial], capture_output=True).returncode


@pytest.mark.mpi
def test_a_cut_link_ends_the_job_which_then_resumes(tmp_path):
    if not can_isolate():
        pytest.skip("network namespaces cannot be made here")
    with launch.started([*ISOLATED, sys.executable, __file__], tmp_path) as process:
        done = launch.finish(process, 2 * launch.TIMEOUT)
    assert done.returncode == 0, done.stderr
    resumed = ds.open_run(tmp_path / "run.h5")
    assert (resumed.status, resumed.ranks) == ("iteration_limit", 3)
    options = {"method": "ring", "tol": 0, "max_iter": resumed.iterations}
    assert_same_run(resumed, solved(production(), tmp_path / "unbroken.h5", **options))


def shell(commands):
    subprocess.run(["sh", "-ec", commands], check=True)


def wait_for_links():
    """Wait until each host gets an answer from each other one.

    A link that is up may not carry yet: a lookup of a neighbour that sent its last request during
    the cut fails up to a second later, and with it every connection that has joined its queue.
    """
    give_up = time.monotonic() + launch.TIMEOUT
    for source, target in itertools.permutations(HOSTS, 2):
        knock = f"import socket; exit(socket.socket().connect_ex(({target!r}, {CLOSED_PORT})))"
        command = [*on_host(source), sys.executable, "-c", knock]
        while subprocess.run(command, timeout=launch.TIMEOUT).returncode != errno.ECONNREFUSED:
            assert time.monotonic() < give_up, f"{source} does not reach {target}"


def on_host(address):
    return ["nsenter", "-t", Path(address).read_text(), "-n", "-u"]


def make_hosts():
    """Returns a program that takes the place of ssh."""
    shell("ip link add switch type bridge; ip link set switch up")
    for k, address in enumerate(HOSTS):
        holder = ["unshare", "--net", "--uts", "sh", "-c", f"hostname host{k}; echo; exec cat"]
        host = subprocess.Popen(holder, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        host.stdout.readline()
        KEPT.append(host)
        Path(address).write_text(str(host.pid))
        shell(
            f"ip link add link{k} type veth peer name eth0 netns {host.pid}; "
            f"ip link set link{k} master switch up; nsenter -t {host.pid} -n sh -ec "
            f"'ip link set lo up; ip address add {address}/24 dev eth0; ip link set eth0 up'"
        )
        if launch.is_open_mpi():  # whose mpirun outlives its ranks until TCP gives up: 25 s here
            shell(f"nsenter -t {host.pid} -n sh -c 'echo 6 >/proc/sys/net/ipv4/tcp_retries2'")
    remote = Path("remote").absolute()
    remote.write_text(
        "#!/bin/bash\nwhile [[ $1 == -* ]]; do shift; done\nhost=$1; shift\n"
        f'exec nsenter -t "$(<{remote.parent}/$host)" -n -u sh -c "$*"\n'
    )
    remote.chmod(0o755)
    return remote


def job(remote, limit):
    env = {"DISTSUM_SILENCE": str(SILENCE)}
    if launch.is_open_mpi():
        options = ["--host", ",".join(HOSTS), "--prtemca", "plm_ssh_agent", remote]
        env["TMPDIR"] = tempfile.mkdtemp(dir=Path.cwd())  # its sockets are named by process ids
        options += ["--mca", "pml", "ob1", "--mca", "btl", "tcp,self"]
    else:
        options = ["-hosts", ",".join(HOSTS), "-iface", "eth0"]
        options += ["-launcher", "ssh", "-launcher-exec", remote]
        env |= {"MPIR_CVAR_CH4_NETMOD": "ofi", "FI_PROVIDER": "tcp", "FI_TCP_IFACE": "eth0"}
    flags = "--method", "ring", "--tol", 0, "--max-iter", limit, "--checkpoint-every", 0.2
    solver = "-m", "distsum.run", MCDPE, *flags, "--out", "run.h5", "--resume"
    wait_for_links()
    return launch.started(
        [*on_host(HOSTS[0]), *launch.command(3, *solver, launcher_args=options)], env=env
    )


if __name__ == "__main__":
    KEPT, out = [], Path("run.h5")
    remote = make_hosts()
    with job(remote, FOREVER) as process:
        launch.wait_for(lambda: iterations(out) > 0, process)
        shell("ip link set link2 down")
        cut = time.monotonic()
        ended = launch.finish(process, 2 * SILENCE + 60)
    print(f"ended {time.monotonic() - cut:.1f} s after the cut, with exit code {ended.returncode}")
    assert ended.returncode == 75 or launch.is_open_mpi()
    assert "a node or a link seems lost" in ended.stderr, ended.stderr
    assert ds.open_run(out).status == "running"
    shell("ip link set link2 up")
    with job(remote, iterations(out) + 20) as process:
        ended = launch.finish(process)
    assert ended.returncode == 0, ended.stderr
