import copy
import gzip
import json
import random

import h5py
import numpy as np
import pytest
import scipy.sparse
from random_problems import draw_case

import distsum as ds

BASE = {
    "sense": "max",
    "components": [
        {
            "numerator": {"kind": "affine", "A": [[1, 2], [3, 1]], "b": [0, 1]},
            "denominator": {"kind": "affine", "A": [[1, 1], [1, 2]], "b": [1, 1]},
        }
    ],
    "constraints": {"A_ub": [[1, 1]], "b_ub": [4], "lb": 0},
    "x0": [1, 1],
}
BEST = 4 / 5 + 13 / 5  # at (4, 0)
TOML = """sense = " Max"
variables = ["wheat", "rye"]
[[components]]
numerator = {kind = "AFFINE", A = [[1, 2], [3, 1]], b = [0, 1]}
denominator = {kind = "Affine", A = [[1, 1], [1, 2]], b = 1}
[constraints]
A_ub = [[1, 1]]
b_ub = 4
lb = 0
ub = inf
"""
MPS = """NAME plan
ROWS
 N cost
 L land
 G some
COLUMNS
 wheat cost 7 land 1
 wheat some 1
 rye land 1 some 2
RHS
 rhs land 4 some 1
RANGES
 range some 2
BOUNDS
 UP bound wheat 2.5
ENDATA
"""


def best(path):
    return ds.solve(ds.load(path), starts=2).fun


def written(folder, tree):
    (folder / "problem.json").write_text(json.dumps(tree))
    return folder / "problem.json"


def changed(path, value):
    tree = node = copy.deepcopy(BASE)
    *steps, last = [int(key) if key.isdigit() else key for key in path.split("/")]
    for step in steps:
        node = node[step]
    node[last] = value
    return tree


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    ("name", "text"),
    [("p.JSON", json.dumps(BASE, indent=1)), ("p.toml", TOML)],
    ids=["json", "toml"],
)
def test_text_files_as_editors_save_them(tmp_path, name, text, encoding):
    (tmp_path / name).write_text(text, encoding, newline="\r\n")
    assert best(tmp_path / name) == pytest.approx(BEST)


@pytest.mark.parametrize("suffix", ["json", "toml", "h5"])
@pytest.mark.parametrize("seed", [5, 13, 15, 20, 26])
def test_save_and_load_change_no_bit(tmp_path, suffix, seed):
    problem = draw_case(seed).problem()[0]
    problem.names = tuple(f'x "{j}" é\n' for j in range(problem.n))
    ds.save(problem, tmp_path / f"p.{suffix}")
    loaded = ds.load(tmp_path / f"p.{suffix}")
    assert loaded.names == problem.names
    ds.solve(problem, "ring", max_iter=1, out=tmp_path / "run.h5")
    # Resuming compares the digest of every array.
    assert ds.solve(loaded, max_iter=2, out=tmp_path / "run.h5", resume=True).status != "running"


@pytest.mark.parametrize("suffix", ["json", "toml", "h5"])
def test_levels_and_optimal_values_are_saved(tmp_path, suffix):
    term, path = ds.Affine(np.eye(2)), tmp_path / f"p.{suffix}"
    ds.save(ds.feasible([term >= [1, 2], term <= 3], ds.Box([None, 0])), path)
    x = ds.solve(ds.load(path)).x
    assert (np.clip(x, [1, 2], 3) == x).all()
    ds.save(ds.maximize(term, ds.Box(0, 1), optimal=[5, 7]), path)
    assert ds.solve(ds.load(path), "ring").bound == 12


def test_hdf5_written_with_plain_h5py(tmp_path):
    with h5py.File(tmp_path / "p.h5", "w") as file:
        file.attrs["sense"] = np.bytes_("MAX")
        for name, term in BASE["components"][0].items():
            group = file.create_group(f"components/0/{name}")
            group.attrs["kind"] = np.bytes_("affine")
            group["A"] = np.array(term["A"], ">i2")
            group["b"] = np.array(term["b"], np.float32)[:, None]
        file["constraints/A_ub"], file["constraints/b_ub"] = [[1, 1]], [[4]]
        file["constraints"].attrs["lb"] = np.int32(0)
        file["variables"] = [b"wheat", b"rye"]
        file.flush()
        assert best(tmp_path / "p.h5") == pytest.approx(BEST)  # while it is still open
    assert ds.load(tmp_path / "p.h5").names == ("wheat", "rye")


def test_arrays_from_other_files(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/firms.csv").write_text("firm;Wheat;Rye;fixed\nA;1,0;2,0;0\nB;3,0;1,0;1\n")
    np.save(tmp_path / "cost.npy", np.array([[1, 1], [1, 2]], np.int8))
    scipy.sparse.save_npz(tmp_path / "land.npz", scipy.sparse.coo_array([[1, 1]]))
    tree = changed("components/0/denominator/A", "cost.npy")
    tree["components"][0]["numerator"] |= {
        "A": {"file": "data\\firms.csv", "columns": ["wheat", "rye"]},
        "b": {"file": "data/firms.csv", "columns": ["fixed"]},
    }
    tree["constraints"]["A_ub"] = "land.npz"
    assert best(written(tmp_path, tree)) == pytest.approx(BEST)


def test_a_norms_matrices_from_a_table(tmp_path):
    (tmp_path / "A.csv").write_text("1,0\n0,1\n2,0\n0,2\n")
    norm = {"kind": "norm", "A": "A.csv", "b": [[-3, -4], [0, 0]]}
    assert best(
        written(tmp_path, {"sense": "min", "components": [{"numerator": norm}]})
    ) == pytest.approx(5)


@pytest.mark.parametrize("kind", ["h5", "npy", "sparse"])
def test_large_arrays_are_read_and_checked_by_the_solve(tmp_path, kind):
    A = np.random.default_rng(0).random((30_000, 4))
    tree = {"sense": "min", "components": [{"numerator": {"kind": "affine", "A": "A.npy"}}]}
    path = (
        written(tmp_path, tree | {"constraints": {"lb": 1}}) if kind == "npy" else tmp_path / "p.h5"
    )
    np.save(tmp_path / "A.npy", A)
    if kind != "npy":
        ds.save(
            ds.minimize(ds.Affine(A if kind == "h5" else scipy.sparse.csr_array(A)), ds.Box(1)),
            path,
        )
    assert best(path) == pytest.approx(A.sum())
    A[20_000, 2] = np.nan
    np.save(tmp_path / "A.npy", A)
    if kind != "npy":
        with h5py.File(path, "r+") as file:
            stored = file["components/0/numerator/A"]
            (stored if kind == "h5" else stored["data"])[...] = A if kind == "h5" else A.ravel()
    with pytest.raises(ds.InputError, match=r"components\[0\].numerator: A\[20000, 2\] is NaN"):
        best(path)


def test_mps_rows_ranges_and_bounds_apply(tmp_path):
    (tmp_path / "plan.txt").write_text(MPS, newline="\r\n")
    (tmp_path / "plan.mps.gz").write_bytes(gzip.compress(MPS.encode()))
    total = {"numerator": {"kind": "affine", "A": [[1, 1]]}}
    for name in ("plan.txt", "plan.mps.gz"):
        tree = {"sense": "max", "components": [total], "constraints": {"mps": name}}
        np.testing.assert_allclose(ds.solve(ds.load(written(tmp_path, tree))).x, [2.5, 0.25])
    for text, words in ((MPS[:90], "truncated"), (MPS.replace(" UP ", " UI "), "integer")):
        (tmp_path / "plan.txt").write_text(text)
        with pytest.raises(ds.InputError, match=words):
            ds.load(written(tmp_path, changed("constraints/mps", "plan.txt")))


TOP = "components/0/numerator"


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        ("sense", "maximise", "unknown sense 'maximise'; did you mean 'max'"),
        ("constraint", {}, "unknown key 'constraint'; did you mean 'constraints'"),
        ("constraints/a_ub", 1, "constraints: unknown key 'a_ub'; did you mean 'A_ub'"),
        (f"{TOP}/kind", "afine", r"components\[0\].numerator: unknown kind.*'affine'"),
        (f"{TOP}/A", [[1, 2], [3]], r"numerator: A is not rectangular: A\[1\] has 1 number"),
        (f"{TOP}/A", [[1, 2], [3, float("nan")]], r"A\[1, 1\] is NaN"),
        (f"{TOP}/A", [[1, None], [3, 1]], r"A\[0, 1\] is empty"),
        (f"{TOP}/A", [[1, 2], [True, 1]], r"A\[1\]\[0\] is true"),
        (f"{TOP}/A", [[1, "2"], [3, 1]], r"A\[0\]\[1\] is the text '2'"),
        ("constraints/lb", [None, False], r"lb\[1\] is false"),
        ("x0", ["1_0", 1], "the text '1_0'"),
        (f"{TOP}/A", None, "the key 'A' is missing"),
        (f"{TOP}/A", "absent.csv", "absent.csv"),
        (f"{TOP}/b", [1, 2, 3], "b has 3 numbers, but needs 2"),
        ("components/0/at_most", 1, "need sense 'feasible'"),
        ("components", [], "components is empty"),
        ("constraints/b_ub", [4, 5], "b_ub has 2 numbers, but needs 1"),
        ("constraints/lb", [0, float("nan")], r"lb\[1\] is NaN"),
        ("constraints/ball", {"center": 0}, "'radius' is missing"),
        ("x0", [1], "x0 has 1 number, but there are 2 variables"),
        ("variables", ["a"], "1 names of variables"),
        ("format_version", 2, "upgrade"),
    ],
)
def test_faults_name_the_file_the_place_and_the_cause(tmp_path, path, value, words):
    with pytest.raises(ds.InputError, match=f"problem.json: .*{words}"):
        ds.load(written(tmp_path, changed(path, value)))


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("p.json", json.dumps(BASE)[:50], "line 1, column"),
        ("p.json", '{"sense": "min", "sense": "max"}', "twice"),
        ("p.json", "[" * 100_000, "100,000 deep, over the limit of 32"),
        ("p.toml", "sense = ", "not valid TOML"),
        ("p.toml", "a = " + "[" * 5000, "limit of 32"),
        ("p.toml", "a." * 20_000 + "a = 1", "20,001 deep, over the limit of 32"),
        ("p.toml", "[" + "'a' . " * 20_000 + "a]", "20,001 deep"),
        ("p.toml", "b = {c = '#', " + '"=".1.' * 10_000 + "a = 1}", "20,001 deep"),
        ("p.toml", 'b = """\n\\"""\n"""\n[[' + "a." * 20_000 + "a]]", "20,001 deep"),
        ("p.toml", "b = " + ("{" + "a." * 30 + "a = ") * 30 + "1" + "}" * 30, "limit of 32"),
        ("p.toml", "a = ['#', " + "[" * 5000, "limit of 32"),
        ("p.json", '["\\"", ' + "[" * 5000 + '""', "limit of 32"),
        ("p.toml", "a = " + '"\\' * 200_000, "not valid TOML"),
        ("p.h5", "text", "not an HDF5 file"),
        ("p.txt", "text", "must end in"),
    ],
    ids=range(15),
)
def test_unreadable_files(tmp_path, name, content, words):
    (tmp_path / name).write_text(content)
    with pytest.raises(ds.InputError, match=words):
        ds.load(tmp_path / name)


def test_dots_and_brackets_in_text_and_numbers_are_no_nesting(tmp_path):
    name, row = "a." * 40 + "[" * 40, ", ".join(["1.5"] * 40)
    (tmp_path / "p.toml").write_text(
        f"sense = 'min' # {name}\nvariables = ['{name}']\n[[components]]\n"
        f"numerator.kind = 'affine'\nnumerator.b = [{row}]\nnumerator.A = {[[0.5]] * 40}\n"
    )
    problem = ds.load(tmp_path / "p.toml")
    assert (problem.m, problem.names) == (40, (name,))


def test_what_cannot_fit_is_refused_at_once(tmp_path):
    with pytest.raises(ds.InputError, match=r"needs [\d,.]+ GB of memory.*more nodes"):
        ds.solve(ds.load("mcdpe:productions=1e12,factors=1000"))
    with pytest.raises(ds.InputError, match="GB of memory"):
        ds.load("mcdpe:projects=1e9,factors=1e6")
    with open(tmp_path / "p.json", "wb") as file:
        file.truncate(200_000_000)
    with pytest.raises(ds.InputError, match=r"over the limit of 100.*HDF5"):
        ds.load(tmp_path / "p.json")


def paths(node, prefix=""):
    items = (
        node.items()
        if isinstance(node, dict)
        else enumerate(node)
        if isinstance(node, list)
        else ()
    )
    for key, child in items:
        yield f"{prefix}{key}"
        yield from paths(child, f"{prefix}{key}/")


def test_any_value_in_any_place_gives_a_result_or_a_clear_error(tmp_path):
    odd = [
        None,
        True,
        "",
        "x",
        "\0",
        -1,
        10**400,
        1e308,
        [],
        [[]],
        [[[1]]],
        [1, [2]],
        {},
        {"file": 3},
    ]
    refused = 0
    for path in paths(BASE):
        for value in odd:
            try:
                ds.solve(ds.load(written(tmp_path, changed(path, value))), starts=1, max_iter=5)
            except ds.DistsumError as error:
                assert "problem.json" in str(error) or value == 1e308, (path, value)
                refused += 1
    assert refused > 300


@pytest.mark.parametrize("suffix", ["json", "toml", "h5"])
def test_damaged_bytes_give_a_problem_or_a_clear_error(tmp_path, suffix):
    path, rng, refused = tmp_path / f"p.{suffix}", random.Random(0), 0
    ds.save(ds.load(written(tmp_path, BASE)), path)
    clean = path.read_bytes()
    for _ in range(150):
        data = bytearray(clean[: rng.randrange(len(clean))] if rng.random() < 0.2 else clean)
        for _ in range(3 * bool(data)):
            data[rng.randrange(len(data))] = rng.randrange(32, 127)
        path.write_bytes(data)
        try:
            assert ds.load(path).m == 2
        except ds.InputError:
            refused += 1
    assert refused > 20


def test_the_generator_draws_the_papers_ranges():
    problem = ds.load("mcdpe:projects=30,factors=20,productions=400,seed=1,budget=25")
    profit, cost = (term._take(0, 400).fields for term in problem._groups[0]._terms)
    region = problem._region
    assert 9.9 < profit["scale"].max() <= 10
    np.testing.assert_allclose(profit["exponents"].sum(axis=1), 1)
    for draws in (cost["A"], cost["b"], -region.A_ub[:30], -region.b_ub[:30] / 10):
        assert 0 <= draws.min() < 0.2 < 0.8 < draws.max() <= 1
    assert (region.A_ub[30].tolist(), region.b_ub[30]) == ([1] * 20, 25)
    assert np.array_equal(
        problem._groups[0]._denominator._take(37, 50).fields["A"], cost["A"][37:50]
    )


def test_save_never_replaces_a_run_file(tmp_path):
    problem = ds.load(written(tmp_path, BASE))
    out = ds.solve(problem, out=tmp_path / "run.h5").out
    with pytest.raises(ds.InputError, match="run file"):
        ds.save(problem, out)
    assert ds.open_run(out).fun == pytest.approx(BEST)


@pytest.mark.parametrize("none", [None, "inf", "-inf", float("inf"), [None, "-inf"]], ids=str)
def test_ways_to_write_no_bound(tmp_path, none):
    problem = ds.load(written(tmp_path, changed("constraints/lb", none) | {"format_version": "1"}))
    assert (problem._region.lb == -np.inf).all()
