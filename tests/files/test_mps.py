"""An MPS file is read as it is written, or refused with the line and the name."""

import gzip
import json
import random

import highspy
import numpy as np
import pytest
import scipy.sparse

import distsum as ds
from distsum.files.mps import read_mps
from distsum.inputs.arrays import dense
from distsum.sets.shapes import from_ranges

INF = np.inf
FARM = """NAME farm
ROWS
 N obj
 L land
 G demand
COLUMNS
 wheat obj 1 land 1
 wheat demand 3
 rye obj 1 land 2
RHS
 rhs land 10 demand 2
BOUNDS
 UP bnd rye 3
ENDATA
"""
FIXED = """NAME          MY FARM
ROWS
 N  OBJ
 L  LAND 1
 G  DEMAND
COLUMNS
    WHEAT 1   LAND 1              1.   DEMAND              3.
    WHEAT 2   LAND 1              2.                                    00000080
RHS
              LAND 1             10.   DEMAND              2.
BOUNDS
 UP MY BND    WHEAT 2             3.
ENDATA
"""
READ = {"A_ub": [[1, 2], [-3, 0]], "b_ub": [10, -2], "lb": [0, 0], "ub": [INF, 3]}
BOUND = " UP bnd rye 3\n"


def numbers(polyhedron):
    arrays = {name: getattr(polyhedron, name) for name in (*READ, "A_eq", "b_eq")}
    return {name: dense(array).tolist() for name, array in arrays.items() if array is not None}


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "farm.mps").write_text(text)
        return numbers(read_mps(tmp_path / "farm.mps"))

    return read


@pytest.mark.parametrize(
    ("old", "new", "changes"),
    [
        *(("rye", keyword, {}) for keyword in ("name", "RHS", "ranges", "ENDATA", "OBJSENSE")),
        ("\n ", "\n", {}),
        (" ", "\t", {}),
        (" rhs ", " ", {}),
        (" bnd ", " ", {}),
        ("NAME farm\n", "", {}),
        ("ROWS", "OBJSENSE\n MAX\nrows", {}),
        ("ROWS", "OBJSENSE MAX\n* note\nROWS\n N other", {}),
        ("demand 3", "demand .3D+1 $ a note", {}),
        ("RHS\n", "RHS\n rhs obj 7\n", {}),
        ("ENDATA", "QUADOBJ\n rye rye 2\nENDATA\nmade by hand", {}),
        ("demand 3", "demand 1e-15", {"A_ub": [[1, 2], [-1e-15, 0]]}),
        ("demand 3", "demand 1e21", {"A_ub": [[1, 2], [-1e21, 0]]}),
        ("land 10", "land 1e30", {"A_ub": [[-3, 0]], "b_ub": [-2]}),
        (BOUND, " FR bnd rye\n" + BOUND, {"lb": [0, -INF]}),
        (BOUND, BOUND + " MI bnd rye 0\n" + BOUND, {"lb": [0, -INF]}),
        (BOUND, " UP bnd rye -3\n LO bnd rye -1e30\n", {"lb": [0, -INF], "ub": [INF, -3]}),
        (BOUND, " PL rye\n FX wheat 2\n", {"lb": [2, 0], "ub": [2, INF]}),
    ],
)
def test_ways_to_write_it(read, old, new, changes):
    assert read(FARM.replace(old, new)) == READ | changes


@pytest.mark.parametrize("keyword", ["name", "RHS", "QSECTION"])
def test_keywords_as_names_at_the_start_of_a_line(read, keyword):
    text = FARM.replace(" rhs land 10", " land 10\n").replace("\n ", "\n")
    assert read(text.replace("rye", keyword)) == read(text.replace("land", keyword)) == READ


def test_fixed_format_with_spaces_in_names(read):
    assert read(FIXED) == READ
    with pytest.raises(ds.InputError, match="line 12: unknown column 'WHEAT 3'"):
        read(FIXED.replace("BND    WHEAT 2", "BND    WHEAT 3"))


@pytest.mark.parametrize(
    ("kind", "width", "low", "high"),
    [("L", 4, 6, 10), ("L", -4, 6, 10), ("G", -4, 10, 14), ("E", 4, 10, 14), ("E", -4, 6, 10)],
)
def test_ranges(read, kind, width, low, high):
    text = FARM.replace("L land", f"{kind} land").replace(
        "BOUNDS", f"RANGES\n r land {width}\nBOUNDS"
    )
    assert read(text)["b_ub"] == [high, -low, -2]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("land 2", "lands 2", "9: unknown row 'lands'; did you mean 'land'"),
        ("demand 2", "demnd 2", "11: unknown row 'demnd'"),
        ("BOUNDS", "RANGES\n r lnd 1\nBOUNDS", "13: unknown row 'lnd'"),
        ("bnd rye", "bnd rie", "13: unknown column 'rie'"),
        (BOUND, " FR bnd rie\n", "13: unknown column 'rie'"),
        ("demand 3", "land 3", "8: column 'wheat' has a second entry in row 'land'"),
        ("RHS", " wheat obj 1\nRHS", "10: column 'wheat' appears again"),
        ("demand 2", "land 2", "11: row 'land' has a second"),
        (" G demand", " G land", "5: row 'land' is declared twice"),
        (" G demand", " X demand", "5: row 'demand' has the type 'X'"),
        *(("land 2", f"land {w}", f"9: '{w}' is not a number") for w in ("2,5", "nan", "1_0")),
        ("land 10", "land ten", "11: 'ten' is not a number"),
        ("rye 3", "rye 3x", "13: '3x' is not a number"),
        ("land 2", "land inf", "9: column 'rye' has an infinite entry"),
        ("land 2", "land", "9: expected a column.*'rye obj 1 land'"),
        ("land 2", "land 2 demand 1", "9: expected a column"),
        ("rye 3", "rye", "13: expected a bound.*rye"),
        ("demand 2", "demand 1e30", "11: no point can meet row 'demand'"),
        ("rye 3", "rye -3", "13: column 'rye' has a negative upper bound"),
        (BOUND, BOUND + " FR bnd rye\n", "14: column 'rye' has two upper bounds, 3 and inf"),
        (BOUND, BOUND + " FX bnd rye 1\n", "14: column 'rye' has two upper bounds"),
        (BOUND, " LO bnd rye 1e30\n", "13: column 'rye' has the lower bound inf"),
        (BOUND, BOUND + " UP other wheat 1\n", "14: BOUNDS has a second set, 'other'"),
        (" demand 2", "\n other demand 2", "12: RHS has a second set, 'other'"),
        (" UP", " UB", "13: unknown type of bound 'UB'"),
        (BOUND, " BV bnd rye\n", "13: column 'rye' is integer"),
        (" UP", " SC", "13: column 'rye' is semi-continuous"),
        (" rye obj", " M 'MARKER' 'INTORG'\n rye obj", "10: column 'rye' is integer"),
        ("BOUNDS", "BOUND", "12: unknown section 'BOUND'; did you mean 'BOUNDS'"),
        ("ROWS\n", "", "2: expected the section ROWS"),
        ("ENDATA", "QCMATRIX land\n rye rye 1\nENDATA", "14: the section QCMATRIX land"),
        ("ENDATA", "QSECTION land\n rye rye 1\nENDATA", "14: the section QSECTION land"),
        ("ENDATA", "QUADOBJ\n rye rye 1\nBOUND\nENDATA", "16: unknown section 'BOUND'"),
        ("BOUNDS", "OBJSENSE\nBOUND", "14: expected a section's name"),
        ("ENDATA", "ENDATA\n UP bnd wheat 1", "15: .* comes after ENDATA"),
    ],
)
def test_faults_name_the_line_and_the_cause(read, old, new, words):
    with pytest.raises(ds.InputError, match=f"farm.mps: line {words}"):
        read(FARM.replace(old, new))


def test_columns_are_matched_by_name_and_rows_keep_theirs(tmp_path):
    text = FARM.replace("wheat", "blé")
    (tmp_path / "farm.mps.gz").write_bytes(gzip.compress(text.encode()))
    gain = {"numerator": {"kind": "affine", "A": [[10, 1]]}}
    tree = {"sense": "max", "components": [gain], "constraints": {"mps": "farm.mps.gz"}}
    (tmp_path / "p.json").write_text(json.dumps(tree | {"variables": ["rye", "blé"]}))
    problem = ds.load(tmp_path / "p.json")
    np.testing.assert_allclose(ds.solve(problem).x, [3, 4])
    assert problem._labels["A_ub"] == ("land", "demand")
    (tmp_path / "p.json").write_text(json.dumps(tree))
    assert ds.load(tmp_path / "p.json").names == ("blé", "rye")


@pytest.mark.parametrize("seed", range(5))
def test_what_highs_writes_is_read_back(tmp_path, seed):
    rng, (m, n) = np.random.default_rng(seed), (12, 9)
    A = scipy.sparse.csr_array(rng.integers(-2, 3, (m, n)) / 4)
    lower, lb = (rng.choice([-INF, -2.5, 0, 1], size) for size in (m, n))
    upper, ub = (np.maximum(low, rng.choice([INF, -1, 0, 4], len(low))) for low in (lower, lb))
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.addVars(n, lb, ub)
    highs.addRows(m, lower, upper, A.nnz, A.indptr[:-1], A.indices, A.data)
    highs.writeModel(str(tmp_path / "m.mps"))
    assert numbers(read_mps(tmp_path / "m.mps")) == numbers(from_ranges(A, lower, upper, lb, ub))


def test_any_damage_gives_a_set_or_a_clear_error(read):
    rng, refused = random.Random(0), 0
    for _ in range(400):
        words = rng.choice([FARM, FIXED]).replace("\n", " \n ").split(" ")
        words[rng.randrange(len(words))] = rng.choice([*words, "$", "*", "RANGES", "-1e99"])
        try:
            assert read(" ".join(words).replace(" \n ", "\n"))["lb"]
        except ds.InputError:
            refused += 1
    assert refused > 200
