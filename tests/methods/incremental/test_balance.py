"""Strings that are cut by work. Under mpirun this file is a script."""

import json
import logging
import sys

import numpy as np
import pytest
import scipy.sparse
from launch import mpirun
from strings_on_ranks import digest

import distsum as ds
from distsum.driver import job
from distsum.inputs.arrays import LazyRows
from distsum.interface.options import Options
from distsum.methods.incremental import Ring, balance, balanced_strings
from distsum.parallel.team import Team

N = 300


def rows(m, width, seed=0):
    """Return m smooth rows with `width` consecutive entries each."""
    columns = np.random.default_rng(seed).integers(N - width + 1, size=(m, 1)) + np.arange(width)
    values = np.tile(np.hanning(width + 2)[1:-1], m)
    stored = values, columns.ravel().astype(np.int32), np.arange(m + 1, dtype=np.int32) * width
    return scipy.sparse.csr_array(stored, shape=(m, N))


def system(tight=1500, slack=9000):
    """Return a thin band, followed by equally long rows that hold with much room to spare."""
    A = rows(tight, 100)
    seen = A @ np.random.default_rng(1).random(N)
    groups = [ds.Affine(A) >= seen - 0.01, ds.Affine(A) <= seen + 0.01]
    groups += [ds.Affine(rows(slack, 100, seed=2)) <= 1000] if slack else []
    return ds.feasible(groups, ds.Box(0, 1))


def edges_of(problem, strings=2, **options):
    with np.errstate(all="ignore"):
        edges = balanced_strings(problem, Options("ring", strings=strings, **options), Team())
    return None if edges is None else edges.tolist()


def test_the_strings_of_a_sum_get_equal_numbers_of_entries():
    long, short = rows(4000, 280), rows(12_000, 5)
    problem = ds.minimize([ds.Affine(long), ds.Affine(short)], ds.Box(0, 1))
    # A row costs its entries and 20 more: 300 or 25, and 1,500,000 in all.
    assert edges_of(problem) == [0, 2500, 16_000]
    assert edges_of(problem, 5) == [0, 1000, 2000, 3000, 4000, 16_000]


def test_tight_inequalities_are_divided_among_the_strings():
    """By count or by entries the cut is at 6,000, and the second string never takes a step."""
    _, cut, _ = edges_of(system())
    assert 1500 < cut < 3000


def test_inequalities_that_need_steps_count_for_more_than_those_that_just_hold():
    """The first group cannot hold in the box. The second always does, but is never screened."""
    impossible = ds.Affine(np.random.default_rng(0).normal(size=(2000, N))) <= -N
    unscreened = ds.Power(rows(8000, N).toarray(), 1, p=0.5) <= 100
    _, cut, _ = edges_of(ds.feasible([impossible, unscreened], ds.Box(0, 1)))
    assert cut < 3000


def test_strings_of_about_equal_work_keep_equal_lengths():
    assert edges_of(system(tight=6000, slack=0)) is None


@pytest.mark.parametrize(
    ("size", "options"), [(1, {"strings": 1}), (1, {"order": "shift"}), (10, {})]
)
def test_there_is_no_estimate_where_it_cannot_pay(size, options):
    assert edges_of(system(1500 // size, 9000 // size), **options) is None


def test_only_a_sample_is_read_and_a_fault_in_it_is_reported_with_its_own_row(monkeypatch):
    monkeypatch.setattr(balance, "_FEWEST_READ_IN_RUNS", 1_000_000)
    A, read = rows(12_000, 100).toarray(), []

    def reader(first, end):
        read.append(end - first)
        return A[first:end]

    problem = ds.feasible(ds.Affine(LazyRows(A.shape, reader)) <= 1)
    read.clear()
    edges_of(problem)
    assert 0 < sum(read) < len(A) / 7
    A[6000:, 3] = np.nan
    with pytest.raises(ds.InputError, match=r"\[6000, 3\]"):
        ds.solve(problem, "ring", strings=2)


def test_the_trial_stays_out_of_the_log(caplog):
    with caplog.at_level(logging.DEBUG, "distsum"):
        edges_of(system())
    lines = [record.getMessage() for record in caplog.records if record.levelno < logging.WARNING]
    assert [line.partition(";")[0] for line in lines] == ["strings: cut by work"]


def test_a_run_that_was_cut_by_count_keeps_its_strings(monkeypatch, tmp_path):
    problem, out = system(), tmp_path / "run.h5"
    with monkeypatch.context() as patch:
        patch.setattr(job, "balanced_strings", lambda *_: None)
        by_count = digest(ds.solve(problem, "ring", strings=2, max_iter=9))
        ds.solve(problem, "ring", strings=2, max_iter=4, out=out)
    assert digest(ds.solve(problem, max_iter=9, out=out, resume=True)) == by_count
    assert digest(ds.solve(problem, "ring", strings=2, max_iter=9)) != by_count


@pytest.mark.mpi
def test_the_blocks_follow_the_strings_and_the_bits_ignore_the_ranks(tmp_path):
    def on_ranks(ranks, limit):
        done = mpirun(ranks, __file__, limit, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    on_ranks(3, 4)
    bits, blocks, strings = on_ranks(2, 9)
    assert blocks == strings == edges_of(system())
    assert bits == digest(ds.solve(system(), "ring", strings=2, max_iter=9))


if __name__ == "__main__":
    from mpi4py import MPI

    rings, advance = [], Ring.advance
    Ring.advance = lambda ring, until: rings.append(ring) or advance(ring, until)
    result = ds.solve(
        system(), "ring", strings=2, max_iter=int(sys.argv[1]), out="run.h5", resume=True
    )
    if MPI.COMM_WORLD.rank == 0:
        blocks = rings[0]._presolved.layout.block_edges
        print(json.dumps([digest(result), blocks.tolist(), rings[0]._edges.tolist()]))
