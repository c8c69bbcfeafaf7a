"""Turning a table's text into columns of numbers, or the reasons why they are not."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distsum.core.errors import InputError
from distsum.files.tables.cells import (
    NUMBER,
    has_loose_comma,
    is_label,
    is_missing,
    is_number,
    only_mark,
    plain_numbers,
    tidy,
    to_float,
)
from distsum.files.tables.layout import TOTAL, Layout, find_layout
from distsum.files.tables.rows import split_rows

_HEAD_LINES = 400
_PICK = "if this column is not data, list the 'columns' to read"
_INDEX_NAME = re.compile(r"|#|Unnamed: \d+")


@dataclass(frozen=True)
class Column:
    name: str
    values: np.ndarray | None
    fault: str  # why there are no values; it matters only if the column is wanted
    is_data: bool  # whether it is wanted when no columns are listed
    doubt: str = ""  # why is_data cannot be trusted
    words: tuple[str, ...] = ()  # the cells of a column of labels


@dataclass(frozen=True)
class Table:
    header_line: int | None
    columns: list[Column]
    remark: list[str]  # a comment just above a table without a header, with a word for each column


def parse_table(text: str, suffix: str, named: bool) -> Table:
    """Every column of the table. `named` says that the user counts on a header."""
    return _parse_long(text, suffix, named) or to_table(
        find_layout(split_rows(text, suffix), named)
    )


def _parse_long(text: str, suffix: str, named: bool) -> Table | None:
    """Read the head with every check, and let NumPy read the rest if it is just more of the same.

    Anything else gives None, so this path decides nothing and reports nothing.
    """
    *head, tail = text.split("\n", _HEAD_LINES)
    if len(head) < _HEAD_LINES or not tail.strip() or '"' in tail or "#" in tail:
        return None
    try:
        layout = find_layout(split_rows("\n".join(head), suffix), named)
    except InputError:
        return None
    table = to_table(layout)
    # Whether 1,5 is one column or two depends on every row.
    if len(table.columns) <= 2 or any(c.is_data and c.values is None for c in table.columns):
        return None
    rest = _load_tail(tail, layout, table)
    if rest is None:
        return None
    columns = []
    for column, name in zip(table.columns, rest.dtype.names or (), strict=True):
        more = rest[name]
        if column.values is None:
            if not all(map(is_label, map(tidy, set(more)))) or TOTAL.fullmatch(tidy(more[-1])):
                return None
            columns.append(replace(column, words=(*column.words, *map(tidy, more))))
            continue
        values = np.concatenate([column.values, more])
        if not np.isfinite(more).all() or not (column.is_data or _are_row_numbers(values)):
            return None
        columns.append(replace(column, values=values))
    return replace(table, columns=columns)


def _load_tail(tail: str, layout: Layout, table: Table) -> np.ndarray | None:
    """The rows as records, if they have the head's width and decimal mark."""
    by_column = zip(*(row.cells for row in layout.body), strict=True)
    proved = set(filter(None, map(_proved_mark, by_column)))
    if proved == {","}:
        if layout.delimiter == "," or "." in tail or has_loose_comma(tail):
            return None
        tail = tail.replace(",", ".")
    elif "," in proved or (not proved and layout.delimiter not in ", " and "." in tail):
        return None
    fields = [("", object if column.values is None else np.float64) for column in table.columns]
    delimiter = None if layout.delimiter == " " else layout.delimiter
    try:
        return np.loadtxt(tail.split("\n"), fields, comments=None, delimiter=delimiter, ndmin=1)
    except ValueError:
        return None


def _are_row_numbers(values: np.ndarray) -> bool:
    whole = np.isfinite(values) & (values == np.floor(values)) & (values >= 0)
    return bool(whole.all()) and len(np.unique(values)) == len(values)


def to_table(layout: Layout) -> Table:
    by_column = list(zip(*(row.cells for row in layout.body), strict=True))
    plain = [plain_numbers(cells) for cells in by_column]
    marks = [_proved_mark(cells) for cells in by_column]
    proved = set(filter(None, marks))
    file_mark = next(iter(proved)) if len(proved) == 1 else None

    columns: list[Column] = []
    leading = True
    for j, cells in enumerate(by_column):
        name = layout.header.cells[j] if layout.header else ""
        mark, values, fault = marks[j] or file_mark, plain[j], ""
        # Programs that separate by commas or spaces write decimal points.
        if not proved and layout.delimiter in ", " and not any("," in cell for cell in cells):
            mark = "."
        if values is None or (not marks[j] and _uses_other_mark(cells, mark)):
            try:
                values = _read_cells(layout, j, cells, mark)
            except InputError as error:
                values, fault = None, str(error)
        columns.append(_classify(layout, j, cells, Column(name, values, fault, True), leading))
        leading = leading and not columns[-1].is_data
    return Table(layout.header.line if layout.header else None, columns, layout.remark)


def _proved_mark(cells: Sequence[str]) -> str | None:
    """The decimal mark of the first number that can be read in only one way."""
    text = "".join(cells)
    if "." not in text and "," not in text:
        return None
    return next(filter(None, map(only_mark, map(tidy, cells))), None)


def _uses_other_mark(cells: Sequence[str], mark: str | None) -> bool:
    text = "".join(cells)
    return any(other in text for other in ".," if other != mark)


def _place(layout: Layout, i: int, j: int) -> str:
    name = layout.header.cells[j] if layout.header else ""
    return f"row {layout.body[i].line}, column {j + 1}" + (f" ({name[:40]!r})" if name else "")


def _read_cells(layout: Layout, j: int, cells: Sequence[str], mark: str | None) -> np.ndarray:
    """Read a column cell by cell, and say what is wrong with the first that cannot be read."""
    values = np.empty(len(cells))
    pattern = NUMBER[mark or "."]
    for i, cell in enumerate(map(tidy, cells)):
        if pattern.fullmatch(cell) and (mark or not ("." in cell or "," in cell)):
            values[i] = value = to_float(cell, mark or ".")
            if abs(value) < np.inf or "inf" in cell.lower():
                continue
            cause = "is too large for a 64-bit number"
        elif not cell:
            raise InputError(
                f"{_place(layout, i, j)}: the cell is empty; every cell needs a number"
            )
        elif is_missing(cell):
            cause = "is a missing value; every cell needs a number"
        elif not is_number(cell):
            cause = "is not a number" + (f"; {_PICK}" if is_label(cell) else "")
        elif mark:
            cause = f"does not fit this column's other numbers, whose decimal mark is '{mark}'"
        else:
            whole = cell.replace(".", "").replace(",", "")
            cause = (
                f"is ambiguous, as the mark may separate decimals or thousands; write {cell}0 "
                f"for a decimal, or {whole} for a whole number"
            )
        raise InputError(f"{_place(layout, i, j)}: {cell[:40]!r} {cause}")
    return values


def _classify(
    layout: Layout, j: int, cells: Sequence[str], column: Column, leading: bool
) -> Column:
    """Decide whether a column is data, for when no columns are listed."""
    skipped = replace(column, is_data=False)
    if column.values is not None:
        if not (layout.header and leading and _INDEX_NAME.fullmatch(column.name)):
            return column
        # pandas and R write row numbers under an empty name.
        if _are_row_numbers(column.values):
            return skipped
        doubt = f"row {layout.header.line}, column {j + 1}: the column has no name, so it may be "
        return replace(column, doubt=doubt + "row labels or data; name it, or list the 'columns'")

    filled = [cell for cell in map(tidy, cells) if cell]
    if not filled:
        is_margin = not column.name and (layout.header is not None or (leading and len(cells) > 1))
        return skipped if is_margin else column
    # One number among the words makes it a column of numbers with typos.
    if any(map(is_number, filled)) or 2 * sum(map(is_label, filled)) <= len(filled):
        return column
    # A single row has no other cells to tell a label from a typo; only its place does.
    return replace(skipped, words=tuple(map(tidy, cells))) if leading or len(cells) > 1 else column
