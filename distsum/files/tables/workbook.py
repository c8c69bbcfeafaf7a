"""A sheet of an .xlsx or .ods workbook, as the rows of cells that a CSV file would have."""

import io
from typing import Any

from distsum.core.errors import InputError, unknown
from distsum.files.tables.cells import is_number, only_mark, tidy
from distsum.files.tables.formulas import exposed
from distsum.files.tables.rows import Row, Sheet
from distsum.inputs.names import key

_EXACT_INTEGERS = 2.0**53


def read_sheet(data: bytes, name: str | None) -> tuple[str, Sheet]:
    """The sheet of that name, or else the only one that holds numbers; and its name."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(exposed(data)))
        sheets = [one for one in book.sheets_metadata if one.typ == SheetTypeEnum.WorkSheet]
        names = [one.name for one in sheets]
        shown = [one.name for one in sheets if one.visible == SheetVisibleEnum.Visible]
        wanted = shown if name is None else [one for one in names if key(one) == key(name)][:1]
        grids = {one: book.get_sheet_by_name(one).to_python(False) for one in wanted}
    except (InputError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # which is what a panic in the library arrives as
        cause = str(error).partition("\n")[0][:120] or type(error).__name__
        raise InputError(
            f"not a workbook, or damaged, locked by a password or too large ({cause})"
        ) from None
    if name is not None and not grids:
        raise unknown("sheet", name, names)
    found = {one: _as_sheet(grid) for one, grid in grids.items()}
    filled = [one for one, sheet in found.items() if any(map(_has_number, sheet.rows))]
    if len(filled) > 1:
        listed = ", ".join(repr(one[:40]) for one in filled[:8])
        raise InputError(f"the sheets {listed} all hold numbers; choose one with the key 'sheet'")
    if not found:
        raise InputError("it shows no sheet of cells; name a hidden one with the key 'sheet'")
    chosen = (filled or list(found))[0]
    return chosen, found[chosen]


def _as_sheet(grid: list[list[Any]]) -> Sheet:
    rows, comments = [], []
    for line, values in enumerate(grid, 1):
        row = Row(line, [_text(value) for value in values])
        if row.cells and row.cells[0].lstrip().startswith("# "):
            comments.append(row._replace(cells=[row.cells[0].lstrip("# "), *row.cells[1:]]))
        elif any(map(tidy, row.cells)):
            rows.append(row)
    return Sheet(rows, comments, "\t", True)


def _has_number(row: Row) -> bool:
    return any(is_number(tidy(cell)) for cell in row.cells)


def _text(value: Any) -> str:
    """A number is spelt so that no other cell's decimal comma can change its meaning."""
    if not isinstance(value, float):
        return str(value)
    if value.is_integer() and abs(value) < _EXACT_INTEGERS:
        return str(int(value))
    text = repr(value)
    return f"{text}e0" if text[-4:-3] == "." and only_mark(text) is None else text
