"""Leaves and blocks that are cut for equal work."""

import numpy as np
import pytest

from distsum.parallel.layout import Layout
from distsum.parallel.team import Team


@pytest.mark.parametrize(
    "shares", [[0, 130, 1000], [0, 700, 750, 1000], [0, 50, 90, 400, 900, 1000]]
)
def test_each_share_is_one_block_on_as_many_ranks(shares):
    layout = Layout(Team(), 1000, 64, np.array(shares))
    assert layout.block_edges_for(len(shares) - 1).tolist() == shares


@pytest.mark.parametrize("shares", [[0, 0, 100], [0, 3, 100], [0, 99, 100], [0, 50, 50, 100, 100]])
def test_no_leaf_is_empty_however_small_a_share(shares):
    edges = Layout(Team(), 100, 64, np.array(shares)).edges
    assert (edges[0], edges[-1], len(edges)) == (0, 100, 65)
    assert (np.diff(edges) > 0).all()


def test_more_shares_than_leaves_are_ignored():
    assert Layout(Team(), 90, 2, np.array([0, 1, 2, 90])).edges.tolist() == [0, 45, 90]
