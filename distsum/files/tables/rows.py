"""Splitting a table's text into rows of cells."""

import csv
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from distsum.core.errors import InputError
from distsum.files.tables.cells import NUMBER, SPREADSHEET_ERROR, is_number, tidy

_SEP_LINE = re.compile(r'"?sep=([^\w"])"?[,;\t ]*', re.IGNORECASE)
_SAMPLE_LINES = 60


class Row(NamedTuple):
    line: int  # where the row starts, counted from 1 as in an editor
    cells: list[str]
    quoted: bool = False  # whether the first cell is


@dataclass(frozen=True)
class Sheet:
    rows: list[Row]  # neither blank nor comments
    comments: list[Row]
    delimiter: str
    declared: bool  # by a sep= line


def split_rows(text: str, suffix: str) -> Sheet:
    """Find the delimiter and split by it. `suffix` settles what the text leaves open."""
    lines = text.split("\n")
    if declared := _SEP_LINE.fullmatch(lines[0]):
        lines[0] = ""
    comments = {at: line for at, line in enumerate(lines) if "#" in line and _is_comment(line)}
    for at in comments:
        lines[at] = ""
    delimiter = declared[1] if declared else _find_delimiter(lines, suffix)

    rows = []
    reader = csv.reader(
        (_unpadded(line, delimiter) + "\n" for line in lines),
        delimiter=delimiter,
        skipinitialspace=True,
        # Otherwise a stray quote would silently swallow the rows below it.
        strict=True,
    )
    start = 0
    try:
        for cells in reader:
            # A lone "" is how CSV writers tell an empty cell from a blank line.
            if any(map(tidy, cells)) or lines[start] == '""':
                rows.append(Row(start + 1, cells, lines[start].startswith('"')))
            start = reader.line_num
    except csv.Error as error:
        cause = "a cell is too long" if "limit" in str(error) else "a quotation mark is misplaced"
        raise InputError(f"row {start + 1}: {cause}, or a quotation is never closed") from None
    notes = [Row(at + 1, _split(line.lstrip("# \t"), delimiter)) for at, line in comments.items()]
    return Sheet(rows, notes, delimiter, declared is not None)


def _is_comment(line: str) -> bool:
    line = line.lstrip()
    if not line.startswith("#") or SPREADSHEET_ERROR.match(line):
        return False
    if line.startswith("# "):
        return True
    # "#,cost" is a header and "#7,1.5" a labelled row.
    first, *others = (tidy(cell).strip('"') for cell in re.split("[,;\t|]", line))
    if first == "#" and any(others):
        return False
    return not (first[1:2].isdigit() or any(map(is_number, others)))


def _unpadded(line: str, delimiter: str) -> str:
    if delimiter == " ":
        return line.replace("\t", " ").strip(" ")
    if '" ' in line:
        return re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', line)
    return line


def _split(line: str, delimiter: str) -> list[str]:
    with suppress(csv.Error):
        reader = csv.reader(
            [_unpadded(line, delimiter)], delimiter=delimiter, skipinitialspace=True
        )
        return [tidy(cell) for cell in next(reader)]
    return []


def _find_delimiter(lines: list[str], suffix: str) -> str:
    # csv.Sniffer takes the commas of 1,5;2,5 for delimiters. Here a delimiter must set numbers
    # free, and the comma is tried after those that are never part of a number.
    sample = [(at + 1, line) for at, line in enumerate(lines) if line.strip()][-_SAMPLE_LINES:]

    def frees_numbers(line: str, delimiter: str) -> bool:
        cells = _split(line, delimiter)
        if len(cells) < 2 or (delimiter == "\t" and cells[0].endswith((",", ";"))):
            return False
        return sum(map(is_number, cells)) >= (2 if delimiter == " " and suffix != ".txt" else 1)

    scores = {
        delimiter: sum(frees_numbers(line, delimiter) for _, line in sample)
        for delimiter in "\t;|, "
    }
    whole = [(at, tidy(line)) for at, line in sample if is_number(tidy(line))]
    best = max(len(whole), *scores.values())
    found = next((delimiter for delimiter, score in scores.items() if 2 * score > best), None)
    default = "\t" if suffix == ".tsv" else ","
    if found is None:
        return default
    if found == "," and suffix == ".tsv" and len(whole) >= scores[","]:
        return default
    if found == " " and len(whole) >= scores[" "] and suffix != ".txt":
        if len(whole) > scores[" "]:
            return default
        at, line = whole[0]
        if NUMBER["."].fullmatch(line):
            raise InputError(
                f"row {at}, column 1: {line!r} may be one number or several; "
                "remove the spaces, or put commas between the columns"
            )
    return found
