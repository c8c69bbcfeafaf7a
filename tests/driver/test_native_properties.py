"""Random native problems, against grids. scripts/fuzz.py runs thousands."""

from collections import Counter

import pytest
from native_problems import FAULTS, JUDGES


@pytest.mark.parametrize(
    ("family", "count", "least_right"),
    [("native-levels", 60, 30), ("shares", 10, 6), ("objectives", 20, 8)],
)
def test_no_claim_is_false(family, count, least_right):
    verdicts = {seed: JUDGES[family](seed) for seed in range(count)}
    assert not {seed: verdict for seed, verdict in verdicts.items() if verdict.kind in FAULTS}
    kinds = Counter(verdict.kind for verdict in verdicts.values())
    assert kinds["stalled"] <= 1 and kinds["right"] >= least_right, kinds
