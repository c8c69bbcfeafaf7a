"""What kind of file stands where an output is to go. Contents decide, not names."""

import json
import re
from enum import Enum
from pathlib import Path

import h5py

from distsum.core.errors import InputError
from distsum.files.atomic import is_checksummed, reading_hdf5
from distsum.files.inputs import MOST_BYTES

HDF5_ENDINGS = (".h5", ".hdf5", ".hdf")
RUN_GROUPS = {"result", "checkpoint"}
_HEAD = 4096  # bytes, in which every kind but a problem file shows
_EXPORT = re.compile(
    r"(?:run,)?(?:iteration,fun,best,bound,step,seconds,stage,start\b|variable,value\r?\n"
    r"|kind,name,value,relation,limit,slack,shadow_price\r?\n)"
)
_PAGE = re.compile(r"\s*<(?:!doctype html|html)", re.IGNORECASE)
_SENSE = re.compile(r"""(?m)(?:^[ \t]*sense\s*=|["']sense["']\s*[:=])\s*["']""")


class Kind(Enum):
    NOTHING = "empty"
    RUN = "a run file"
    DAMAGED_HDF5 = "a damaged HDF5 file"
    HDF5_PROBLEM = "an HDF5 problem file"
    OTHER_HDF5 = "an HDF5 file of other data"
    TEXT_PROBLEM = "a problem file"
    EXPORT = "a CSV export"
    PAGE = "an HTML page"
    PICTURE = "a PNG picture"
    TEXT = "a table or other text"
    PHRASE = "a line of text"  # with no number in it
    OTHER = "a file of another kind"


def kind_of(path: Path) -> Kind:
    try:
        if not path.exists():
            return Kind.NOTHING
        if not path.is_file():
            raise InputError("is not an ordinary file")
        with open(path, "rb") as file:
            data = file.read(_HEAD)
            if h5py.is_hdf5(path) or is_checksummed(path):
                return _hdf5_kind(path)
            if data.startswith(b"\x89PNG"):
                return Kind.PICTURE
            data += file.read(MOST_BYTES)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror or error}), so it is kept") from None
    if not data.strip(b"\0 \t\r\n"):  # a crash can leave a file of zeros
        return Kind.NOTHING
    text = data.decode(json.detect_encoding(data), "replace")
    if "\0" in text:
        return Kind.OTHER
    if _EXPORT.match(text):
        return Kind.EXPORT
    if _PAGE.match(text):
        return Kind.PAGE
    if path.suffix.lower() != ".py" and _SENSE.search(text):
        return Kind.TEXT_PROBLEM
    return Kind.TEXT if re.search(r"[\d\n]", text.strip()) else Kind.PHRASE


def require_kind(path: Path, writer: str, *replaceable: Kind) -> None:
    if (kind := kind_of(path)) not in (Kind.NOTHING, *replaceable):
        raise InputError(f"is {kind.value}, which {writer} never replaces; choose another name")


def _hdf5_kind(path: Path) -> Kind:
    try:
        with reading_hdf5(path, verify=True) as file:
            if set(file) >= RUN_GROUPS:
                return Kind.RUN
            stated = "components" in file and ("sense" in file.attrs or "sense" in file)
            return Kind.HDF5_PROBLEM if stated else Kind.OTHER_HDF5
    except InputError as error:  # which is also how HDF5 turns away a file that is being written
        return Kind.OTHER_HDF5 if "already open" in str(error) else Kind.DAMAGED_HDF5
