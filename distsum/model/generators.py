"""Random problems, named by a string such as `mcdpe:projects=50,factors=50,productions=100`."""

import math
from collections.abc import Callable

import numpy as np

from distsum.core.errors import InputError, located, unknown
from distsum.core.types import Array
from distsum.inputs.arrays import LazyRows
from distsum.model.problem import Problem
from distsum.model.senses import maximize
from distsum.model.terms import Affine, CobbDouglas
from distsum.process.memory import require
from distsum.sets.shapes import Polyhedron

DEMONSTRATION = "mcdpe:projects=50,factors=50,productions=100,seed=0,budget=60"
_DEFAULTS = {"projects": 50, "factors": 50, "productions": 100, "seed": 0, "budget": math.inf}


def is_generator(spec: str) -> bool:
    return spec.partition(":")[0].strip().lower() == "mcdpe"


def generate(spec: str) -> Problem:
    settings = dict(_DEFAULTS)
    with located(spec):
        for item in filter(str.strip, spec.partition(":")[2].split(",")):
            key, _, text = (word.strip() for word in item.partition("="))
            if key not in settings:
                raise unknown("key", key, settings)
            settings[key] = _setting(key, text)
        s, n, m, seed = (int(settings[key]) for key in list(_DEFAULTS)[:4])
        problem = _mcdpe(s, n, m, seed, settings["budget"])
    problem._source = spec
    return problem


def _setting(key: str, text: str) -> float:
    try:
        number = int(text) if text.isdecimal() else float(text)
    except ValueError:
        number = math.nan
    least = 0 if key in ("projects", "seed", "budget") else 1
    if key == "budget" and number >= least:
        return number
    if not (least <= number < 2**63 and number == int(number)):
        kind = "number" if key == "budget" else "whole number"
        raise InputError(f"{key} must be a {kind} ≥ {least}, not {text!r}")
    return number


def _mcdpe(s: int, n: int, m: int, seed: int, budget: float) -> Problem:
    """Hu, Yu and Yang's Cobb-Douglas efficiency problem, with an optional budget Σx ≤ budget."""

    def uniform(stream: int, *row: int) -> Callable[[int, int], Array]:
        def read(first: int, end: int) -> Array:
            # One draw a number, so any rank can skip straight to its own rows.
            bits = np.random.PCG64([seed, stream]).advance(first * math.prod(row))
            return np.random.Generator(bits).random((end - first, *row))

        return read

    def exponents(first: int, end: int) -> Array:
        draws = uniform(1, n)(first, end)
        draws /= draws.sum(axis=1, keepdims=True)
        return draws

    remedy = "every rank holds all the constraints, so use fewer projects or factors"
    require(8.0 * (s + 25) * n, f"a constraint matrix of {s:,} × {n:,}", remedy)
    rows = s + (budget < math.inf)
    A, b = uniform(4, n)(0, rows), uniform(5)(0, rows) * (-n / 2)
    np.negative(A, out=A)
    A[s:], b[s:] = 1.0, budget
    scale = LazyRows((m,), lambda first, end: 10 * uniform(0)(first, end))
    profit = CobbDouglas(scale, LazyRows((m, n), exponents))
    cost = Affine(LazyRows((m, n), uniform(2, n)), LazyRows((m,), uniform(3)))
    return maximize(profit / cost, over=Polyhedron(A, b, lb=0))
