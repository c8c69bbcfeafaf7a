"""Making a workbook's errors, and formulas that were never worked out, show as text.

The library reads them as empty or as 0. A row or column of them would vanish, or pass for data.
"""

import io
import re
import zipfile

from distsum.core.errors import InputError

NO_VALUE = "#FORMULA!"
_MOST_UNPACKED = 2_000_000_000
_PIECE, _OVERLAP = 1 << 24, 64  # bytes that are searched at a time
_SUSPECT = re.compile(rb"""\st=["']e["']|<(?:\w+:)?f[ >]|table:formula=""")

# In .xlsx. XlsxWriter, and so pandas, saves 0 for every formula and asks for a recalculation.
_ERROR = re.compile(rb"""(<(?:\w+:)?c\s(?:[^>]*\s)?t=)["']e["']""")
_FORMULA = re.compile(
    rb"<(?P<space>(?:\w+:)?)c(?P<attributes>(?:\s[^>/]*)?)>\s*"
    rb"<(?P=space)f(?:\s[^>]*/>|(?:\s[^>]*)?>[^<]*</(?P=space)f>)\s*"
    rb"(?:<(?P=space)v\s*/>|<(?P=space)v>(?P<value>[^<]*)</(?P=space)v>)?\s*</(?P=space)c>"
)
_TYPE = re.compile(rb"""\st=["'](\w+)["']""")
_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")

# In .ods.
_ODS_CELL = re.compile(
    rb"<table:table-cell(\s[^>]*?table:formula=[^>]*?)(/?)>(?=<text:p>(#[A-Z/0]+[!?]?)<|)"
)
_ODS_VALUE = re.compile(rb'''\s(?:office|calcext):[\w-]*value[\w-]*="[^"]*"''')


def exposed(data: bytes) -> bytes:
    """The workbook, rewritten only if it has such cells."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MOST_UNPACKED:
            raise InputError("it unpacks to over 2 GB; save the array as .npy")
        names, changed = archive.namelist(), dict[str, bytes]()
        sheets = [name for name in names if "worksheets/" in name or name == "content.xml"]
        books = (archive.read(name) for name in names if name.endswith("workbook.xml"))
        stale = any(map(_RECALCULATE.search, books))
        for name in (name for name in sheets if _is_suspect(archive, name)):
            xml = archive.read(name)
            new = _ODS_CELL.sub(_ods_cell, xml) if name == "content.xml" else _sheet(xml, stale)
            changed |= {name: new} if new != xml else {}
        if not changed:
            return data
        with zipfile.ZipFile(image := io.BytesIO(), "w") as copy:
            for name in dict.fromkeys(names):
                copy.writestr(name, changed.get(name) or archive.read(name))
    return image.getvalue()


def _is_suspect(archive: zipfile.ZipFile, name: str) -> bool:
    with archive.open(name) as member:
        piece = b""
        while more := member.read(_PIECE):
            if _SUSPECT.search(piece := piece[-_OVERLAP:] + more):
                return True
    return False


def _sheet(xml: bytes, stale: bool) -> bytes:
    stale = stale and all(cell["value"] in (None, b"", b"0") for cell in _FORMULA.finditer(xml))

    def shown(cell: re.Match[bytes]) -> bytes:
        is_text = _TYPE.findall(cell["attributes"]) == [b"str"]  # whose value may be empty
        if is_text or (cell["value"] and not stale):
            return cell[0]
        space, attributes = cell["space"], _TYPE.sub(b"", cell["attributes"])
        value = b"<%bv>%b</%bv>" % (space, NO_VALUE.encode(), space)
        return b'<%bc%b t="str">%b</%bc>' % (space, attributes, value, space)

    return _ERROR.sub(rb'\1"str"', _FORMULA.sub(shown, xml))


def _ods_cell(cell: re.Match[bytes]) -> bytes:
    attributes, empty, error = cell.groups()
    if b'value-type="error"' in attributes:
        text = error or b"#VALUE!"
    elif empty and b"value-type=" not in attributes:
        text = NO_VALUE.encode()
    else:
        return cell[0]
    value = b' office:value-type="string" office:string-value="%b"' % text
    return b"<table:table-cell%b%b%b>" % (_ODS_VALUE.sub(b"", attributes), value, empty)
