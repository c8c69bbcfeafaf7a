"""The trajectory, the solution and the whole answer as CSV, for spreadsheets and for programs."""

import codecs
import re
from collections.abc import Iterable
from typing import BinaryIO

import numpy as np

from distsum.analysis import answer
from distsum.analysis.entries import Entry
from distsum.analysis.summary import printable
from distsum.core.types import Array

_COLUMNS = ("iteration", "fun", "best", "bound", "step", "seconds", "stage", "start")
_ANSWER = ("kind", "name", "value", "relation", "limit", "slack", "shadow_price")
_RELATIONS = {"": "", "<=": "at most", ">=": "at least", "=": "equal to"}  # = would be a formula
_CELLS_AT_ONCE = 200_000
# Where a formula could begin. Spreadsheets set to a decimal comma start a cell at each semicolon.
_FORMULA = re.compile(r"""(^|;)(?=[\s"]*[=+\-@＝＋－＠])""")


def write_trajectory(entries: list[Entry], file: BinaryIO) -> None:
    iterates = [_iterate_columns(entry) for entry in entries]
    names = list(dict.fromkeys(name for columns in iterates for name in columns))
    labels = _labels(entries)
    _begin(file, [*["run"] * (len(entries) > 1), *_COLUMNS, *names], labels)
    for entry, label, own in zip(entries, labels, iterates, strict=True):
        rows = entry.run.trajectory
        count = len(rows.iteration)
        columns = [rows[name] for name in _COLUMNS]
        columns += [own.get(name, np.broadcast_to(np.nan, count)) for name in names]
        stride = max(1, _CELLS_AT_ONCE // len(columns))
        for first in range(0, count, stride):
            _write(file, label, [_cells(column[first : first + stride]) for column in columns])


def write_solution(entries: list[Entry], file: BinaryIO) -> None:
    labels = _labels(entries)
    names = [_variable_names(entry) for entry in entries]
    header = [*["run"] * (len(entries) > 1), "variable", "value"]
    _begin(file, header, [*labels, *map("".join, names)])
    for entry, label, own in zip(entries, labels, names, strict=True):
        if entry.run.x is not None:
            _write(file, label, [own, _cells(entry.run.x)])


def write_answer(entries: list[Entry], file: BinaryIO) -> None:
    labels, tables = _labels(entries), []
    for run in (entry.run for entry in entries):
        lines = [answer.Line("objective", run.status, run.fun), *answer.variables(run)]
        lines += [*answer.components(run), *answer.constraints(run, None, idle=True)[0]]
        kinds, names, values, relations, *numbers, _ = zip(*lines, strict=True)
        cells = [_cells(np.array(column, float) + 0.0) for column in (values, *numbers)]
        words = [_RELATIONS[relation] for relation in relations]
        tables.append([list(kinds), list(map(_text, names)), cells[0], words, *cells[1:]])
    header = [*["run"] * (len(entries) > 1), *_ANSWER]
    _begin(file, header, [*labels, *("".join(table[1]) for table in tables)])
    for label, table in zip(labels, tables, strict=True):
        _write(file, label, table)


def _variable_names(entry: Entry) -> list[str]:
    n = 0 if entry.run.x is None else len(entry.run.x)
    return [_text(answer.variable_name(entry.run, j)) for j in range(n)]


def _iterate_columns(entry: Entry) -> dict[str, Array]:
    """Headed x[name], so that a variable called `step` does not clash with the column."""
    if (x := entry.run.trajectory.get("x")) is None:
        return {}
    names = entry.run.names or range(x.shape[1])
    return {f"x[{name}]": column for name, column in zip(names, x.T, strict=True)}


def _labels(entries: list[Entry]) -> list[str]:
    """What each run's lines start with."""
    return [f"{_text(entry.label)}," if len(entries) > 1 else "" for entry in entries]


def _begin(file: BinaryIO, header: list[str], later_text: Iterable[str]) -> None:
    line = ",".join(map(_text, header))
    # Excel needs the mark to read UTF-8, but it trips some programs: so only where it matters.
    if not all(text.isascii() for text in (line, *later_text)):
        file.write(codecs.BOM_UTF8)
    file.write(f"{line}\r\n".encode())


def _write(file: BinaryIO, label: str, columns: list[list[str]]) -> None:
    lines = (f"{label}{','.join(row)}\r\n" for row in zip(*columns, strict=True))
    file.write("".join(lines).encode())


def _cells(column: Array) -> list[str]:
    """The shortest digits that read back exactly. A spreadsheet would take -inf for a formula."""
    cells = list(map(str, column.tolist()))
    if column.dtype.kind == "f":
        for row in np.flatnonzero(~np.isfinite(column)).tolist():
            cells[row] = ""
    return cells


def _text(text: str) -> str:
    text = _FORMULA.sub(r"\1'", text if text.isprintable() else printable(text))
    return '"' + text.replace('"', '""') + '"' if re.search('[,;"]', text) else text
