"""Inputs with the same names are matched by them, in Python and in files."""

import json
import operator

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray

import distsum as ds
from distsum.inputs.arrays import dense

CROPS, SITES = ["wheat", "rye", "oats"], ["north", "south", "east"]
TURN = [1, 2, 0]  # not its own inverse, so an order applied backwards shows
NUMBERS = np.array([[5.0, 1, 2], [1, 3, 7], [4, 6, 8]])
FRAME = pd.DataFrame(NUMBERS, SITES, CROPS)
TURNED = FRAME.iloc[TURN, TURN]
BY_SITE, BY_CROP = (pd.Series([1.0, 2, 3], names).iloc[TURN] for names in (SITES, CROPS))
COUNT = [1, 2, 3]


def arrays(problem, group=0, term=0):
    term = problem._groups[group]._terms[term]
    fields = term._take(0, term.m).fields
    return {name: np.asarray(dense(array)).tolist() for name, array in fields.items()}


@pytest.fixture
def load(tmp_path):
    def load(group, tables, **tree):
        for name, table in tables.items():
            text = table if isinstance(table, str | bytes) else table.to_csv()
            (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        tree = {"sense": "max", "components": [group]} | tree
        (tmp_path / "p.json").write_text(json.dumps(tree))
        return ds.load(tmp_path / "p.json")

    return load


def ratio(top, bottom, b=0):
    return {
        "numerator": {"kind": "affine", "A": top},
        "denominator": {"kind": "affine", "A": bottom, "b": b},
    }


def test_the_answer_does_not_depend_on_the_order_of_named_inputs(caplog):
    plain = ds.Affine(NUMBERS, COUNT) / ds.Affine(NUMBERS**2, COUNT)
    expected = ds.solve(ds.maximize(plain, ds.Polyhedron(NUMBERS, [9, 18, 27], lb=0, ub=COUNT)))
    named = ds.Affine(FRAME, BY_SITE) / ds.Affine(TURNED**2, BY_SITE.to_numpy())
    over = ds.Polyhedron(FRAME.iloc[:, TURN], 9 * BY_SITE, lb=0, ub=BY_CROP)
    result = ds.solve(ds.maximize(named, over))
    assert (result.x.tolist(), result.names) == (expected.x.tolist(), tuple(CROPS))
    assert "position" not in caplog.text


def test_given_names_set_the_order_and_the_terms_stay_as_they_were():
    term = ds.Affine(TURNED)
    problem = ds.minimize(term, ds.Ball(BY_CROP, 1), x0=BY_CROP, names=["Wheat ", "RYE", "oats"])
    assert arrays(problem)["A"] == NUMBERS[TURN].tolist()
    assert problem.x0.tolist() == problem._region.balls[0][0].tolist() == COUNT
    assert term.A.tolist() == TURNED.to_numpy().tolist()


@pytest.mark.parametrize(
    "write",
    [
        lambda frame, _: ds.Affine(FRAME) @ frame[CROPS],
        lambda _, w: (ds.Affine(NUMBERS) @ FRAME.T) * w,
        lambda _, w: ds.Affine(FRAME)[w > 1],
        lambda _, w: (ds.Affine(NUMBERS) + BY_SITE) * w,
        lambda _, w: (BY_SITE / ds.Affine(NUMBERS)) * w,
        lambda _, w: (ds.Log(NUMBERS) / BY_SITE) * w,
        lambda _, w: (ds.Affine(NUMBERS) / ds.Affine(NUMBERS.T) - BY_SITE) * w,
    ],
    ids=range(7),
)
def test_matrices_masks_and_numbers_in_the_algebra(write):
    straight = write(FRAME, BY_SITE.sort_values())(COUNT)
    np.testing.assert_allclose(write(TURNED, BY_SITE)(COUNT), straight)


def test_a_start_given_to_solve():
    problem = ds.minimize(ds.Affine(FRAME), ds.Box(0, 5))
    assert ds.solve(problem, "ring", x0=BY_CROP, max_iter=0).x.tolist() == COUNT


@pytest.mark.parametrize(
    ("make", "name", "expected"),
    [
        (lambda: ds.Log(FRAME, b=BY_SITE.to_frame()), "b", COUNT),
        (lambda: ds.Power(FRAME, BY_SITE.to_frame().T, 2), "b", COUNT),
        (lambda: ds.CobbDouglas(BY_SITE, FRAME / 20), "scale", COUNT),
        (lambda: ds.CobbDouglas(1, TURNED / 32), "exponents", NUMBERS[TURN] / 32),
        (lambda: ds.Affine(BY_CROP), "A", [COUNT]),
        (lambda: ds.Affine([TURNED.loc[site] for site in SITES[:2]]), "A", NUMBERS[:2]),
        (lambda: ds.Affine([BY_CROP, FRAME.iloc[0]]), "A", [COUNT, NUMBERS[0]]),
        (lambda: ds.Affine(xarray.DataArray(TURNED)), "A", NUMBERS[TURN]),
        (lambda: ds.Norm([FRAME, TURNED]), "A", [NUMBERS, NUMBERS[TURN]]),
        (lambda: ds.Norm([FRAME], BY_SITE), "b", [COUNT]),
        (lambda: ds.Norm([FRAME, TURNED], [BY_SITE] * 2), "b", [COUNT, BY_SITE]),
        (lambda: ds.Norm(FRAME, BY_SITE.to_frame().T), "b", [COUNT]),
        (lambda: ds.Quadratic(FRAME, BY_SITE.to_frame(), BY_SITE), "b", [[1], [2], [3]]),
        (lambda: ds.Quadratic(FRAME, BY_SITE.to_frame(), BY_SITE), "c", COUNT),
    ],
)
def test_the_arrays_of_each_term(make, name, expected):
    assert arrays(ds.minimize(make(), names=CROPS))[name] == np.array(expected).tolist()


def test_a_denominator_without_a_frame_follows_its_labelled_constant():
    bottom = ds.Affine(scipy.sparse.csr_array(NUMBERS[TURN]), BY_SITE)
    assert arrays(ds.minimize(ds.Affine(FRAME) / bottom), 0, 1) == {
        "A": NUMBERS.tolist(),
        "b": COUNT,
    }


def test_levels_and_optimal_values():
    term = ds.Affine(FRAME)
    assert (ds.Affine(NUMBERS) / term <= BY_SITE)._level.tolist() == COUNT
    assert [operator.ge(BY_SITE, g)._level.tolist() for g in (term, term / term)] == [COUNT] * 2
    assert ds.minimize(term, optimal=BY_SITE)._groups[0]._optimal.tolist() == COUNT
    split = ds.minimize([ds.Affine(FRAME[:1]), ds.Affine(FRAME[1:])], optimal=BY_SITE)
    assert [group._optimal.tolist() for group in split._groups] == [[1], [2, 3]]


def test_sets_are_matched_when_the_objective_has_no_names():
    over = [ds.Polyhedron(A_eq=FRAME, b_eq=BY_SITE), ds.Polyhedron(TURNED, 1), ds.Box(BY_CROP)]
    problem = ds.minimize(ds.Affine(NUMBERS), [*over, ds.Polyhedron([1, 1, 1], 2)])
    region = problem._region
    assert region.lb.tolist() == region.b_eq.tolist() == COUNT
    assert region.A_ub[:3].tolist() == NUMBERS[TURN].tolist()
    assert problem._labels == {
        "components": None,
        "A_eq": tuple(SITES),
        "A_ub": (*TURNED.index, None),
    }


def test_inputs_match_each_other_though_the_variables_are_called_otherwise(caplog):
    problem = ds.minimize(ds.Affine(FRAME) / ds.Affine(TURNED), names=["x", "y", "z"])
    assert arrays(problem, 0, 1)["A"] == NUMBERS.tolist() and not caplog.text


def test_unrelated_names_go_by_position_and_name_no_variable(caplog):
    other = pd.DataFrame(NUMBERS, list("abc"), list("def"))
    problem = ds.minimize(ds.Affine(TURNED) / ds.Affine(other), x0=pd.Series(COUNT))
    assert arrays(problem, 0, 1)["A"] == NUMBERS.tolist() and problem.x0.tolist() == COUNT
    assert problem.names is None and not caplog.text


@pytest.mark.parametrize("change", [{"rye": "ryes"}, {"south": "suoth"}], ids=str)
def test_overlapping_names_go_by_position_with_one_warning(caplog, change):
    other = TURNED.rename(index=change, columns=change)
    problem = ds.feasible(ds.Affine(FRAME) / ds.Affine(other) <= 1)
    [(old, new)], [warning] = change.items(), caplog.messages
    assert f"only the first have '{new}'; only the second have '{old}'" in warning
    expected = NUMBERS[:, TURN] if old == "rye" else NUMBERS[TURN]
    assert arrays(problem, 0, 1)["A"] == expected.tolist()


def test_row_numbers(caplog):
    counted = pd.DataFrame(NUMBERS)
    assert ds.Affine(counted.set_axis([2, 0, 7]), pd.Series(COUNT)).b.tolist() == COUNT
    assert ds.minimize(ds.Affine(counted)).names is None and not caplog.text
    assert ds.Affine(counted.iloc[TURN], pd.Series(COUNT)).b.tolist() == [2, 3, 1]
    assert ds.Affine(counted, pd.Series(COUNT).iloc[TURN]).b.tolist() == COUNT
    assert caplog.text.count("same numbers in another order") == 2


@pytest.mark.parametrize(
    "index",
    [
        pd.date_range("2024-01-30", periods=3),
        pd.MultiIndex.from_tuples([("a", 2020), ("a", 2021), ("b", 2020)]),
        ["x", "X", "y"],
        [30, 10, 20],
    ],
    ids=["dates", "levels", "case", "numbers"],
)
def test_kinds_of_index(index):
    assert ds.Affine(FRAME.set_axis(index), pd.Series(COUNT, index).iloc[TURN]).b.tolist() == COUNT


def test_repeated_names(caplog):
    frame = FRAME.set_axis(list("aab"))
    assert ds.Affine(frame, pd.Series(COUNT, list("aab"))).b.tolist() == COUNT and not caplog.text
    with pytest.raises(ds.InputError, match="'a' is repeated"):
        ds.Affine(frame, pd.Series(COUNT, list("aba")))
    assert ds.Affine(frame, pd.Series(COUNT, list("abb"))).b.tolist() == COUNT
    assert "go by position" in caplog.text


def test_tables(load):
    tables = {"a.csv": FRAME, "c.csv": TURNED, "site.csv": BY_SITE.rename("v")}
    tables |= {"crop.csv": BY_CROP.rename("v"), "row.csv": "rye,oats,wheat\n2,3,1\n"}
    limits = {"A_ub": "c.csv", "b_ub": {"file": "site.csv", "columns": "v"}, "lb": "crop.csv"}
    group = ratio("a.csv", "c.csv", [2, 3, 1]) | {"optimal": "site.csv"}
    problem = load(group, tables, constraints=limits, x0="row.csv")
    region = problem._region
    assert arrays(problem, 0, 1) == {"A": NUMBERS.tolist(), "b": COUNT}
    assert (region.A_ub.tolist(), region.b_ub.tolist()) == (NUMBERS[TURN].tolist(), [2, 3, 1])
    assert (
        region.lb.tolist() == problem.x0.tolist() == problem._groups[0]._optimal.tolist() == COUNT
    )
    assert (problem.names, problem._labels["components"]) == (tuple(CROPS), tuple(SITES))


def test_listed_columns_go_by_position_and_their_rows_by_name(load):
    listed = {"file": "c.csv", "columns": ["oats", "rye", "wheat"]}
    problem = load(ratio("a.csv", listed), {"a.csv": FRAME, "c.csv": TURNED})
    assert arrays(problem, 0, 1)["A"] == NUMBERS[:, ::-1].tolist()


@pytest.mark.parametrize(
    "table",
    [
        ",site,rye,wheat\n0,s,4,3\n1,n,2,1\n",
        "zone;site;RYE;Wheat\nz;S;4;3\nz;N;2;1\n",
        "rye,wheat,code,site\n4,3,p,s\n2,1,q,n\n",
        "# rye wheat\n2 1\n4 3\n",
    ],
)
def test_ways_that_a_table_has_names(load, table):
    tables = {"a.csv": ",site,wheat,rye\n0,n,1,2\n1,s,3,4\n", "c.txt": table}
    assert arrays(load(ratio("a.csv", "c.txt"), tables), 0, 1)["A"] == [[1, 2], [3, 4]]


def test_a_header_in_a_code_page_that_cannot_be_guessed(load):
    group = {"numerator": {"kind": "affine", "A": "a.csv"}}
    problem = load(
        group, {"a.csv": "żyto,łubin\n2,1\n".encode("cp1250")}, variables=["łubin", "żyto"]
    )
    assert arrays(problem)["A"] == [[1, 2]]


def test_long_tables_and_rows_that_stay_on_disk(load, tmp_path):
    A = np.random.default_rng(0).random((600, 200))
    labels = pd.Series(np.arange(600.0), [f"firm {i}" for i in range(600)], name="b")
    order = np.random.default_rng(1).permutation(600)
    np.save(tmp_path / "A.npy", A[order])
    group = ratio("A.npy", "A.npy", {"file": "turned.csv", "columns": "b"})
    group["numerator"]["b"] = "b.csv"
    tables = {"b.csv": labels, "turned.csv": labels.iloc[order].to_frame().assign(other=1)}
    rows = load(group, tables)._groups[0]._denominator._take(100, 500).fields
    assert np.array_equal(rows["A"], A[100:500]) and rows["b"].tolist() == list(range(100, 500))


@pytest.mark.parametrize(
    "table",
    [
        "town,axis,y,x\nA,u,2,1\nA,v,4,3\nB,v,8,7\nB,u,6,5\n",
        "town,axis,y,x\nA,u,2,1\nB,v,8,7\nA,v,4,3\nB,u,6,5\n",
    ],
    ids=["in blocks", "apart"],
)
def test_a_norms_tables(load, table):
    group = {"numerator": {"kind": "norm", "A": "A.csv", "b": "b.csv"}}
    tables = {"A.csv": table, "b.csv": "town,v,u\nB,40,30\nA,20,10\n"}
    problem = load(group, tables, variables=["x", "y"], sense="min")
    assert arrays(problem) == {"A": [[[1, 2], [3, 4]], [[7, 8], [5, 6]]], "b": [[10, 20], [40, 30]]}
    assert problem._labels["components"] == ("A", "B")
