"""CSV files and sheets as people save them. What is doubtful is refused, never guessed."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from distsum.core.errors import InputError, located, unknown
from distsum.files.tables.cells import is_number, tidy
from distsum.files.tables.columns import Column, Table, parse_table, to_table
from distsum.files.tables.formulas import NO_VALUE
from distsum.files.tables.layout import find_layout
from distsum.files.tables.workbook import read_sheet
from distsum.files.text import CODE_PAGES, describe_size, opened, read_text_and_encoding
from distsum.inputs.labelled import Labelled
from distsum.inputs.names import Names, key, warn

MAX_BYTES = 100 * 10**6
_NO_VALUE = (
    f"{NO_VALUE!r} is a missing value; every cell needs a number",
    "the formula has no saved value; open the workbook in a spreadsheet program, and save it",
)
_REMEDY = "save the array as .npy, or the problem as HDF5"

# The last table read. The key is its content, since an edit can leave size and time unchanged.
_last: dict[tuple[bytes, Any], tuple[str, Table]] = {}


def read_table(path: Path, columns: list[str] | None = None) -> Labelled:
    """The listed columns, or else all but the labels, as a new 2-D float64 array.

    Listed columns are in the order that the user chose, so they come without their names.
    """
    text, encoding = read_text_and_encoding(path, MAX_BYTES, _REMEDY)
    suffix, named = path.suffix.lower(), columns is not None
    with located(str(path)):
        _, table = _parsed(
            text.encode(), (suffix, named), lambda: ("", parse_table(text, suffix, named))
        )
        return _labelled(table, columns, path.name, encoding)


def read_workbook(path: Path, columns: list[str] | None, sheet: str | None) -> Labelled:
    """One sheet, by the rules of `read_table`."""

    def parse() -> tuple[str, Table]:
        name, cells = read_sheet(data, sheet)
        with located(f"sheet {name[:40]!r}"):
            table = to_table(find_layout(cells, columns is not None))
        told = [replace(c, fault=c.fault.replace(*_NO_VALUE)) for c in table.columns]
        return name, replace(table, columns=told)

    with opened(path) as (file, size):
        if size > MAX_BYTES:
            raise InputError(f"the file is over the limit of {describe_size(MAX_BYTES)}; {_REMEDY}")
        data = file.read(size)
        name, table = _parsed(data, (sheet, columns is not None), parse)
        with located(f"sheet {name[:40]!r}"):
            return _labelled(table, columns, f"{path.name} (sheet {name[:40]!r})", "utf-8")


def _parsed(data: bytes, how: Any, parse: Callable[[], tuple[str, Table]]) -> tuple[str, Table]:
    if (content := (hashlib.sha256(data).digest(), how)) not in _last:
        found = parse()
        _last.clear()
        _last[content] = found
    return _last[content]


def _labelled(table: Table, columns: list[str] | None, file: str, encoding: str) -> Labelled:
    if columns is not None and not columns:
        raise InputError("'columns' is empty; list at least one, or leave it out")
    arrays = []
    for column in _all_data(table) if columns is None else _select(table, columns, encoding):
        if column.values is None:
            raise InputError(column.fault)
        arrays.append(column.values)
    for column in () if columns else table.columns:
        if column.words and all(word.lower() in ("true", "false") for word in column.words):
            warn(
                f"{file}: the column {column.name[:40]!r} of true and false is left out as "
                "labels; if it is data, write 1 and 0"
            )
    header = None if columns else _column_names(table, f"the columns of {file}", encoding)
    return Labelled(np.column_stack(arrays), (_row_names(table, f"the rows of {file}"), header))


def _row_names(table: Table, owner: str) -> Names | None:
    skipped = [column for column in table.columns if not column.is_data]
    levels: list[Any] = [column.words for column in skipped if column.words]
    # Merged cells and pivot tables give an outer label only in the first row of its group.
    outer = sum(bool(c.words) for c in takewhile(lambda c: not c.is_data, table.columns)) - 1
    for j in range(outer):
        levels[j] = tuple(accumulate(levels[j], lambda above, own: own or above))
    numbers = [map(int, c.values.tolist()) for c in skipped if c.values is not None]
    # Beside words, row numbers may only say how a program happened to sort the table.
    return Names.of(owner, *(levels or numbers)) if levels or numbers else None


def _column_names(table: Table, owner: str, encoding: str) -> Names | None:
    header = table.remark or [column.name for column in table.columns]
    names = [name for name, c in zip(header, table.columns, strict=False) if c.is_data]
    if not any(names) or len(names) != sum(column.is_data for column in table.columns):
        return None
    readings = [tuple(names)]
    if len(set(names)) == len(names):  # the code page is a guess, which a match may put right
        for page in CODE_PAGES if encoding in CODE_PAGES else ():
            with suppress(UnicodeError):
                readings.append(tuple(name.encode(encoding).decode(page) for name in names))
    return Names.of(owner, *dict.fromkeys(readings), tentative=bool(table.remark))


def _all_data(table: Table) -> list[Column]:
    for column in table.columns:
        if column.doubt:
            raise InputError(column.doubt)
    chosen = [column for column in table.columns if column.is_data]
    if not chosen:
        raise InputError("no column holds numbers, other than row labels")
    for name in {_key(column.name) for column in chosen} - {""}:
        _refuse_duplicate(table, [j for j, c in enumerate(table.columns) if _key(c.name) == name])
    return chosen


def _key(name: str) -> str:
    return key(tidy(name))


def _select(table: Table, names: list[str], encoding: str) -> list[Column]:
    places: dict[str, list[int]] = {}
    for j, column in enumerate(table.columns):
        places.setdefault(_key(column.name), []).append(j)
    chosen = []
    for name in names:
        found = places.get(_key(name)) or _in_other_code_page(table, name, encoding)
        if not found:
            known = [column.name for column in table.columns if column.name]
            hint = "; the table seems to have no header" if all(map(is_number, known)) else ""
            raise InputError(f"row {table.header_line}: {unknown('column', name, known)}{hint}")
        # Names such as x and X are told apart by their exact spelling.
        found = [j for j in found if table.columns[j].name == name] or found
        _refuse_duplicate(table, found)
        chosen.append(table.columns[found[0]])
    return chosen


def _in_other_code_page(table: Table, name: str, encoding: str) -> list[int]:
    """A few header words seldom identify a code page, but the name that is asked for does."""
    found = set()
    for page in CODE_PAGES if encoding in CODE_PAGES else ():
        for j, column in enumerate(table.columns):
            with suppress(UnicodeError):
                if _key(column.name.encode(encoding).decode(page)) == _key(name):
                    found.add(j)
    return sorted(found)


def _refuse_duplicate(table: Table, places: list[int]) -> None:
    if len(places) > 1:
        raise InputError(
            f"row {table.header_line}, column {places[1] + 1}: duplicate name "
            f"{table.columns[places[1]].name[:40]!r}, as in column {places[0] + 1}; rename one"
        )
