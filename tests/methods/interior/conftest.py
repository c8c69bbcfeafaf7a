import pytest

import distsum as ds
from distsum.driver import policy


@pytest.fixture
def solve(monkeypatch):
    """By `interior` alone, with no second attempt if the audit rejects its answer."""
    monkeypatch.setattr(policy, "after_audit", lambda *_: policy.Action.FINISH)
    return lambda problem, **options: ds.solve(problem, "interior", **{"starts": 1} | options)
