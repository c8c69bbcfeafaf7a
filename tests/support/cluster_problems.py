"""Problems and comparisons for the tests of checkpoints, signals and failures."""

import os
import time
from pathlib import Path

import h5py
import numpy as np

import distsum as ds

MCDPE = "mcdpe:projects=6,factors=5,productions=11,seed=2,budget=6"
FOREVER = 10**12


def model(name):
    """A function of this file, as the command line names it."""
    return f"{__file__}:{name}"


def production():
    return ds.load(MCDPE)


def distances(shift=0.0, limit=-0.5):
    """The nearest point to 9 others, behind rows that bind."""
    points = np.random.default_rng(0).normal(size=(9, 3)) + shift
    rows = ds.Polyhedron(A_ub=[[1, 1, 1], [1, -1, 0.5]], b_ub=[limit, -0.2], lb=-4, ub=4)
    return ds.minimize(ds.Norm(np.tile(np.eye(3), (9, 1, 1)), -points), over=rows)


def linear_ratios():
    """Its proof takes about 50 nodes."""
    rng = np.random.default_rng(3)
    top, bottom = (ds.Affine(rng.uniform(0, 3, (10, 6)), 1) for _ in range(2))
    return ds.maximize(-top / bottom, over=ds.Polyhedron(np.ones((1, 6)), [3.0], lb=0))


def custom(m, visit):
    """Squared distances in Python. `visit(i)` is called first, and may return another value."""

    def value(i, x):
        other = visit(i)
        return ((x - i % 7) ** 2).sum() if other is None else other

    def gradient(i, x):
        return 2 * (x - i % 7)

    return ds.minimize(ds.Custom(m, 2, value, gradient, gradient), over=ds.Box(-9, 9), x0=[8, -8])


def rank():
    return int(os.environ.get("PMI_RANK") or os.environ.get("OMPI_COMM_WORLD_RANK") or 0)


def leave_pid():
    Path(f"new-{rank()}").write_text(str(os.getpid()))
    os.replace(f"new-{rank()}", f"pid-{rank()}")


def known_ranks():
    leave_pid()
    return production()


def slow():
    """One cycle would take an hour."""
    leave_pid()

    def visit(_):
        Path("busy").touch()
        time.sleep(0.02)

    return custom(180_000, visit)


def stuck_loading():
    leave_pid()
    Path("busy").touch()
    time.sleep(3600)


def stuck_solving():
    def visit(_):
        Path("busy").touch()
        time.sleep(3600)

    return custom(2, visit)


def iterations(path):
    """As any reader of a live run would find them; −1 before the file is there."""
    if not path.exists():
        return -1
    with h5py.File(path, "r", locking=False) as file:
        return int(file["result"].attrs["iterations"])


def assert_same_run(run, unbroken):
    for name in ("status", "message", "fun", "bound", "iterations"):
        assert getattr(run, name) == getattr(unbroken, name), name
    for name in ("x", "x_last", "start_values", "components"):
        assert getattr(run, name).tobytes() == getattr(unbroken, name).tobytes(), name
    assert run.trajectory.keys() == unbroken.trajectory.keys()
    for name in run.trajectory.keys() - {"seconds"}:
        np.testing.assert_array_equal(run.trajectory[name], unbroken.trajectory[name], name)
    assert (np.diff(run.trajectory.seconds) >= 0).all()


def solved(problem, out, **options):
    ds.solve(problem, out=out, **options)
    return ds.open_run(out)


def contents(folder):
    """Everything about a folder's files that would show a write."""
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}
