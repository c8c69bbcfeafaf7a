"""The fields of a line of an MPS file."""

import math
import re

from distsum.core.errors import InputError

_FIXED = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.{12}) {11}")
_FIXED_WIDTH = 72  # beyond it, cards had their sequence numbers


def fixed_fields(line: str) -> list[str]:
    if not (fields := _FIXED.match(line.ljust(_FIXED_WIDTH))):
        raise InputError("a name has a space, but this line is not in the fixed format's columns")
    return [field.strip() for field in fields.groups() if not field.isspace()]


def number(word: str) -> float:
    """float() would also take nan, 1_0 and other scripts' digits, and not Fortran's 1D3."""
    try:
        value = float(word.lower().replace("d", "e"))
    except ValueError:
        value = math.nan
    if math.isnan(value) or "_" in word or not word.isascii():
        hint = "; use a decimal point, and no separators" if "," in word else ""
        raise InputError(f"{word[:40]!r} is not a number{hint}")
    return value


def expected(what: str, words: list[str]) -> InputError:
    return InputError(f"expected {what}, not {' '.join(words)[:80]!r}")
