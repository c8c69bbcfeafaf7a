"""Checkpoints that the releases wrote in ring, random and sgpm resume along the unbroken path."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from inside import instance_of

import distsum as ds
from distsum.interface.options import Options
from distsum.methods.base import Plan
from distsum.methods.incremental import Ring
from distsum.methods.incremental.token import STORED_FIELDS, token_type
from distsum.methods.state import unnested
from distsum.runs import run_file

FIXTURES = Path(__file__).parents[2] / "fixtures"
PROBLEMS = {
    "format1/ring.h5": "format1/problem.h5",
    "format1/random.h5": "format1/problem.h5",
    "format1/sgpm.h5": "format1/problem.h5",
    "format2/production-ring.h5": "format2/production.json",
    "format2/production-random.h5": "format2/production.json",
    "format2/thin-ring.h5": "format2/thin.json",
    "format2/thin-sgpm.h5": "format2/thin.json",
    "format2/system-ring.h5": "format2/system.json",
}
CLOSE = {"rtol": 1e-9, "atol": 1e-12}  # another processor rounds differently


def method_state(path):
    with h5py.File(path) as file:
        _, _, state = run_file.read(file, Path(path))
    return unnested("method", state)


@pytest.mark.parametrize("watched", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_released_checkpoint_resumes_along_the_unbroken_trajectory(name, watched, tmp_path):
    before, problem = ds.open_run(FIXTURES / name), ds.load(FIXTURES / PROBLEMS[name])
    out, seen = shutil.copy(FIXTURES / name, tmp_path), []
    ds.solve(problem, out=out, resume=True, callback=seen.append if watched else None)
    ds.solve(problem, out=tmp_path / "unbroken.h5", **before.options)
    resumed, unbroken = ds.open_run(out), ds.open_run(tmp_path / "unbroken.h5")

    assert resumed.iterations == unbroken.iterations > before.iterations
    assert resumed.status == unbroken.status
    for field in ("x", "x_last", "fun", "start_values"):
        np.testing.assert_allclose(getattr(resumed, field), getattr(unbroken, field), **CLOSE)
    assert np.array_equal(resumed.trajectory.iteration, unbroken.trajectory.iteration)
    for column in ("fun", "best", "step"):
        np.testing.assert_allclose(resumed.trajectory[column], unbroken.trajectory[column], **CLOSE)
    if watched:  # starting afresh would give the same trajectory
        assert seen[0].iteration >= before.iterations > 0


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name.startswith("format2")])
def test_the_stored_keys_and_their_types_are_those_of_format_2(name, tmp_path):
    out = shutil.copy(FIXTURES / name, tmp_path)
    ds.solve(ds.load(FIXTURES / PROBLEMS[name]), out=out, resume=True, callback=lambda _: True)
    written, released = (
        {key: (array.dtype, array.ndim) for key, array in method_state(path).items()}
        for path in (out, FIXTURES / name)
    )
    assert written == released


def test_every_field_of_a_token_has_one_stored_key():
    assert sorted(STORED_FIELDS.values()) == sorted(token_type(3, 1).names)


def test_an_unfinished_pass_of_format_1_begins_again_on_ranged_rows():
    """Format 1 counted the two limits of a row apart, so its partial sum means something else."""
    row = ds.Affine(np.eye(2))
    problem = ds.feasible([row >= 1, row <= 2], x0=[0, 5])
    with np.errstate(all="ignore"):
        ring = Ring(instance_of(problem), Plan(Options(max_iter=0), False), warm_up=True)
        state = {key: array.copy() for key, array in ring.state().items() if key != "stop"}
        # The pass has added the first group, but not the second, whose excess is 3.
        state["surveying"][:], state["position"][:], state["total"][:] = 1, 2, 1.0
        ring.restore(state)
        ring.advance(np.inf)
    assert ring.outcome().fun == problem.value(ring.outcome().x) == 4
