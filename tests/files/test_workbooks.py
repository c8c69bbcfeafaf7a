"""Sheets of .xlsx and .ods workbooks follow the rules for tables."""

import datetime
import json
import re
import zipfile

import numpy as np
import openpyxl
import pytest

import distsum as ds
from distsum.files.arrays import read_array

FARMS = [
    ["Yields, 2024"],
    [],
    ["farm", "wheat", "rye"],
    ["north", 1.234, 2],
    [],
    ["south", 3, 1e-30],
]
NUMBERS = [[1.234, 2], [3, 1e-30]]
_OFFICE = "urn:oasis:names:tc:opendocument:xmlns"


def xlsx(path, hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def ods(path, **sheets):
    def cell(value):
        if isinstance(value, bytes):
            return value.decode()
        kind = "string" if isinstance(value, str) else f'float" office:value="{value!r}'
        text = f"<text:p>{value}</text:p>"
        return f'<table:table-cell office:value-type="{kind}">{text}</table:table-cell>'

    def table(name, rows):
        lines = ("".join(map(cell, row)) or "<table:table-cell/>" for row in rows)
        body = "".join(f"<table:table-row>{line}</table:table-row>" for line in lines)
        return f'<table:table table:name="{name}">{body}</table:table>'

    spaces = " ".join(
        f'xmlns:{name}="{_OFFICE}:{name}:1.0"' for name in ("office", "table", "text")
    )
    tables = "".join(table(*sheet) for sheet in sheets.items())
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f"<office:document-content {spaces}><office:body><office:spreadsheet>{tables}"
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return path


@pytest.mark.parametrize(("write", "name"), [(xlsx, "t.XLSX"), (ods, "t.ods")])
def test_a_sheet_with_a_title_labels_and_blank_rows(write, name, tmp_path):
    path = write(tmp_path / name, notes=[["Made up"]], farms=FARMS)
    found = read_array(path)
    assert found.values.tolist() == NUMBERS
    assert [names.labels for names in found.axes] == [("north", "south"), ("wheat", "rye")]
    assert read_array(path, ["RYE"], " Farms").values.tolist() == [[2], [1e-30]]


def test_sheets_are_chosen_and_matched_by_name(tmp_path):
    costs = [["farm", "rye", "wheat"], ["south", 4, 3], ["north", 2, 1]]
    path = xlsx(tmp_path / "t.xlsx", yields=FARMS, costs=costs)
    ratio = {
        part: {"kind": "affine", "A": {"file": "t.xlsx", "sheet": sheet}}
        for part, sheet in (("numerator", "yields"), ("denominator", "costs"))
    }
    (tmp_path / "p.json").write_text(json.dumps({"sense": "max", "components": [ratio]}))
    assert ds.load(tmp_path / "p.json").value([1, 0]) == pytest.approx(1.234 + 1)
    with pytest.raises(ds.InputError, match="'yields', 'costs' all hold numbers"):
        read_array(path)
    with pytest.raises(ds.InputError, match="did you mean 'costs'"):
        read_array(path, sheet="cost")
    assert read_array(xlsx(path, ["costs"], yields=FARMS, costs=costs)).values.tolist() == NUMBERS


def test_text_does_not_change_what_a_number_means(tmp_path):
    rows = [["day", "a", "b"], [datetime.date(2024, 1, 2), 1.234, "1,5"], ["later", 2, " 3 "]]
    np.testing.assert_equal(
        read_array(xlsx(tmp_path / "t.xlsx", s=rows)).values, [[1.234, 1.5], [2, 3]]
    )


@pytest.mark.parametrize("cell", ["#DIV/0!", "=1+1", True, "5 kg", datetime.date(2024, 1, 2)])
def test_a_cell_without_a_number_is_never_skipped(cell, tmp_path):
    path = xlsx(tmp_path / "t.xlsx", costs=[["cost"], [1], [2], [cell], [4]])
    with pytest.raises(ds.InputError, match=r"t.xlsx: sheet 'costs': row 4, column 1 \('cost'\)"):
        read_array(path)


def edited(path, member, old, new):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members[member], count = re.subn(old, new, members[member])
    assert count
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def test_formulas_that_were_never_worked_out(tmp_path):
    def saved(first, second):
        path = xlsx(tmp_path / "t.xlsx", s=[[1, 5, "=A1*2"], [], [3, 5, "=A2*2"]])
        for formula, value in ((b"A1", first), (b"A2", second)):
            old = formula + rb"\*2</f><v\s*(/>|></v>)"
            edited(path, "xl/worksheets/sheet1.xml", old, b"A1*3</f><v>%b</v>" % value)
        return path

    for value in (b"", b"0"):  # as openpyxl and XlsxWriter leave them
        with pytest.raises(ds.InputError, match="row 1, column 3: the formula has no saved value"):
            read_array(saved(value, value))
    assert read_array(saved(b"0", b"6")).values.tolist() == [[1, 5, 0], [3, 5, 6]]
    computed = edited(saved(b"0", b"0"), "xl/workbook.xml", b'fullCalcOnLoad="1"', b"")
    assert read_array(computed).values.tolist() == [[1, 5, 0], [3, 5, 0]]


@pytest.mark.parametrize(
    "rest",
    [
        b"/>",
        b' office:value-type="float" office:value="0" calcext:value-type="error"/>',
        b' office:value-type="string" office:string-value="" calcext:value-type="error">'
        b"<text:p>#DIV/0!</text:p></table:table-cell>",
    ],
)
def test_formulas_without_a_value_in_ods(rest, tmp_path):
    cell = b'<table:table-cell table:formula="of:=1/0"' + rest
    with pytest.raises(ds.InputError, match="row 1, column 3") as error:
        read_array(ods(tmp_path / "t.ods", s=[[1, 5, cell], [3, 5, cell]]))
    assert ("#DIV/0!" in str(error.value)) == (b"#DIV/0!" in rest)


def test_merged_labels_and_columns_of_true_and_false(tmp_path, caplog):
    rows = [["north", "a", 1], [None, "b", 2], ["south", "a", 3]]
    labels = read_array(xlsx(tmp_path / "t.xlsx", s=rows)).axes[0].labels
    assert labels == ("north, a", "north, b", "south, a")
    read_array(xlsx(tmp_path / "t.xlsx", s=[["cost", "open"], [1, True], [2, False]]))
    assert "'open' of true and false is left out" in caplog.text


def test_damaged_and_absurd_workbooks(tmp_path):
    data = xlsx(path := tmp_path / "t.xlsx", s=FARMS).read_bytes()
    for damaged in (b"a,b\n1,2\n", data[:-200], data[:900] + bytes(900) + data[1800:3000]):
        path.write_bytes(damaged)
        with pytest.raises(ds.InputError, match="not a workbook, or damaged"):
            read_array(path)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(path)
    with pytest.raises(ds.InputError, match="too large"):
        read_array(path)
