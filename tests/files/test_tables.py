"""The readers of text, tables, .npy and sparse .npz: the right values or a clear error."""

import io
import os
import random
import zipfile

import numpy as np
import pytest
from scipy import sparse

from distsum.core.errors import InputError
from distsum.files import arrays
from distsum.files.tables import columns as table_columns
from distsum.files.tables import reader as tables
from distsum.files.text import read_text

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "firm,labour,capital\nA,1.5,2000\nB,-3,4.25\n"
VALUES = [[1.5, 2000], [-3, 4.25]]
WIDE = ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]


@pytest.fixture
def write(tmp_path):
    def write(content, name="t.csv"):
        path = tmp_path / name
        path.unlink(missing_ok=True)  # an earlier version may still be mapped
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def read_array(path, columns=None):
    return arrays.read_array(path, columns).values


def refusal(path, columns=None):
    with pytest.raises(InputError) as caught:
        read_array(path, columns)
    message = str(caught.value)
    assert message.startswith(f"{path}: ") and message.count(str(path)) == 1
    return message


def saved(save, *values, **options):
    buffer = io.BytesIO()
    save(buffer, *values, **options)
    return buffer.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", *WIDE])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_text_is_decoded(write, encoding, end):
    text = '{"name": "Größe",\n "café": 1}\n'
    assert read_text(write(text.replace("\n", end).encode(encoding)), 1000, "") == text


def test_code_page_of_prose_is_detected(write):
    text = "# Производительность предприятий за прошлый год по данным отчёта\nx = 1\n"
    assert read_text(write(text.encode("cp1251")), 1000, "") == text


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"\xef\xbb\xbf \r\n", "empty"),
        (bytes(range(90)), "not a text file"),
        (b"PK\x03\x04abc", "workbook"),
        ("1,2".encode("utf-16")[:-1], "cut short"),
        (b"1" * 101, "101 bytes, over the limit of 100 bytes; use less"),
    ],
)
def test_unusable_text(write, content, cause):
    with pytest.raises(InputError, match=rf"t\.csv: .*{cause}"):
        read_text(write(content), 100, "use less")


@pytest.mark.parametrize("suffix", [".csv", ".npy", ".npz"])
def test_what_is_not_a_file(tmp_path, suffix):
    assert "no such file" in refusal(tmp_path / f"absent{suffix}")
    (tmp_path / f"folder{suffix}").mkdir()
    assert "a folder" in refusal(tmp_path / f"folder{suffix}")
    os.mkfifo(tmp_path / f"queue{suffix}")
    assert "a pipe" in refusal(tmp_path / f"queue{suffix}")
    assert "cannot be read" in refusal(tmp_path / ("x" * 300 + suffix))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace(",", ",\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n\n,,\n"),
        CLEAN.replace("-", "\u2212"),
        CLEAN.replace("1.5", "１．５"),
        CLEAN.replace("2000", '"2,000"'),
        CLEAN.replace("2000", "2'000"),
        CLEAN.replace("2000", "2E+03"),
        CLEAN.replace("labour", " LABOUR\u00a0"),
        CLEAN.replace("A,", '"Smith; Sons,\nLtd" ,'),
        CLEAN.replace("A,", "#1,").replace("B,", "#2,"),
        CLEAN.replace("A,", "2024-01-31,").replace("B,", "2024-02-29,"),
        CLEAN.replace("\nB", '\n# a "remark\nB'),
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Firms of the north\n" + CLEAN,
        "2024 survey,,\nYear:,2024,\n,,\n" + CLEAN,
        "Firms, 2024\n" + CLEAN,
        "# made 1,2,3\n" + CLEAN,
        "firm;labour;capital\nA;1,5;2.000\nB;-3;4,25\n",
        "firm;labour;capital\nA;1,5;2\u202f000,0\nB;-3;4,25\n",
        '"firm","labour","capital"\n"A","1,5","2000"\n"B","-3","4,25"\n',
        "labour,firm,capital,note\n1.5,A,2000,\n-3,B,4.25,new\n",
        ",labour,capital\n0,1.5,2000\n1,-3,4.25\n",
        "Unnamed: 0,labour,capital\n7,1.5,2000\n3,-3,4.25\n",
        '"","labour","capital"\n"1",1.5,2000\n"2",-3,4.25\n',
        '"labour" "capital"\n"1" 1.5 2000\n"2" -3 4.25\n',
        "labour\tcapital\nA\t1.5\t2000\nB\t-3\t4.25\n",
        ",,\n,labour,capital\n,1.5,2000\n,-3,4.25\n",
        "# labour capital\n1.5e+00 2.0e+03\n-3.0e+00 4.25e+00\n",
    ],
)
@pytest.mark.parametrize("columns", [None, ["labour", "capital"]])
def test_tables_as_people_save_them(write, text, columns):
    array = read_array(write(text), columns)
    assert array.dtype == np.float64 and array.tolist() == VALUES


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    [
        ("t.csv", "1.5,2000\n-3,4.25", VALUES),
        ("T.CSV", "Title\nA,1.5,2000\nB,-3,4.25", VALUES),
        ("t.csv", ",0,1\n0,1.5,2000\n1,-3,4.25", VALUES),
        ("t.csv", ",2020,2021\nA,1.5,2000\nB,-3,4.25", VALUES),
        ("t.csv", "0,1\n1,0", [[0, 1], [1, 0]]),
        ("t.csv", "0e0,1,2\n3,4,5", [[0, 1, 2], [3, 4, 5]]),
        ("t.csv", "1,2,3", [[1, 2, 3]]),
        ("t.csv", "7", [[7]]),
        ("t.csv", "unit cost\n1.125\n\n2.375", [[1.125], [2.375]]),
        ("t.csv", "inf,-Inf\n+infinity,-\u221e", [[np.inf, -np.inf]] * 2),
        ("t.csv", "sep=;\ncost\n1,5\n2", [[1.5], [2]]),
        ("t.csv", "1 234\n5", [[1234], [5]]),
        ("t.csv", "1.234;0.5\n2;3", [[1.234, 0.5], [2, 3]]),
        ("t.csv", "1,234;0,5\n1.234.567;3", [[1.234, 0.5], [1234567, 3]]),
        ("t.csv", "1.234;0,5\n2;3", [[1234, 0.5], [2, 3]]),
        ("t.tsv", "1,5\n2,25", [[1.5], [2.25]]),
        ("t.txt", "100 200\n300 400", [[100, 200], [300, 400]]),
    ],
)
def test_other_shapes(write, name, text, expected):
    assert read_array(write(text, name)).tolist() == expected


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("a,b\n1,\n3,4", "row 2, column 2 ('b'): the cell is empty"),
        ("a,b\n1,\n3,", "row 2, column 2 ('b'): the cell is empty"),
        ("f,a,b\nA,,\nB,3,4", "row 2, column 2 ('a'): the cell is empty"),
        (",2\n3,4", "row 1, column 1: the cell is empty"),
        ("1,\n3,\n5,6", "row 1, column 2: the cell is empty"),
        ("1,,3", "row 1, column 2: the cell is empty"),
        ('a\n1\n""\n3', "row 3, column 1 ('a'): the cell is empty"),
        ("Title\n\na,b\n\n1,2\n3,NA", "row 6, column 2 ('b'): 'NA' is a missing"),
        ('f,a\n"two\nlines",1\nB,nan', "row 4, column 2 ('a'): 'nan' is a missing"),
        ("a,b\n1,NA\n3,NA", "row 2, column 2"),
        ("NA,NA\n1,2", "row 1, column 1"),
        ("a\n1\n#DIV/0!\n3", "row 3, column 1"),
        ("#N/A,2\n3,4", "row 1, column 1"),
        ("a,b\n1,x\n3,y\n5,6", "row 2, column 2"),
        ("1,oops\n3,4", "row 1, column 2"),
        ("oops,2\n3,4", "row 1, column 1"),
        ("1,oops,3", "row 1, column 2"),
        ("l.5\n2", "row 1, column 1"),
        ("1.5x\n2", "row 1, column 1"),
        ("cost\noops\n2", "row 2, column 1"),
        ("a,b\n1,5%\n2,6%", "row 2, column 2"),
        ("a,b\n1,$5\n2,$6", "row 2, column 2"),
        ("a,b\n1,1_000\n2,3", "row 2, column 2"),
        ("a,b\n1,1e999\n2,3", "row 2, column 2 ('b'): '1e999' is too large"),
        ("a,b\n1,2\n3\n5,6", "row 3, column 2: the row has 1 cell,"),
        ("1,2\n3,4,5\n6,7", "row 2, column 3: the row has 3 cells"),
        ("1\n3,4,5\n6,7,8", "row 1, column 2"),
        ("A,1\nB,3,4\nC,6,7", "row 1, column 3"),
        ("a,b\n1,5,2,5\n3,5,4,5", "row 2, column 3"),
        ("a,b\n\n1,5,2,5\n3,5,4,5", "row 3, column 3"),
        ("a,b,c\n1,2\n3,4", "row 2, column 3"),
        ('f,a\n"A,1\n"B",2\nC,3', "row 2: a quotation mark"),
        ("a,A \n1,2", "row 1, column 2: duplicate"),
        ("a;b\n1,234;5", "row 2, column 1 ('a'): '1,234' is ambiguous"),
        ("a\tb\n5\t1.234", "row 2, column 2 ('b'): '1.234' is ambiguous"),
        ('a,b\n"1,234",5', "row 2, column 1 ('a'): '1,234' is ambiguous"),
        ("1,5;2.5;1.234", "row 1, column 3: '1.234' is ambiguous"),
        ("1,5;1\n2.5;1", "row 2, column 1: '2.5' does not fit"),
        ("cost\n1,5\n2,5", "row 2, column 1: '1,5' may be one number"),
        ("1,5\n2,05", "row 2, column 1: '2,05' may be one number"),
        ("1 234\n5 678", "row 1, column 1: '1 234' may be one number"),
        ("0,1,2\n3,4,5", "row 1, column 1: the row 0, 1, 2 may be a header"),
        ("0,1\n3.0,4.5", "may be a header"),
        ("firm,2020,2021\nA,1,2", "row 1, column 2: the row 2020, 2021 may be a header"),
        (",a\n0.5,1\n1.5,2", "row 1, column 1: the column has no name"),
        (CLEAN + "Total,-1.5,2004.25", "row 4, column 1: 'Total'"),
        ("a,b\n", "no numbers"),
    ],
)
def test_faults_are_located(write, text, expected):
    assert expected in refusal(write(text))


def test_columns_by_name(write):
    path = write("id,x,X,Unit  cost,gap\n1,2,3,4,\n5,6,7,8,NA\n")
    assert read_array(path, ["unit\u00a0COST", "X", "x"]).tolist() == [[4, 3, 2], [8, 7, 6]]
    assert "row 2, column 5" in refusal(path, ["gap"])
    assert "row 1: unknown column 'unit cots'; did you mean 'Unit  cost'" in refusal(
        path, ["unit cots"]
    )
    assert read_array(path, ["id", "ID"]).tolist() == [[1, 1], [5, 5]]
    assert "'columns' is empty" in refusal(path, [])
    assert "duplicate" in refusal(write("a,b,a\n1,2,3"), ["a"])
    assert "no header" in refusal(write("1,2\n3,4"), ["a"])
    assert read_array(write("0,1,2\n3,4,5"), ["2", "0"]).tolist() == [[5, 3]]
    assert read_array(write("firm,2020,2021\nA,1,2"), ["2021"]).tolist() == [[2]]
    assert read_array(write("cost\n1,5\n2\n"), ["cost"]).tolist() == [[1.5], [2]]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Größe", "cp1252"), ("ilość", "cp1250"), ("труд", "cp1251"), ("労働", "cp932")],
)
def test_names_in_code_pages(write, name, encoding):
    assert read_array(write(f"a;{name}\n1;2,5".encode(encoding)), [name]).tolist() == [[2.5]]


def test_a_table_is_parsed_once_and_never_stale(write, monkeypatch):
    calls, parse = [], tables.parse_table
    monkeypatch.setattr(tables, "parse_table", lambda *args: calls.append(1) or parse(*args))
    path = write("once,b\n1,2\n")
    read_array(path, ["b"])[:] = 0
    assert read_array(path, ["b", "once"]).tolist() == [[2, 1]] and len(calls) == 1
    before = path.stat()
    path.write_text("once,b\n1,3\n")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert read_array(path, ["b"]).tolist() == [[3]]


def test_long_table_is_exact(write):
    values = np.random.default_rng(0).normal(size=(2000, 5))
    text = saved(np.savetxt, values, delimiter=",")
    np.testing.assert_array_equal(read_array(write(text)), values)
    german = text.replace(b",", b";").replace(b".", b",")
    np.testing.assert_array_equal(read_array(write(german)), values)
    assert "row 2001, column 3" in refusal(write(text + b"1,2,x,4,5\n"))


def test_limits_and_suffixes(write, monkeypatch):
    assert "save it as .xlsx" in refusal(write("x", "t.XLS"))
    assert "save it as .csv" in refusal(write("x", "t.mat"))
    assert "'columns' needs a table" in refusal(write("x", "t.npy"), ["a"])
    assert "'columns' needs a table" in refusal(write("x", "t.npz"), ["a"])
    monkeypatch.setattr(tables, "MAX_BYTES", 10)
    assert "save the array as .npy" in refusal(write(CLEAN))


@pytest.mark.parametrize("dtype", ["<f8", ">f4", "i2", "u1", "?"])
@pytest.mark.parametrize("shape", [(), (6,), (2, 3), (3, 2, 2)])
@pytest.mark.parametrize("order", ["C", "F"])
def test_npy_is_mapped(write, dtype, shape, order):
    values = np.arange(np.prod(shape)).reshape(shape).astype(dtype, order=order)
    array = read_array(write(saved(np.save, values), "t.NPY"))
    assert isinstance(array, np.memmap) and not array.flags.writeable
    np.testing.assert_array_equal(array, values, strict=True)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (saved(np.save, np.ones(4))[:-1], "truncated"),
        (saved(np.save, np.ones(4))[:40], "cut short"),
        (saved(np.save, np.ones(4)) * 2, "more than one array"),
        (saved(np.save, np.array([{}])), "never unpickled"),
        (saved(np.save, np.array([1j])), "complex numbers"),
        (saved(np.save, np.array(["1"])), "strings"),
        (saved(np.save, np.ones((0, 2))), "array is empty"),
        (b"1,2,3\n4,5,6", "numpy.save"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_npy(write, content, cause):
    assert cause in refusal(write(content, "t.npy"))


DENSE = np.array([[1, 0, 2, 0], [0, 0, 0, 3], [4, 0, 5, 0], [0, 6, 0, 0], [0] * 4, [7, 0, 0, 8]])
CSR = {"format": "csr", "shape": [2, 2], "data": [1.0, 2], "indices": [0, 1], "indptr": [0, 1, 2]}


def sparse_file(form):
    matrix = sparse.csr_matrix(DENSE)
    matrix = matrix.tobsr((3, 2)) if form == "bsr" else matrix.asformat(form)
    return saved(sparse.save_npz, matrix)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia", "bsr"])
def test_sparse_formats(write, form):
    matrix = read_array(write(sparse_file(form), "t.npz"))
    assert isinstance(matrix, sparse.csr_array) and matrix.has_canonical_format
    np.testing.assert_array_equal(matrix.toarray(), DENSE.astype(float), strict=True)


def test_sparse_repeats_and_vectors(write):
    repeated = sparse.coo_array((np.int8([100, 100]), ([0, 0], [1, 1])), shape=(1, 2))
    for matrix in (repeated, sparse.coo_array([0, 200]), sparse.csr_array([0, 200])):
        path = write(saved(sparse.save_npz, matrix), "t.npz")
        assert read_array(path).toarray().tolist() == [[0, 200]]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"indices": [0, 2]}, "outside"),
        ({"indices": [-1, 0]}, "outside"),
        ({"indices": [0.5, 1]}, "integers"),
        ({"indptr": [0, 9, 2]}, "indptr"),
        ({"indptr": [0, 2]}, "indptr"),
        ({"data": [1j, 2]}, "complex"),
        ({"data": [{}, 2]}, "never unpickled"),
        ({"data": [1, np.nan]}, "entry [1, 1] is NaN"),
        ({"shape": [2, -2]}, "axes"),
        ({"format": "lil"}, "unknown format"),
        ({"format": "coo", "row": [0, 1], "col": [0, 1], "shape": [10**15, 2]}, "memory"),
    ],
)
def test_corrupt_sparse(write, change, cause):
    assert cause in refusal(write(saved(np.savez, **CSR | change), "t.npz"))


def test_dense_archive(write):
    assert "numpy.savez" in refusal(write(saved(np.savez, data=DENSE), "t.npz"))


def mutated(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(data) + 1)
        byte = rng.choice([rng.randbytes(1), bytes([rng.choice(b'01,;.\t\n "#-e')])])
        data[at : at + rng.randint(0, 1)] = byte * rng.randint(0, 1)
    return bytes(data[: rng.randrange(len(data) + 1)] if rng.random() < 0.2 else data)


def attempt(path, columns=None):
    try:
        return read_array(path, columns)
    except InputError as error:
        assert str(error).startswith(str(path))
        return None


ROUNDS = int(os.environ.get("DISTSUM_FUZZ_ROUNDS", 500))


def test_fuzzed_tables(write):
    rng = random.Random(0)
    texts = [CLEAN, "1,2\n3,4", "T\n# c\n;a;b\n0;1,5;2\n1;3;4", '"a" "b"\n"1" 1 2', "a\n1,5\n2"]
    for _ in range(3 * ROUNDS):
        data = rng.choice(texts).encode(rng.choice(["utf-8"] * 5 + ["utf-16"]))
        path = write(mutated(data, rng), "t" + rng.choice([".csv", ".tsv", ".txt"]))
        array = attempt(path, rng.choice([None, None, ["a"], ["labour"]]))
        assert array is None or (array.ndim == 2 and array.size and not np.isnan(array).any())


def test_a_typo_never_drops_a_row_or_a_column(write):
    rng = random.Random(1)
    for _ in range(ROUNDS):
        m, n, delimiter = rng.randint(2, 4), rng.randint(1, 3), rng.choice(",;\t")
        rows = [[str(rng.choice([3, -17, 2.5, 40.25])) for _ in range(n)] for _ in range(m)]
        row, j = rng.choice(rows), rng.randrange(n)
        at = rng.randrange(len(row[j]) + 1)
        row[j] = row[j][:at] + rng.choice("xO?/*%") + row[j][at:]
        # Alone at the top of a file, x3 is a fair name for a column.
        if n == 1 or rng.random() < 0.5:
            rows.insert(0, list("abc"[:n]))
        if rng.random() < 0.5:
            rows = [["name", *row] for row in rows]
        text = "\n".join(map(delimiter.join, rows))
        assert attempt(write(text)) is None, text


def test_fast_path_agrees_with_the_careful_one(monkeypatch):
    def outcome(text):
        try:
            columns = table_columns.parse_table(text, ".csv", False).columns
        except InputError as error:
            return str(error)
        return [(c.is_data, c.doubt, c.fault or c.values.tolist()) for c in columns]

    rng, taken = random.Random(4), 0
    text = ",f,a,b\n" + "".join(f"{i},firm,{i}.5,1.23{i % 10}\n" for i in range(16))
    texts = [text, text.replace(",", "\t"), text.replace(",", ";").replace(".", ",")]
    for _ in range(ROUNDS):
        text = rng.choice(texts)
        text = text[:-50] + mutated(text[-50:].encode(), rng).decode("latin-1")
        monkeypatch.setattr(table_columns, "_HEAD_LINES", 400)
        careful = outcome(text.replace("\r", ""))
        monkeypatch.setattr(table_columns, "_HEAD_LINES", 8)
        assert outcome(text.replace("\r", "")) == careful, text
        taken += table_columns._parse_long(text, ".csv", False) is not None
    assert taken > ROUNDS / 20


def test_fuzzed_npy(write):
    rng, data = random.Random(2), saved(np.save, DENSE.astype("f4"))
    for _ in range(ROUNDS):
        path = write(mutated(data, rng), "t.npy")
        array = attempt(path)
        assert array is None or path.read_bytes().endswith(array.tobytes("A"))


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "dia", "bsr"])
def test_fuzzed_npz(write, form):
    rng, data = random.Random(3), sparse_file(form)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for _ in range(ROUNDS // 5):
        matrix = attempt(write(mutated(data, rng), "t.npz"))
        assert matrix is None or (matrix.toarray() == DENSE).all()

        # Damage that the archive's checksums do not show. A changed shape could be valid and huge.
        name = rng.choice(sorted(members.keys() - {"shape.npy"}))
        damaged, buffer = bytearray(members[name]), io.BytesIO()
        damaged[rng.randrange(120, len(damaged))] = rng.choice([0, 1, 2, 5, 127, 255])
        with zipfile.ZipFile(buffer, "w") as archive:
            for member, content in (members | {name: bytes(damaged)}).items():
                archive.writestr(member, content)
        matrix = attempt(write(buffer.getvalue(), "t.npz"))
        if matrix is not None:
            matrix.check_format(full_check=True)


def test_one_letter_from_a_code_page_does_not_garble_utf8(tmp_path):
    (path := tmp_path / "t.csv").write_bytes("größe,".encode() + b"caf\xe9\n1.5,2\n")
    assert arrays.read_array(path).axes[1].labels == ("größe", "café")
