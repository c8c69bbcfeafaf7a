"""The time of an iteration as compute, latency and bandwidth, and its fit to measurements.

The time is linear in the constants: it is their product with `counts`, the work and the messages
on an iteration's critical path.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

CONSTANTS = (
    "ring, a component",
    "ring, an entry",
    "strings, a join",
    "strings, a variable of each",
    "random, a component",
    "random, an entry",
    "gradient, an entry",
    "gradient, a component",
    "gradient, a variable on every rank",
    "gradient, fixed",
    "a message",
    "a byte",
)
_AGREEMENTS = 4  # collective calls in a cycle of strings


@dataclass(frozen=True)
class Case:
    """An iteration is a cycle of every start for ring, and one step for random."""

    method: str
    m: int
    n: int
    ranks: int
    starts: int = 1
    strings: int = 1


def counts(case: Case) -> dict[str, float]:
    m, n, method = case.m, case.n, case.method
    ranks = min(case.ranks, m)  # any more own nothing
    size = 24.0 * n  # a token holds x, z and the best point
    joins = {}
    if case.strings > 1:
        # Each string's z goes to the coordinator, and all of them from there down a binary tree.
        count, levels = case.strings, math.ceil(math.log2(ranks))
        components = m / min(count, ranks)
        messages = (max(count, ranks) - 1 + _AGREEMENTS * levels) * (ranks > 1)
        size = 8.0 * n * (max(count, ranks) - 1 + count * levels) / max(messages, 1)
        joins = {"strings, a join": 1.0, "strings, a variable of each": count * n}
    elif method == "ring":
        # A start is at one rank at a time, so at most this many laps go on side by side.
        laps = case.starts / min(case.starts, ranks)
        components, messages = laps * m, laps * ranks * (ranks > 1)
    elif method == "random":
        # The next component lies elsewhere by chance, and f takes a lap every m steps.
        components, messages = 1.0, 1 - 1 / ranks + ranks * (ranks > 1) / m
    else:
        # The gradient and the metric go up a binary tree, and come down again.
        components, messages, size = math.ceil(m / ranks), 2 * math.ceil(math.log2(ranks)), 16.0 * n
    found = {f"{method}, a component": components, f"{method}, an entry": components * n}
    if method == "gradient":
        found |= {"gradient, a variable on every rank": n, "gradient, fixed": 1.0}
    return found | joins | {"a message": messages, "a byte": messages * size}


def predict(constants: Mapping[str, float], case: Case) -> float:
    return sum(constants[name] * count for name, count in counts(case).items())


def fit(cases: Sequence[Case], seconds: Sequence[float]) -> dict[str, float]:
    """Least squares in the relative errors, since times span many orders; no constant negative."""
    matrix = np.array([[counts(case).get(name, 0.0) for name in CONSTANTS] for case in cases])
    matrix /= np.array(seconds)[:, None]
    sizes = np.linalg.norm(matrix, axis=0)
    sizes[sizes == 0] = 1.0
    solution = nnls(matrix / sizes, np.ones(len(cases)))[0] / sizes
    return dict(zip(CONSTANTS, solution.tolist(), strict=True))
