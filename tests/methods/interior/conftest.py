import pytest

import distsum as ds
from distsum.driver import ladder


@pytest.fixture
def solve(monkeypatch):
    """By `interior` alone, with no second attempt if the audit rejects its answer."""
    monkeypatch.setattr(ladder, "next_attempt", lambda *_: None)
    return lambda problem, **options: ds.solve(problem, "interior", **{"starts": 1} | options)
