"""The layout of a run file: everything in it but the trajectory."""

import json
import math
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from distsum._version import VERSION
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.inputs.names import storable
from distsum.interface.result import LABELLED, STATUSES, Details, Result

FORMAT_VERSION = 3  # 1 and 2 differ only in their checkpoints: see driver/resume.py
_ARRAYS = ("x", "x_last", "start_values", "components")
_ROW_FACTS = ("levels", "at_least", "lower", "bounded", "negated")
_BY_KIND = ("binding", "limits", "values")
_OPTIONAL = ("bound", "gap", "violation")  # NaN in the file stands for None


@dataclass
class Header:
    """What a run is of. It does not change as the run goes on, but for the iteration limit."""

    run_id: str
    sense: str
    source: str
    options: dict[str, Any]
    fingerprint: dict[str, str]
    inputs: list[str] | None = None  # the files that the problem was read from, if they are known


def write(file: h5py.File, header: Header, result: Result, state: dict[str, Array]) -> None:
    file.attrs.update(
        format_version=FORMAT_VERSION,
        version=VERSION,
        run_id=header.run_id,
        sense=header.sense,
        problem=header.source.encode(errors="replace").decode(),
        options=json.dumps(header.options),
        ranks=result.ranks,
        fingerprint=f"{zlib.crc32(json.dumps(header.fingerprint).encode()):08x}",
    )
    group = file.create_group("result")
    for name in ("status", "message", "fun", "iterations", "seconds", *_OPTIONAL):
        group.attrs[name] = math.nan if (value := getattr(result, name)) is None else value
    arrays, details = {name: getattr(result, name) for name in _ARRAYS}, result._details
    arrays |= {name: getattr(details, name) for name in _ROW_FACTS}
    by_kind = {name: getattr(details, name) for name in _BY_KIND}
    for name, kinds in (by_kind | {"multipliers": result.multipliers or {}}).items():
        arrays |= {f"{name}/{kind}": array for kind, array in kinds.items()}
    for name, array in arrays.items():
        if array is not None:
            group[name] = array
    if result.names is not None:
        group.create_dataset("names", data=result.names, dtype=h5py.string_dtype())
    for kind, labels in (result.labels | {"inequalities": details.labels}).items():
        if labels is not None:
            group.create_dataset(f"labels/{kind}", data=storable(labels), dtype=h5py.string_dtype())
    # One dataset for all the numbers: a dataset each would make a checkpoint several times slower.
    checkpoint = file.create_group("checkpoint")
    layout = [[key, value.dtype.str, value.shape] for key, value in state.items()]
    data = np.frombuffer(b"".join(value.tobytes() for value in state.values()), np.uint8)
    checkpoint["state"] = data
    checkpoint["layout"] = json.dumps(layout)
    checkpoint["fingerprint"] = json.dumps(header.fingerprint)
    checkpoint["inputs"] = json.dumps(header.inputs)
    checkpoint.attrs["checksum"] = _checksum(data, json.dumps(layout), header, result)


def read(file: h5py.File, path: Path) -> tuple[Header, Result, dict[str, Array]]:
    if "result" not in file or "format_version" not in file.attrs:
        raise InputError("not a distsum run file")
    if (version := file.attrs["format_version"]) not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"its format_version is {version}, but this release reads 1 to {FORMAT_VERSION}; "
            "upgrade distsum"
        )
    root, group, checkpoint = file.attrs, file["result"], file["checkpoint"]
    fingerprint = json.loads(checkpoint["fingerprint"][()])
    options = json.loads(root["options"])
    header = Header(root["run_id"], root["sense"], root["problem"], options, fingerprint)
    header.inputs = json.loads(checkpoint["inputs"][()]) if "inputs" in checkpoint else None

    def array(name: str) -> Any:
        return group[name][()] if name in group else None

    def by_kind(name: str) -> dict[str, Any]:
        return {kind: values[()] for kind, values in group.get(name, {}).items()}

    labels = {
        kind: tuple(label.decode() or None for label in stored)
        for kind, stored in by_kind("labels").items()
    }
    about: dict[str, Any] = {name: array(name) for name in _ROW_FACTS}
    about |= {name: by_kind(name) for name in _BY_KIND}
    facts = {name: group.attrs[name] for name in ("status", "message")}
    facts |= {name: group.attrs[name].item() for name in ("fun", "iterations", "seconds")}
    facts |= {name: None if math.isnan(v := float(group.attrs[name])) else v for name in _OPTIONAL}
    facts |= {name: array(name) for name in _ARRAYS}
    facts["multipliers"] = by_kind("multipliers") or None
    facts["labels"] = {kind: labels.get(kind) for kind in LABELLED}
    facts["_details"] = Details(**about, labels=labels.get("inequalities"))
    names = tuple(group["names"].asstr()[()]) if "names" in group else None
    result = Result(**facts, ranks=int(root["ranks"]), out=path, names=names)
    data, layout = checkpoint["state"][()], checkpoint["layout"].asstr()[()]
    if checkpoint.attrs["checksum"] != _checksum(data, layout, header, result):
        raise InputError("damaged: its contents do not match their checksum")
    if result.status not in STATUSES:
        raise InputError(f"damaged: unknown status {result.status!r}")
    state, offset = {}, 0
    for key, kind, shape in json.loads(layout):
        state[key] = np.frombuffer(data, kind, math.prod(shape), offset).reshape(shape).copy()
        offset += state[key].nbytes
    return header, result, state


def _checksum(data: Array, layout: str, header: Header, result: Result) -> int:
    text = json.dumps([layout, header.options, header.fingerprint, result.status, result.fun])
    point = b"" if result.x is None else result.x.tobytes()
    return zlib.crc32(point, zlib.crc32(data.data, zlib.crc32(text.encode())))
