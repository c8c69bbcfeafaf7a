"""Telling a table's title, header and data apart."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import pairwise

from distsum.core.errors import InputError
from distsum.files.tables.cells import NUMBER, is_label, is_missing, is_number, tidy
from distsum.files.tables.rows import Row, Sheet

_SAMPLE_ROWS = 200
TOTAL = re.compile(r"(?:grand )?totals?:?|sum:?|summe|gesamt|average|mean", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    header: Row | None
    body: list[Row]  # the header and these all have the same number of cells
    delimiter: str
    remark: list[str] = field(default_factory=list)  # a comment that may stand for the header


def find_layout(sheet: Sheet, named: bool) -> Layout:
    """Find the header and the data. `named` says that the user counts on a header."""
    head = [row._replace(cells=list(map(tidy, row.cells))) for row in sheet.rows[:_SAMPLE_ROWS]]
    numeric = [row for row in head if any(map(is_number, row.cells))]
    if not numeric:
        raise _no_numbers(head)
    # The later half is past any title, and its commonest shape is that of a row of data.
    shapes = Counter(
        (_width(row), tuple(j for j, cell in enumerate(row.cells) if is_number(cell)))
        for row in reversed(numeric[len(numeric) // 2 :])
    )
    width, positions = shapes.most_common(1)[0][0]

    start = next(at for at in range(len(head)) if _is_data(head, at, width, positions))
    header_at = _find_header(head, start, width, sheet.delimiter)
    if header_at is None and not named and _has_number_header(head[start:]):
        header_at = start
    header = None if header_at is None else head[header_at]
    body = sheet.rows[start if header_at is None else header_at + 1 :]

    if (header is None or len(header.cells) == 1) and sheet.delimiter == "," and not sheet.declared:
        title = header or (head[start - 1] if start else None)
        if _is_decimal_column(title, body, named):
            joined = [row._replace(cells=[",".join(row.cells)]) for row in body]
            return Layout(title, joined, ";")
    if header is None and start and _lacks_corner(head[start - 1], head[start:]):
        header = head[start - 1]
    remark = None
    if header is None:
        above = [row for row in sheet.comments if row.line < body[0].line]
        # numpy.savetxt writes its header as a comment.
        remark = above[-1] if above and _width(above[-1]) == width else None
        if named:
            header, body = (remark, body) if remark else (head[start], body[1:])
    if not body:
        raise InputError("there are no rows of numbers below the header, or there is no header")
    if header is not None:
        if _lacks_corner(header, body):
            header = header._replace(cells=["", *header.cells])
        elif not named and len(positions) == 1 and header_at:
            _refuse_second_header(head[header_at - 1], header, positions[0])
    _refuse_total(body)
    return replace(_squared(header, body, sheet.delimiter), remark=remark.cells if remark else [])


def _width(row: Row) -> int:
    """The number of cells up to the last that is not empty."""
    width = len(row.cells)
    while width and not tidy(row.cells[width - 1]):
        width -= 1
    return width


def _filled(row: Row) -> int:
    return sum(map(bool, row.cells))


def _no_numbers(head: list[Row]) -> InputError:
    for row in head:
        for j, cell in enumerate(row.cells):
            if cell and not is_label(cell):
                return InputError(f"row {row.line}, column {j + 1}: {cell[:40]!r} is not a number")
    return InputError(f"no numbers found (in the first {_SAMPLE_ROWS} rows that are not blank)")


def _is_data(head: list[Row], at: int, width: int, positions: tuple[int, ...]) -> bool:
    """Whether the row is meant as data, however faulty, given that none above it is."""
    row = head[at]
    if any(map(is_number, row.cells)):
        # A line such as "Year:,2024" is a title if it has not the table's shape and a header
        # follows.
        if not is_label(row.cells[0]) or _width(row) == width:
            return True
        for below in head[at + 1 :]:
            if _width(below) == width:
                return any(map(is_number, below.cells)) or not is_label(below.cells[-1])
        return True
    if width > 1 and _filled(row) == 1 and row.cells[0] and not is_missing(row.cells[0]):
        return False
    cells = [row.cells[j] for j in positions if j < len(row.cells)]
    return (any(cells) or not any(row.cells)) and not any(map(is_label, cells))


def _find_header(head: list[Row], start: int, width: int, delimiter: str) -> int | None:
    for at in reversed(range(start)):
        row = head[at]
        if _width(row) >= width and (delimiter != " " or _width(row) == width):
            return at
        # A header that is too short is reported; taking it for a title would hide, say,
        # decimal commas that were split.
        if _filled(row) > 1 and delimiter != " " and (at == start - 1 or len(row.cells) >= width):
            return at
        if _lacks_corner(row, head[start:]) and _filled(row) > 1:
            return at
    return None


def _lacks_corner(header: Row, body: list[Row]) -> bool:
    """Whether this is R's write.table, whose header has no cell above the row names."""
    sample = body[:_SAMPLE_ROWS]
    if not sample or any(len(row.cells) != len(header.cells) + 1 for row in sample):
        return False
    if not header.quoted and len(header.cells) == 1:
        return False
    if all(is_label(tidy(row.cells[0])) for row in sample):
        return True
    return all(row.quoted and row.cells[0].isdecimal() for row in sample) and header.quoted


def _has_number_header(rows: list[Row]) -> bool:
    """Whether the first row is pandas' ,0,1,2 or a row of years. Refuses a doubtful one."""
    first, *below = rows
    cells = first.cells[: _width(first)]
    corner = bool(cells) and not is_number(cells[0])
    names = cells[corner:]
    if not below or not names or not all(re.fullmatch("[0-9]{1,6}", name) for name in names):
        return False
    numbers = list(map(int, names))
    if any(b != a + 1 for a, b in pairwise(numbers)):
        return False
    years = len(numbers) > 1 and 1900 <= numbers[0] <= 2100
    if corner and not cells[0]:
        index = [row.cells[0] for row in below]
        counted = index == [str(i) for i in range(len(index))]
        return all(map(is_label, index)) or (counted and numbers[0] == 0)
    fractions = not any(cell.isdecimal() for row in below for cell in row.cells)
    if years or (numbers[0] == 0 and len(numbers) > (1 if fractions else 2)):
        raise InputError(
            f"row {first.line}, column {corner + 1}: the row {', '.join(names[:3])}"
            f"{', ...' * (len(names) > 3)} may be a header or data. If it is a header, delete it "
            f"or list the 'columns'; if it is data, write {names[0]} as {names[0]}e0"
        )
    return False


def _is_decimal_column(title: Row | None, body: list[Row], named: bool) -> bool:
    """Whether lines such as 1,5 are one column and not two. Refuses a doubtful case."""
    pairs = [row for row in body if len(row.cells) == 2]
    if not pairs or not all(NUMBER[","].fullmatch(tidy(",".join(row.cells))) for row in body):
        return False
    if any(row.quoted for row in body):
        return False
    if title is not None and named:
        return True
    under_one_name = title is not None and len(title.cells) == 1 and title.line + 1 == body[0].line
    odd = [row for row in pairs if re.search(r",0\d|\d \d", tidy(",".join(row.cells)))]
    if under_one_name or odd or len(pairs) < len(body):
        row = (odd or pairs)[0]
        raise InputError(
            f"row {row.line}, column 1: {','.join(row.cells)[:40]!r} may be one number with a "
            "decimal comma or two numbers; make the first line 'sep=;' for one, 'sep=,' for two"
        )
    return False


def _refuse_second_header(above: Row, header: Row, position: int) -> None:
    # With one column of numbers, no neighbour shows that a word in its first cell is a typo.
    if above.line + 1 == header.line and _width(above) == _width(header) > position:
        raise InputError(
            f"row {header.line}, column {position + 1}: {header.cells[position][:40]!r} is not a "
            f"number; if it is the header, start the title in row {above.line} with '# '"
        )


def _refuse_total(body: list[Row]) -> None:
    label = tidy(body[-1].cells[0])
    if len(body) > 2 and TOTAL.fullmatch(label):
        raise InputError(
            f"row {body[-1].line}, column 1: {label!r} looks like a summary of the rows above; "
            "delete the row, or give it another label if it is data"
        )


def _squared(header: Row | None, body: list[Row], delimiter: str) -> Layout:
    """Cut trailing empty columns, and refuse ragged rows."""
    if header is None:
        width = Counter(map(_width, body)).most_common(1)[0][0]
        if all(len(row.cells) == len(body[0].cells) for row in body):
            width = max(map(_width, body))
        model = next(row for row in body if _width(row) == width)
    else:
        model, width = header, _width(header)
        # A column without a name, such as notes in the margin, is still a column.
        width = max(width, min(len(header.cells), max(map(_width, body))))
        header = header._replace(cells=header.cells[:width])
    width = max(width, 1)
    rows = []
    for row in body:
        if len(row.cells) != width:
            count = len(row.cells) if len(row.cells) < width else _width(row)
            if len(row.cells) < width or count > width:
                raise InputError(
                    f"row {row.line}, column {min(count, width) + 1}: the row has {count} "
                    f"cell{'s' * (count != 1)}, but row {model.line} has {width}"
                    + ("" if header is None else " (start that row with '# ' if it is a title)")
                )
            row = row._replace(cells=row.cells[:width])
        rows.append(row)
    return Layout(header, rows, delimiter)
