"""Text files, in whichever encoding an editor or a spreadsheet saved them."""

import codecs
import gzip
import os
import re
import stat
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from distsum.core.errors import InputError, located
from distsum.files.inputs import note

CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258"),
    *("cp874", "cp932", "gbk", "cp949", "cp950"),
)

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROLS = [chr(code) for code in range(32) if chr(code) not in "\t\n\v\f\r"]
_SAVE_AS = "save it as UTF-8 text"
_STRAY = "[\udc80-\udcff]"  # a byte that is not UTF-8, as surrogateescape keeps it


def read_text(path: Path, max_bytes: int, remedy: str, *, gzipped: bool = False) -> str:
    """The file's text, with "\\n" line ends. `remedy` says what to do with too large a file."""
    return read_text_and_encoding(path, max_bytes, remedy, gzipped=gzipped)[0]


def read_text_and_encoding(
    path: Path, max_bytes: int, remedy: str, *, gzipped: bool = False
) -> tuple[str, str]:
    """As `read_text`, with the encoding used. One of CODE_PAGES is only the likeliest."""
    with opened(path) as (file, size):
        if size > max_bytes:
            raise InputError(
                f"the file has {describe_size(size)}, over the limit of "
                f"{describe_size(max_bytes)}; {remedy}"
            )
        text, encoding = _decode(_unzipped(file, max_bytes, remedy) if gzipped else file.read(size))
        # DOS programs end a file with Ctrl-Z.
        text = text.lstrip("\ufeff").removesuffix("\x1a")
        if "\r" in text:
            # "\r\r\n" is what Python's csv module writes on Windows without newline="".
            text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        if found := [text.index(control) for control in _CONTROLS if control in text]:
            line = text.count("\n", 0, min(found)) + 1
            raise InputError(f"not a text file (binary data in line {line}); {_SAVE_AS}")
        if not text or text.isspace():
            raise InputError("the file is empty")
        return text, encoding


@contextmanager
def opened(path: Path) -> Iterator[tuple[BinaryIO, int]]:
    """An ordinary, non-empty file and its size. Errors raised inside name the file."""
    with located(str(path)):
        if "\0" in str(path):
            raise InputError("not a valid file name")
        try:
            # Checked before opening, since opening a pipe would wait for a writer.
            mode = os.stat(path).st_mode
            if stat.S_ISDIR(mode):
                raise InputError("this is a folder, not a file")
            if not stat.S_ISREG(mode):
                raise InputError("this is a pipe or a device, not an ordinary file")
            with open(path, "rb") as file:
                size = os.fstat(file.fileno()).st_size
                if size == 0:
                    raise InputError("the file is empty")
                note(path)
                yield file, size
        except FileNotFoundError:
            raise InputError("no such file") from None
        except (OSError, UnicodeEncodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise InputError(f"cannot be read ({cause})") from None
        except MemoryError:
            raise InputError("there is not enough memory to read the file") from None


def describe_size(size: int) -> str:
    """A number of bytes as a person would say it."""
    for unit, scale in (("GB", 10**9), ("MB", 10**6)):
        if size >= scale:
            return f"{size / scale:,.1f} {unit}".replace(".0 ", " ")
    return f"{size:,} bytes"


def _unzipped(file: BinaryIO, max_bytes: int, remedy: str) -> bytes:
    try:
        data = gzip.GzipFile(fileobj=file).read(max_bytes + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError("damaged, truncated or not a gzip file") from None
    if len(data) > max_bytes:
        raise InputError(f"it unpacks to over the limit of {describe_size(max_bytes)}; {remedy}")
    return data


def _decode(data: bytes) -> tuple[str, str]:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"not a text file but a workbook or an archive; {_SAVE_AS}")
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            try:
                return data.decode(encoding), encoding
            except UnicodeDecodeError as error:
                raise InputError(
                    f"marked as {encoding.upper()}, but damaged or cut short at byte "
                    f"{error.start}; {_SAVE_AS}"
                ) from None
    if (mended := _with_stray_bytes(data)) is not None:
        return mended, "utf-8"
    for encoding in _wide_encodings(data) if b"\0" in data else _narrow_encodings(data):
        with suppress(UnicodeDecodeError):
            return data.decode(encoding), encoding
    raise InputError(f"not a text file (binary data, or an unknown encoding); {_SAVE_AS}")


def _with_stray_bytes(data: bytes) -> str | None:
    """Western UTF-8 with single letters from cp1252, which would garble all the others."""
    if b"\xc3" not in data or b"\0" in data:
        return None
    text = data.decode(errors="surrogateescape")
    if re.search(f"{_STRAY}{{2}}", text) or not re.search("[À-ÿ]", text):
        return None
    return re.sub(_STRAY, lambda one: bytes([ord(one[0]) & 0xFF]).decode("cp1252", "replace"), text)


def _wide_encodings(data: bytes) -> Iterator[str]:
    # Digits and punctuation are ASCII, so the right width and byte order show plenty of it.
    def ascii_share(encoding: str) -> float:
        sample = data[:65536].decode(encoding, "replace")
        return sum(c in "\t\r\n" or " " <= c <= "~" for c in sample) / len(sample)

    best = max(("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"), key=ascii_share)
    if ascii_share(best) >= 1 / 3:
        yield best


def _narrow_encodings(data: bytes) -> Iterator[str]:
    yield "utf-8"
    # Rows of digits say nothing about the code page, and would drown the few names that do.
    sample = b"\n".join([line for line in data.splitlines() if not line.isascii()][:200])
    # Western text has isolated accents. Detection on a few such words is worse than the prior.
    if not re.search(rb"[\x80-\xff]{3}", sample):
        yield "cp1252"
    from charset_normalizer import from_bytes

    match = from_bytes(sample, cp_isolation=list(CODE_PAGES), preemptive_behaviour=False).best()
    if match is not None:
        name = codecs.lookup(match.encoding).name
        yield from (page for page in CODE_PAGES if page == name)
    yield from CODE_PAGES
