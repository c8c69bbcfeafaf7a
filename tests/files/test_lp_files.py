"""An LP file is read as it is written, or refused with the line."""

import gzip
import json

import highspy
import numpy as np
import pytest

import distsum as ds
from distsum.files.lp import read_lp
from distsum.files.mps import read_mps
from distsum.inputs.arrays import dense

FARM = """\\* Made up *\\
Maximize
 profit: wheat + rye
Subject To
 land: wheat + 2 rye <= 10
 demand: 3 wheat >= 2
Bounds
 rye <= 3
End
"""


def arrays(polyhedron):
    found = (getattr(polyhedron, name) for name in ("A_ub", "b_ub", "A_eq", "b_eq", "lb", "ub"))
    return [None if array is None else dense(array).tolist() for array in found]


def read(text, tmp_path):
    (tmp_path / "farm.lp").write_text(text)
    return read_lp(tmp_path / "farm.lp")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("", ""),
        ("Maximize\n", "MIN "),
        ("Subject To\n", "s.t. "),
        ("wheat + rye", "wheat + rye + [ wheat ^ 2 + 2 wheat * rye ] / 2 + 7"),
        ("wheat + 2 rye <= 10", "+1e0 wheat\n + rye \\ so far\n - - 1.rye + 5\n =< 15"),
        ("land: wheat + 2 rye <= 10", "wheat+2rye<10"),
        ("demand: 3 wheat >= 2", "end : 2 <= 3 wheat <= 1e30"),
        ("demand: 3 wheat >= 2", "bounds: -3 wheat <= -2"),
        ("rye <= 3", "0 <= rye <= 3\n wheat <= +Infinity"),
        ("rye <= 3", "rye free\n 3 >= rye\n rye >= 0"),
        ("End", "Generals\nBinaries\nend"),
        ("rye", "rye[north,2]"),
        ("wheat", "max"),
    ],
)
def test_spellings(old, new, tmp_path):
    expected = [[[1, 2], [-3, 0]], [10, -2], None, None, [0, 0], [np.inf, 3]]
    assert arrays(read(FARM.replace(old, new), tmp_path)) == expected


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("End\n", "", "no End line"),
        ("End\n", "End\n rye >= 1", "line 10: .* after End"),
        ("Subject To", "Subject Too", "line 5: a constraint stands in the objective"),
        ("Bounds", "Bonds", "line 8: expected"),
        ("Maximize\n profit:", "max: 3 wheat;", "lp_solve"),
        ("2 rye", "2,5 rye", "line 5: a number has a comma"),
        ("2 rye", "2 * rye", "line 5: products"),
        ("2 rye", "[ rye ^ 2 ]", "line 5: products and quadratic"),
        ("+ 2 rye", "2 rye", "line 5: expected \\+"),
        ("<= 10", "<= 10 rye", "line 5: .*on the left"),
        ("<= 10", "<= 10 + rye", "line 5: .*on the left"),
        ("<= 10", "<= rye", "line 5: .*on the left"),
        ("<= 10", "= 1 -> rye <= 1", "line 5: indicator"),
        ("<= 10", ">= inf", "line 5: no point"),
        ("demand", "land", "line 6: row 'land' is declared twice"),
        (" rye <= 3", " ryes <= 3", "line 8: .*did you mean 'rye'"),
        (" rye <= 3", " rye <= 3\n rye <= 4", "line 9: .*two upper bounds"),
        (" rye <= 3", " rye <= -3", "negative upper bound"),
        (" rye <= 3", " 1 <= rye >= 2", "a range must"),
        ("End", "General\n rye\nEnd", "line 10: .*'rye' is integer"),
        ("End", "SOS\n s: S1:: rye:1\nEnd", "line 10: this section is not read"),
    ],
)
def test_refusals(old, new, words, tmp_path):
    with pytest.raises(ds.InputError, match=words):
        read(FARM.replace(old, new), tmp_path)


@pytest.mark.parametrize("seed", range(4))
def test_what_highs_writes_is_the_same_set_in_both_formats(seed, tmp_path):
    rng, highs = np.random.default_rng(seed), highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.addVars(40, rng.choice([-np.inf, -2, 0, 1], 40), rng.choice([1, 5, np.inf], 40))
    highs.changeColsCost(40, np.arange(40, dtype=np.int32), np.ones(40))
    for low, high in rng.choice([(-np.inf, 3), (-1, np.inf), (2, 2)], 12):
        highs.addRow(low, high, 40, np.arange(40, dtype=np.int32), rng.normal(size=40).round(2))
    for name in ("p.lp", "p.mps"):
        highs.writeModel(str(tmp_path / name))
    assert arrays(read_lp(tmp_path / "p.lp")) == arrays(read_mps(tmp_path / "p.mps"))


@pytest.mark.parametrize("key", ["lp", "mps"])
def test_columns_are_matched_by_name(key, tmp_path):
    (tmp_path / "farm.LP.gz").write_bytes(gzip.compress(FARM.encode()))
    tree = {"sense": "max", "variables": ["rye", "wheat"], "constraints": {key: "farm.LP.gz"}}
    tree["components"] = [{"numerator": {"kind": "affine", "A": [[3, 1]]}}]
    (tmp_path / "p.json").write_text(json.dumps(tree))
    assert ds.solve(ds.load(tmp_path / "p.json")).x.tolist() == pytest.approx([3, 4])


def test_a_variable_may_have_only_a_bound(tmp_path):
    (tmp_path / "farm.lp").write_text(FARM.replace("End", " oats <= 4\nEnd"))
    assert read_lp(tmp_path / "farm.lp", 3).ub.tolist() == [np.inf, 3, 4]
