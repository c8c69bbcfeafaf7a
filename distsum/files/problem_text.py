"""Problem files in JSON and TOML."""

import json
import math
import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from distsum.core.errors import InputError, located
from distsum.files.atomic import replacing
from distsum.files.inputs import MOST_BYTES
from distsum.files.text import read_text
from distsum.inputs.arrays import dense, entries, whole

MOST_NESTING = 32
_MOST_NUMBERS = MOST_BYTES // 25
_MOST_SPELLED_OUT = 10_000  # a sparse matrix with fewer places is easier to read with its zeros
_REMEDY = "put the large arrays in .npy files, or use HDF5"
# Strings and comments. The closing quotes are optional, so that no match is ever tried twice.
_JSON_TEXT = re.compile(r'"(?:[^"\\\n]++|\\.)*+"?')
_TOML_TEXT = re.compile(
    r'"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    rf"|{_JSON_TEXT.pattern}|'[^'\n]*+'?|#.*+"
)
_NOT_MARKS = bytes(set(range(256)) - set(b"[]{}.,=\n"))


def read_tree(path: Path, toml: bool) -> Any:
    text = read_text(path, MOST_BYTES, _REMEDY)
    with located(str(path)):
        _check_nesting(text, toml)
        try:
            if not toml:
                return json.loads(text, object_pairs_hook=_object)
            tree = tomllib.loads(text)
            _check_depth(tree, 0)
            return tree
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


def _check_nesting(text: str, toml: bool) -> None:
    """Parsers recurse, and a dotted key costs the square of its parts: so measure first."""
    bare = (_TOML_TEXT if toml else _JSON_TEXT).sub("", text).encode(errors="replace")
    bare = bare.translate(None, _NOT_MARKS)
    # Something else always stands between two numbers' points, so a run of dots is one key's.
    if toml and (dots := re.search(rb"\.{%d,}" % MOST_NESTING, bare)):
        raise _keys_too_deep(f"{len(dots[0]) + 1:,} deep, ")
    marks = np.frombuffer(bare.translate(None, b".,=\n"), np.uint8)
    depth = int(np.where((marks == ord("[")) | (marks == ord("{")), 1, -1).cumsum().max(initial=0))
    if depth > MOST_NESTING:
        raise InputError(
            f"brackets are nested {depth:,} deep, over the limit of {MOST_NESTING}; "
            "an array has at most three dimensions, so remove the extra brackets"
        )


def _check_depth(node: Any, depth: int) -> None:
    """Headers, dotted keys and inline tables add up, though each may be within the limit."""
    children = node.values() if isinstance(node, dict) else node
    if depth > MOST_NESTING:
        raise _keys_too_deep("")
    if not {dict, list}.isdisjoint(map(type, children)):
        for child in children:
            if isinstance(child, dict | list):
                _check_depth(child, depth + 1)


def _keys_too_deep(depth: str) -> InputError:
    return InputError(
        f"keys are nested {depth}over the limit of {MOST_NESTING}; "
        "no key of a problem needs more than a few dots"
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
    if entries(value) * 2 < math.prod(value.shape) > _MOST_SPELLED_OUT:
        matrix = whole("an array", value)
        stored = {key: getattr(matrix, key) for key in ("indptr", "indices", "data")}
        count[0] += sum(map(len, stored.values()))
        _check_count(count[0])
        return {"shape": list(matrix.shape)} | {key: one.tolist() for key, one in stored.items()}
    count[0] += entries(np.broadcast_to(0, value.shape))
    _check_count(count[0])
    array = dense(whole("an array", value))
    return (array if toml else np.where(np.isinf(array), np.array(None), array)).tolist()


def _check_count(count: int) -> None:
    if count > _MOST_NUMBERS:
        raise InputError(f"more than {_MOST_NUMBERS:,} numbers are too many for text; use .h5")


def _toml(table: dict[str, Any], prefix: str) -> str:
    lines, tables = [], []
    for key, value in table.items():
        if isinstance(value, dict):
            tables.append(f"\n[{prefix}{key}]\n" + _toml(value, f"{prefix}{key}."))
        elif isinstance(value, list) and value and isinstance(value[0], dict):
            tables += [f"\n[[{prefix}{key}]]\n" + _toml(one, f"{prefix}{key}.") for one in value]
        elif key == "variables" or isinstance(value, str):
            text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
            lines.append(f"{key} = {text}\n")
        else:
            lines.append(f"{key} = {value!r}\n")
    return "".join(lines + tables)
