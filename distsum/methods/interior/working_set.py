"""The components of a tall minimax that interior works with. All of it is collective.

At most n + 1 decide the optimum, and a level that some of them put out of reach is so for all. The
others stay on their ranks, where they are only evaluated.
"""

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior.gauge import Gauge
from distsum.prepare.presolved import PresolvedProblem

_TALL = 10  # components for each variable, from which a working set saves time,
_MANY = 2000  # if there are this many
_BATCH = (3, 100)  # the least number that are taken in at once: for each variable, and in all


def first_chosen(presolved: PresolvedProblem) -> Array:
    """Evenly spaced numbers of components; none if all are to be used."""
    m = presolved.m
    if m < max(_TALL * (presolved.n + 1), _MANY):
        return np.empty(0, np.intp)
    spaced = np.arange(count := _batch(presolved)) * (m - 1) // (count - 1)
    return np.union1d(spaced, presolved.problem._offsets[:-1])


def enlarged(presolved: PresolvedProblem, gauge: Gauge, chosen: Array, x: Array) -> Array:
    """With some of the components that are above all the chosen ones at x: the largest, which are
    often all alike, and as many more from all over."""
    team, first, values = presolved.team, presolved.layout.first, gauge.components(x)
    own = chosen[(chosen >= first) & (chosen < presolved.layout.end)] - first
    largest = max(team.allgather(float(values[own].max(initial=-np.inf))))
    values[own] = -np.inf
    above = np.flatnonzero((values > largest) | (values == np.inf))
    count = max(_batch(presolved), len(chosen) // 2) // 2
    worst = above[np.argsort(-values[above], kind="stable")[:count]]
    found = team.allgather((len(above), values[worst], first + worst))
    counts, sizes, numbers = zip(*found, strict=True)
    worst = np.concatenate(numbers)[np.argsort(-np.concatenate(sizes), kind="stable")[:count]]
    spaced = np.arange(count) * sum(counts) // count - sum(counts[: team.rank])
    spaced = first + above[spaced[(spaced >= 0) & (spaced < len(above))]]
    return np.union1d(chosen, np.concatenate([worst, *team.allgather(spaced)]))


def _batch(presolved: PresolvedProblem) -> int:
    return max(_BATCH[0] * (presolved.n + 1), _BATCH[1])
