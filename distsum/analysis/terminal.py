"""The report as plain text."""

from distsum.analysis.entries import Entry, same_problem
from distsum.analysis.facts import DIFFERENT_PROBLEMS, comparison, details
from distsum.analysis.summary import printable, summary

_MOST_LISTED = 8
_TEXT_COLUMNS = 3


def text(entries: list[Entry]) -> str:
    blocks = [_one(entry) for entry in entries]
    if len(entries) > 1:
        blocks.append(_table(comparison(entries)))
    if not same_problem(entries):
        blocks[-1] += f"\n\n{DIFFERENT_PROBLEMS}"
    return f"\n\n{'-' * 96}\n".join(blocks)


def _one(entry: Entry) -> str:
    run = entry.run
    before = [("problem", run.problem)] if run.problem else []
    return summary(run, [*before, ("method", entry.method)], details(run, _MOST_LISTED))


def _table(rows: list[list[str]]) -> str:
    columns = []
    for k, column in enumerate(zip(*rows, strict=True)):
        cells = [printable(cell) for cell in column]
        pad, width = str.ljust if k < _TEXT_COLUMNS else str.rjust, max(map(len, cells))
        columns.append([pad(cell, width) for cell in cells])
    return "\n".join("  ".join(row) for row in zip(*columns, strict=True))
