"""Random CVXPY problems, against Clarabel and against grids. scripts/fuzz.py runs thousands."""

from collections import Counter

import pytest
from cvxpy_problems import JUDGES
from native_problems import FAULTS


@pytest.mark.parametrize(
    ("family", "count", "least_right"), [("dcp", 40, 35), ("levels", 100, 55), ("ratios", 40, 15)]
)
def test_no_claim_is_false(family, count, least_right):
    verdicts = {seed: JUDGES[family](seed) for seed in range(count)}
    assert not {seed: verdict for seed, verdict in verdicts.items() if verdict.kind in FAULTS}
    kinds = Counter(verdict.kind for verdict in verdicts.values())
    assert kinds["stalled"] <= 1 and kinds["right"] >= least_right, kinds
