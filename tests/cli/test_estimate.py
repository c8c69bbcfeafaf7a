"""What a running search says of its gap."""

import math

import numpy as np

from distsum.cli import progress
from distsum.cli.estimate import Estimate
from distsum.interface.result import STAGES, row_type


def after(seconds, gap_at):
    estimate = Estimate()
    for t in np.linspace(0.1, seconds, 200):
        estimate.note(t, 10.0, 10.0 - gap_at(t))
    return estimate.words(10.0)


def test_the_time_left_follows_the_gap():
    assert after(100, lambda t: 3 - math.sqrt(t) / 5) == "  gap 0.1  roughly 2 min left"
    assert after(100, lambda t: 3 - math.sqrt(t) / 50) == "  gap 0.28  roughly 6 hours left"
    assert after(100, lambda t: 3 - t * 1e-9) == "  gap 0.3  no end in sight"


def test_no_guess_without_a_falling_gap():
    assert after(100, lambda t: 3) == "  gap 0.3"
    assert after(100, lambda t: math.inf) == ""


def test_the_log_of_a_search_shows_both(capsys, monkeypatch):
    display, row = progress.Display(speaks=True), np.zeros(1, row_type(0))[0]
    row["stage"], row["best"] = STAGES.index("global"), 10
    for k, (seconds, bound) in enumerate([(1, 7), (4, 8)], start=1):
        monkeypatch.setattr(progress, "now", lambda k=k: 1e12 * k)
        row["seconds"], row["bound"] = seconds, bound
        display.show(row, 0)
    display.close()
    assert "bound 8  gap 0.2  roughly 10 s left" in capsys.readouterr().err
