"""Parts of a cycle that run at once, and the cuts that join them."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import strings_on_ranks
from inside import instance_of, iterates
from launch import mpirun
from strings_on_ranks import beams

import distsum as ds
from distsum.interface.options import Options
from distsum.methods.base import Plan
from distsum.methods.incremental import Ring


def test_strings_of_a_sum_end_at_their_mean():
    rng = np.random.default_rng(0)
    centres, x, path = rng.normal(size=(6, 3)), np.ones(3), []
    for k in range(11):
        path.append(x)
        ends = []
        for string in np.split(centres, 3):
            z = x
            for centre in string:
                z = np.clip(
                    z - 0.5 / (1 + 0.1 * k) * (z - centre) / np.linalg.norm(z - centre), 0, 2
                )
            ends.append(z)
        x = np.mean(ends, axis=0)

    problem = ds.minimize(ds.Norm([np.eye(3)] * 6, -centres), ds.Box(0, 2), x0=path[0])
    found = iterates(problem, "ring", 10, step=ds.Diminishing(0.5), strings=3)
    np.testing.assert_allclose(found, path, atol=1e-12)


@pytest.mark.parametrize("order", ["cyclic", "shift", "reshuffle"])
@pytest.mark.parametrize("strings", [2, 5, 11])
def test_the_strings_visit_each_component_once(order, strings):
    visits = []
    term = ds.Custom(11, 1, lambda i, x: x[0], lambda i, x: visits.append(i) or [1.0])
    ds.solve(ds.minimize(term), "ring", order=order, strings=strings, step="constant:1", max_iter=9)
    assert (np.sort(np.reshape(visits, (9, 11))) == np.arange(11)).all()


@pytest.mark.parametrize(
    "over", [ds.Box(-1, 1), ds.Polyhedron(np.ones(8), 0, lb=-1), ds.Ball(0, 1)]
)
@pytest.mark.parametrize("sparse", [True, False])
def test_joining_by_cuts_never_moves_away_from_a_solution(over, sparse):
    rng = np.random.default_rng(1)
    A, b = rng.normal(size=(80, 8)) * (rng.random((80, 8)) < 0.5), rng.normal(size=(40, 2))
    A = scipy.sparse.csr_array(A) if sparse else A
    groups = [ds.Norm(A, b) <= np.linalg.norm(b, axis=1) + 1e-7, ds.Affine(A) <= 1e-7]
    seen, problem = [], ds.feasible(groups, over, x0=-rng.random(8))
    result = ds.solve(problem, "ring", strings=3, callback=seen.append)
    away = np.linalg.norm([progress.x for progress in seen], axis=1)  # 0 is a solution
    assert result.status == "feasible"
    assert len(away) > 5
    assert (np.diff(away) <= 1e-12).all()


def test_cuts_finish_a_thin_system_that_plain_sweeps_do_not():
    problem = beams(0.01)
    joined = ds.solve(problem, "ring", strings=2)
    assert joined.status == "feasible"
    assert ds.solve(problem, "ring", max_iter=4 * joined.iterations).fun > 1


@pytest.mark.parametrize("watched", [False, True])
def test_strings_can_be_saved_in_the_middle_of_a_lap(watched):
    def new_ring():
        options = Options("ring", strings=3, max_iter=4)
        return Ring(instance_of(beams(0.01, m=6000)), Plan(options, watched))

    with np.errstate(all="ignore"):
        unbroken, broken, slices = new_ring(), new_ring(), 0
        while not unbroken.done:
            unbroken.advance(np.inf)
        while not broken.done:
            broken.advance(0.0)  # a deadline that has passed
            state, broken, slices = broken.state(), new_ring(), slices + 1
            broken.restore(state)
    assert slices > 2 * 4
    assert np.array_equal(broken.outcome().x_last, unbroken.outcome().x_last)
    assert broken.outcome().fun == unbroken.outcome().fun


def test_each_start_has_its_own_strings():
    problem = ds.load("mcdpe:projects=8,factors=6,productions=9,budget=9")
    one, three = (ds.solve(problem, "ring", strings=2, starts=k, max_iter=20) for k in (1, 3))
    assert one.start_values[0] == three.start_values[0]
    assert len(set(three.start_values)) == 3


def test_contradictory_cuts_do_not_throw_x_away():
    problem = ds.feasible(ds.Affine([[1.0, 1], [-1, -1]], 1) <= 0, x0=[3, 0])
    result = ds.solve(problem, "ring", strings=2)
    assert result.status == "stalled"
    assert np.abs(result.x_last).max() < 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "random", "strings": 2}, "strings applies to the ring"),
        ({"strings": 0}, "strings must be a whole number ≥ 1"),
        ({"method": "ring", "strings": 3}, "at most 2, the number of components"),
    ],
)
def test_strings_that_make_no_sense_are_refused(options, message):
    with pytest.raises(ds.InputError, match=message):
        ds.solve(ds.feasible(ds.Affine(np.eye(2)) <= 1), **options)


@pytest.mark.mpi
def test_the_bits_depend_on_the_strings_alone_and_survive_resumes_on_other_ranks(tmp_path):
    def on_ranks(ranks, *arguments):
        done = mpirun(
            ranks, Path(__file__).with_name("strings_on_ranks.py"), *arguments, cwd=tmp_path
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    on_ranks(3, "begin")
    resumed, unbroken = on_ranks(2, "finish"), strings_on_ranks.unbroken()
    assert resumed == unbroken
    assert len(set(unbroken.values())) == len(unbroken)
