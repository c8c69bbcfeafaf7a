"""Problem files in JSON and TOML."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from distsum._arrays import dense, entries, whole
from distsum._errors import InputError, located
from distsum.files.atomic import replacing
from distsum.files.text import read_text

MOST_BYTES = 100_000_000
MOST_NESTING = 32
_MOST_NUMBERS = MOST_BYTES // 25
_REMEDY = "put the large arrays in .npy files, or use HDF5"


def read_tree(path: Path, toml: bool) -> Any:
    text = read_text(path, MOST_BYTES, _REMEDY)
    with located(str(path)):
        _check_nesting(text)
        try:
            return tomllib.loads(text) if toml else json.loads(text, object_pairs_hook=_object)
        except InputError:
            raise
        except json.JSONDecodeError as error:
            cut = "; the file seems truncated" if error.pos >= len(text.rstrip()) else ""
            place = f"line {error.lineno}, column {error.colno}"
            raise InputError(f"not valid JSON at {place}: {error.msg}{cut}") from None
        except (ValueError, RecursionError) as error:
            raise InputError(f"not valid {'TOML' if toml else 'JSON'}: {error}") from None


def write_tree(tree: dict[str, Any], path: Path, toml: bool) -> None:
    plain = _plain(tree, [0], toml)
    text = _toml(plain, "") if toml else json.dumps(plain, ensure_ascii=False) + "\n"
    with replacing(path) as file:
        file.write(text.encode())


def _check_nesting(text: str) -> None:
    """Parsers recurse, so depth is measured first."""
    codes = np.frombuffer(re.sub(r'"[^"\n]*"|#[^\n]*', "", text).encode(errors="replace"), np.uint8)
    marks = codes[np.isin(codes, np.frombuffer(b"[]{}", np.uint8), kind="table")]
    depth = int(np.where((marks == ord("[")) | (marks == ord("{")), 1, -1).cumsum().max(initial=0))
    if depth > MOST_NESTING:
        raise InputError(
            f"brackets are nested {depth:,} deep, over the limit of {MOST_NESTING}; "
            "an array has at most three dimensions, so remove the extra brackets"
        )


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise InputError(f"the key {key!r:.60} appears twice in one object")
        found[key] = value
    return found


def _plain(value: Any, count: list[int], toml: bool) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item, count, toml) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item, count, toml) for item in value]
    if not hasattr(value, "shape"):
        return value
    count[0] += entries(np.broadcast_to(0, value.shape))
    if count[0] > _MOST_NUMBERS:
        raise InputError(f"more than {_MOST_NUMBERS:,} numbers are too many for text; use .h5")
    array = dense(whole("an array", value))
    return (array if toml else np.where(np.isinf(array), np.array(None), array)).tolist()


def _toml(table: dict[str, Any], prefix: str) -> str:
    lines, tables = [], []
    for key, value in table.items():
        if isinstance(value, dict):
            tables.append(f"\n[{prefix}{key}]\n" + _toml(value, f"{prefix}{key}."))
        elif key == "components":
            tables += [f"\n[[{key}]]\n" + _toml(group, f"{key}.") for group in value]
        elif key == "variables" or isinstance(value, str):
            text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
            lines.append(f"{key} = {text}\n")
        else:
            lines.append(f"{key} = {value!r}\n")
    return "".join(lines + tables)
