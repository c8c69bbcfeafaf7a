"""The study's quick mode, with and without MPI."""

from pathlib import Path

import h5py
import numpy as np
import pytest
from launch import mpirun

import distsum as ds

SCRIPT = Path(__file__).parents[2] / "scripts" / "paper_study.py"
WITHOUT_MPI = f"""
import runpy, sys
sys.modules["mpi4py"] = None
sys.path.insert(0, {str(SCRIPT.parent)!r})
runpy.run_path({str(SCRIPT)!r}, run_name="__main__")
"""


@pytest.fixture(scope="module")
def alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    done = mpirun(None, "-c", WITHOUT_MPI, "--quick", "--out", folder)
    assert done.returncode == 0, done.stderr
    return folder, done.stdout


def test_results_are_those_of_direct_solves(alone):
    problem = ds.load("mcdpe:projects=50,factors=50,productions=100,seed=1")
    with h5py.File(alone[0] / "results.h5") as file:
        cycles, fun = int(file.attrs["cycles"]), file["table/fun"][()]
        for j, (method, steps) in enumerate([("sgpm", 100), ("ring", 1), ("random", 100)]):
            direct = ds.solve(problem, method, step="diminishing:3", tol=0, max_iter=cycles * steps)
            assert fun[1, 1, j] == pytest.approx(direct.fun, rel=1e-12)
        assert (fun <= file["table/bound"][()][..., None]).all()
        assert f"{fun[:, 1, 1].mean():#.5g}" in alone[1]
        curves = file["convergence/curve"][()]
        assert (np.nanmax(curves, axis=-1) <= file["convergence/best"][()]).all()
        assert np.ptp(curves[..., 0], axis=(1, 2)).max() < 1e-12, "one start for all methods"
        seeds = file["stability/curve"][()]
        assert np.ptp(seeds[..., 0]) == 0 and len(set(seeds[:, 0, -1])) == len(seeds)


@pytest.mark.mpi
def test_ranks_change_only_the_times(alone, tmp_path):
    done = mpirun(2, SCRIPT, "--quick", "--out", tmp_path)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Against the paper's table") == 1
    with h5py.File(alone[0] / "results.h5") as one, h5py.File(tmp_path / "results.h5") as two:
        assert (one.attrs["ranks"], two.attrs["ranks"]) == (1, 2)
        for name in (f"{group}/{key}" for group in one for key in one[group] if key != "cpu"):
            np.testing.assert_array_equal(one[name][()], two[name][()], name)


def test_results_are_kept_and_can_be_redrawn(alone):
    folder, printed = alone
    before, figures = (folder / "results.h5").read_bytes(), sorted(folder.glob("*.png"))
    assert len(figures) == 4
    figures[0].unlink()
    refused = mpirun(None, SCRIPT, "--quick", "--out", folder)
    assert refused.returncode == 2 and "exists already" in refused.stderr
    assert mpirun(None, SCRIPT, "--redraw", "--out", folder).stdout == printed
    assert figures[0].read_bytes().startswith(b"\x89PNG")
    assert (folder / "results.h5").read_bytes() == before
