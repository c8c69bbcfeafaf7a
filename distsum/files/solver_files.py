"""What the readers of MPS and LP files share."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from distsum.core.errors import InputError, located
from distsum.core.types import Array, Matrix
from distsum.files.text import read_text
from distsum.inputs.labelled import Labelled
from distsum.inputs.names import Names
from distsum.process.memory import require
from distsum.sets.shapes import Polyhedron, from_ranges

_MOST_BYTES = 2_000_000_000
_BYTES_PER_CHARACTER = 6  # the text, its lines, and the names and entries in them
_NO_LIMIT = 1e20  # MPS has no infinity, so writers use a number from this size up


def model_text(path: Path) -> str:
    remedy = "give the rows as sparse .npz matrices"
    text = read_text(path, _MOST_BYTES, remedy, gzipped=path.suffix.lower() == ".gz")
    with located(str(path)):
        require(_BYTES_PER_CHARACTER * len(text), "reading it", remedy)
    return text


def limit(value: float) -> float:
    return value if abs(value) < _NO_LIMIT else math.copysign(math.inf, value)


def spread(values: dict[int, float], size: int, default: float) -> np.ndarray:
    spread = np.full(size, default)
    spread[list(values)] = list(values.values())
    return spread


def not_continuous(name: str, kind: str) -> InputError:
    return InputError(f"column {name[:40]!r} is {kind}; distsum solves continuous problems only")


def named_polyhedron(
    file: str,
    A: Matrix,
    rows: Sequence[str],
    columns: Iterable[str],
    sides: tuple[Array, Array],
    bounds: tuple[dict[int, float], dict[int, float]],
) -> Polyhedron:
    """`sides` and `bounds` are the lower and the upper ones. By default a variable is ≥ 0."""
    down = Names(f"the rows of {file}", len(rows), (tuple(rows),))
    across = Names.of(f"the columns of {file}", columns)
    lb = Labelled(spread(bounds[0], across.size, 0.0), (across,))
    ub = Labelled(spread(bounds[1], across.size, np.inf), (across,))
    return from_ranges(Labelled(A, (down, across)), *sides, lb, ub)
