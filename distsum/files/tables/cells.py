"""What a table's cell holds: a number in some country's spelling, a gap, or a label."""

import re
from collections.abc import Sequence

import numpy as np

_SPELLING = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f", " ")
    | dict.fromkeys("\u200b\u200e\u200f\u2060\ufeff", "")
    | {chr(0xFEE0 + ord(plain)): plain for plain in "0123456789+-.,"}  # full-width forms
    | {"\u2019": "'", "\u221e": "inf"}
)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<by>[{thousands} '])\d{{3}}(?:(?P=by)\d{{3}})*"
    indian = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if thousands == "," else ""
    bare_point = r"|\.\d+|\d+\." if decimal == "." else ""
    return re.compile(
        rf"[+-]?(?:(?:\d+(?:[{decimal}]\d+)?{bare_point})(?:e[+-]?\d+)?"
        rf"|(?:{grouped}{indian})(?:[{decimal}]\d+)?|inf(?:inity)?)",
        re.ASCII | re.IGNORECASE,
    )


# Keyed by the decimal mark.
NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
SPREADSHEET_ERROR = re.compile(r"#(?:[^\sa-z,;]{2,12}[!?]|N/?[ABDV]\b)")
_MISSING = re.compile(r"[\W_]*|[+-]?nan|n[./]?a\.?|<na>|null|none|missing|err:\d+", re.IGNORECASE)
_DATE_OR_TIME = re.compile(
    r"(?:\d{1,4}([-/.])\d\d?\1\d{1,4}|\d{4}[-/]\d\d|\d\d?/\d{4}|\d\d?:\d\d)(?:[ T:][\w :.+-]*)?"
    r"|\d\d?[-. ]+[^\W\d]{3,9}[-. ]+\d{2,4}|\d{4}[- ]?[QHWM]\d\d?|\d+(?:st|nd|rd|th)"
)
# Starts as a number does, has a letter typed for a 0 or a 1, or is an amount of money.
_NEAR_NUMBER = re.compile(r"[^\w#]*\d|[+-]?[lIoO][.,]\d|(?:[A-Z]{3}|R\$|US\$|kr\.?) ?\d+[.,]\d")
_PLAIN = b"0123456789+-.eE \n"


def tidy(cell: str) -> str:
    """The cell without padding, and with typographic signs and spaces made plain."""
    return (cell if cell.isascii() else cell.translate(_SPELLING)).strip()


def is_number(cell: str) -> bool:
    """Whether a tidy cell is a number under either decimal mark."""
    return bool(NUMBER["."].fullmatch(cell) or NUMBER[","].fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Whether a tidy cell is empty, or says that it has no value."""
    return bool(_MISSING.fullmatch(cell) or SPREADSHEET_ERROR.fullmatch(cell))


def is_label(cell: str) -> bool:
    """Whether a tidy cell is a word or a date, and not a number gone wrong."""
    if is_number(cell) or is_missing(cell):
        return False
    return bool(_DATE_OR_TIME.fullmatch(cell)) or not _NEAR_NUMBER.match(cell)


def only_mark(cell: str) -> str | None:
    """The decimal mark that a number proves: "." for 1.5 or 1,234,567; None for 12 or 1.234."""
    marks = [mark for mark, pattern in NUMBER.items() if pattern.fullmatch(cell)]
    return marks[0] if len(marks) == 1 else None


def to_float(cell: str, mark: str) -> float:
    """The value of a cell that matches NUMBER[mark]."""
    thousands = "," if mark == "." else "."
    return float(cell.replace(thousands, "").replace(" ", "").replace("'", "").replace(",", "."))


def has_loose_comma(text: str) -> bool:
    """Whether some comma is not between digits, as a decimal comma is."""
    return re.search(r",(?:(?<!\d,)|(?!\d))", text) is not None


def plain_numbers(cells: Sequence[str]) -> np.ndarray | None:
    """A column of ungrouped finite numbers, converted in bulk; None for any other column.

    The one mark that the column uses is read as its decimal mark, which the caller must confirm.
    """
    text = "\n".join(cells)
    # NumPy would also take nan, 1_000 and the digits of other scripts.
    rest = text.encode().translate(None, _PLAIN)
    if rest:
        if rest.strip(b",") or "." in text or has_loose_comma(text):
            return None
        cells = [cell.replace(",", ".") for cell in cells]
    try:
        values = np.array(cells, dtype=np.float64)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None
