"""Real ranks: the same bits on any number of them, and the law of `random`."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
from launch import mpirun

pytestmark = pytest.mark.mpi
SCRIPT = Path(__file__).with_name("on_ranks.py")


def on_ranks(ranks, job, folder):
    done = mpirun(ranks, SCRIPT, job, cwd=folder, timeout=400)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_every_method_gives_the_same_bits_on_1_2_3_and_8_ranks(tmp_path):
    alone = on_ranks(1, "digests", tmp_path)
    assert len(set(alone.values())) == len(alone) > 15
    for ranks in (2, 3, 8):
        assert on_ranks(ranks, "digests", tmp_path) == alone


def test_random_is_uniform_over_the_active_components_of_unequal_blocks(tmp_path):
    for active, counts in on_ranks(3, "draws", tmp_path):
        assert np.flatnonzero(counts).tolist() == active
        assert scipy.stats.chisquare(np.array(counts)[active]).pvalue > 0.001


def test_each_rank_reads_only_its_rows_and_subgroups_solve_apart(tmp_path):
    report = on_ranks(3, "blocks", tmp_path)
    assert report["rows read"] == [[[0, 1000]], [[1000, 2000]], [[2000, 3000]]]
    assert report["subgroups"] == [[2, 1.0], [1, 2.0], [2, 1.0]]
