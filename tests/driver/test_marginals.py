"""Components, labels, and multipliers against finite differences."""

import level_problems
import numpy as np
import pandas as pd
import priced_problems
import pytest
import scipy.optimize
from launch import mpirun

import distsum as ds
from distsum.analysis.answer import constraints

A, C = np.random.default_rng(3).uniform(0.5, 2, (2, 4, 4))
X = ds.Affine(np.eye(4))
RATIOS = ds.Affine(A * [3, 2, 1, 0.2]) / ds.Affine(C, 4)
CONCAVE = ds.Log(A * [3, 2, 1, 0.2], 1)
# The second row is really a bound, the third is idle and the fourth a looser copy of the first.
LINEAR = {
    "A_ub": [[1, 1, 1, 1], [0, 2, 0, 0], [1, -1, 0, 0], [2, 2, 2, 2]],
    "b_ub": [3.0, 1.6, 9, 7],
    "A_eq": [[0, 0, 1, -2]],
    "b_eq": [0.1],
    "lb": [0.0, 0, 0, 0.1],
    "ub": [1.0, 5, 5, 5],
}
KINDS = {"A_ub": "b_ub", "A_eq": "b_eq", "lb": "lb", "ub": "ub"}
STEP = 1e-3


def differences(solve, limits):
    steps = STEP * np.eye(len(limits))
    return [(solve(limits + h).fun - solve(limits - h).fun) / (2 * STEP) for h in steps]


@pytest.mark.parametrize(
    ("state", "components", "method"),
    [
        (ds.maximize, RATIOS, "auto"),
        (ds.maximize, RATIOS, "interior"),
        (ds.maximize, RATIOS, "global"),
        (ds.minimize, -CONCAVE, "gradient"),
        (ds.minimize, ds.Norm(np.eye(4), [-3, -3, -1, 1]), "auto"),
    ],
    ids=range(5),
)
def test_rows_and_bounds(state, components, method):
    def solve(method="auto", starts=1, **changed):
        problem = state(components, ds.Polyhedron(**LINEAR | changed))
        return ds.solve(problem, method, starts=starts, tol=1e-9)

    result = solve(method, None)
    assert set(result.multipliers) == {*KINDS, "ball", "inequalities"}
    assert result.multipliers["A_ub"][1] != 0 and (result.multipliers["A_ub"][2:] == 0).all()
    np.testing.assert_allclose(result.components, components(result.x))
    for kind, name in KINDS.items():
        found = differences(lambda v, name=name: solve(**{name: v}), np.array(LINEAR[name]))
        np.testing.assert_allclose(result.multipliers[kind], found, rtol=1e-3, atol=1e-5)


# Beyond the first few, these draws need one of the rules of polishing.
DRAWS = {"dispatch with curved limits": [141, 183, 372], "network": [35]}


@pytest.mark.parametrize("family", priced_problems.FAMILIES)
def test_prices_lie_between_the_one_sided_differences(family):
    exact = family.startswith(("dispatch", "allocation"))  # these need no further solves
    for seed in [*range(15 if exact else 3), *DRAWS.get(family, [])]:
        assert priced_problems.check(family, seed, most=2) == [], seed


@pytest.mark.parametrize("method", ["auto", "interior", "gradient"])
@pytest.mark.parametrize("small", [1, 1e-3])
def test_the_limit_of_a_small_plant_binds_and_has_its_price(small, method, tmp_path):
    """The marginal costs are 50 for the large plant, and 45 for the small one at its limit."""
    output = ds.Affine(np.eye(2))
    cost = np.array([30, 43]) @ output + np.array([0.01, 1 / small]) @ output**2
    over = ds.Polyhedron([[-1, -1]], [-1000 - small], lb=0, ub=[2000, small])
    result = ds.solve(ds.minimize(cost, over), method, out=tmp_path / "run.h5")
    np.testing.assert_allclose(result.multipliers["ub"], [0, -5], rtol=1e-3)
    binding = ds.open_run(result.out).binding
    assert {kind: rows.tolist() for kind, rows in binding.items()} == {"ub": [1], "A_ub": [0]}


def test_the_price_of_a_bound_at_which_a_ratio_is_zero_over_zero():
    """ln(1 + 3x)/x is 3 − 4.5x near 0."""
    result = ds.solve(ds.maximize(ds.Log([[3]], 1) / ds.Affine([[1]]), ds.Box(0, 1)))
    assert result.multipliers["lb"] == pytest.approx([-4.5], rel=1e-3)


def test_prices_where_a_production_without_a_gradient_is_shut_down():
    profit = [ds.CobbDouglas(1, [[0.5, 0.5, 0]]), ds.Affine([[0, 0, 2]])]
    problem = ds.maximize(profit, ds.Polyhedron([[1, 1, 1]], 3, lb=0))
    assert ds.solve(problem, "interior").multipliers["A_ub"] == pytest.approx([2], rel=1e-3)


def test_the_price_of_a_row_that_keeps_a_denominator_at_its_epsilon():
    ratio = ds.Affine([[0, 1]]) / ds.Affine([[1, -1]], 1e-12)
    result = ds.solve(ds.maximize(ratio, ds.Polyhedron([[-1, 1]], 0, lb=0, ub=1e4)))
    assert result.multipliers["A_ub"] == pytest.approx([1e28], rel=1e-2)


def test_components_that_are_not_the_largest_do_not_cost_a_minimax_its_prices():
    assert ds.solve(level_problems.every_kind()["scene"]).multipliers is not None


def test_a_linear_program_has_scipys_marginals():
    cost = [-3, -2, -1, 4]
    result = ds.solve(ds.minimize(ds.Affine(cost), ds.Polyhedron(**LINEAR)))
    rows = {name: value for name, value in LINEAR.items() if "_" in name}
    theirs = scipy.optimize.linprog(cost, **rows, bounds=np.c_[LINEAR["lb"], LINEAR["ub"]])
    for kind, name in zip(KINDS, ("ineqlin", "eqlin", "lower", "upper"), strict=True):
        np.testing.assert_allclose(result.multipliers[kind], theirs[name].marginals, atol=1e-6)


@pytest.mark.parametrize("method", ["gradient", "interior"])
def test_a_ball(method):
    def solve(radius):
        return ds.solve(ds.maximize(CONCAVE, ds.Ball(1, radius[0])), method, tol=1e-9)

    found = differences(solve, np.array([0.5]))
    np.testing.assert_allclose(solve([0.5]).multipliers["ball"], found, rtol=1e-3)


def test_global_prices_what_is_curved():
    def solve(limits, method="auto"):
        over = [ds.Box(0), ds.Ball(0, limits[0]), ds.Ball(0, 9), X[1] <= limits[1]]
        over.append(ds.Quadratic(np.eye(4)[[0, 2]], [0, 0]) <= limits[2])
        over.append(ds.Exp(np.eye(4)[:2]).sum() <= limits[3])
        return ds.solve(ds.maximize(RATIOS[:2], over), method, tol=1e-8)

    limits = np.array([1.0, 0.9, 0.5, 50])
    found = solve(limits, "global").multipliers
    prices = [found["ball"][0], *found["inequalities"]]
    assert found["ball"][1] == 0 and prices[0] > 0 and prices[2] > 0
    np.testing.assert_allclose(prices, differences(solve, limits), rtol=5e-3, atol=1e-5)


def test_a_proof_of_emptiness_names_the_inequalities():
    floors = ds.Affine(pd.DataFrame(np.eye(4)[:2] + np.eye(4)[2:], ["north", "south"])) >= [3, 0]
    budget = ds.Polyhedron(pd.DataFrame([[1.0, 1, 1, 1]], ["budget"]), 2, lb=0)
    message = ds.solve(ds.maximize(RATIOS, [budget, X[1] <= 9, floors])).message
    assert "budget" in message and "north ≥ 3" in message and "south" not in message
    message = ds.solve(ds.maximize(RATIOS, [budget, X <= 9, X[0] + X[1] >= 3])).message
    assert "inequalities[4] ≥ 3" in message


def test_inequalities_that_are_rows():
    def solve(levels):
        limits = [
            2 * ds.log1p(X[1] / (1 + X[2])) <= levels[0],
            X[2:] / (X.sum() + 1) >= levels[1:3],
            ds.log(X.sum()) <= levels[3],
            abs(X[0] - 0.2) <= levels[4],
        ]
        return ds.solve(ds.maximize(CONCAVE, [ds.Box(0), *limits]), tol=1e-9)

    levels = np.array([0.5, 0.01, 0.1, 1.2, 0.6])
    multipliers = solve(levels).multipliers["inequalities"]
    assert np.sign(multipliers).tolist() == [1, 0, -1, 1, 1]
    np.testing.assert_allclose(multipliers, differences(solve, levels), rtol=2e-3, atol=1e-5)


def test_where_there_are_none():
    problem = ds.maximize(RATIOS, ds.Polyhedron(**LINEAR))
    rough = ds.solve(problem, "ring", max_iter=5)
    assert rough.multipliers is None and rough.components.sum() == pytest.approx(rough.fun)
    assert ds.solve(ds.feasible(RATIOS <= 9, ds.Box(0, 1))).multipliers is None
    at_kink = ds.minimize([2 * abs(X[0] - X[1]), X.sum()], ds.Box([1, 1, 0, 0], 2))
    assert ds.solve(at_kink, "gradient").multipliers is None
    empty = ds.solve(ds.maximize(RATIOS, ds.Polyhedron([[1, 1, 1, 1]], -1, lb=0)))
    assert empty.multipliers is empty.components is None
    assert empty.labels == {"components": None, "A_ub": None, "A_eq": None}


@pytest.mark.parametrize("suffix", ["json", "toml", "h5"])
def test_labels_reach_files_and_runs(suffix, tmp_path):
    rows = ds.Polyhedron(pd.DataFrame([[1.0, 1, 1, 1]], ["budget"]), 3, lb=0)
    floor = ds.Affine(pd.DataFrame(np.eye(4)[2:], ["third", "fourth"])) >= 0.2
    over = [rows, ds.Polyhedron([[1, 0, 0, 0]], 1, [[0, 0, 1, -1]], 0), floor]
    labels = {"components": ["a", None, "größe", 2024], "A_eq": ["level"]}
    ds.save(ds.maximize(RATIOS, over, labels=labels), tmp_path / f"p.{suffix}")
    result = ds.solve(ds.load(tmp_path / f"p.{suffix}"), out=tmp_path / "run.h5")
    run = ds.open_run(tmp_path / "run.h5")
    expected = {"components": ("a", None, "größe", "2024"), "A_ub": ("budget", None)}
    assert run.labels == result.labels == expected | {"A_eq": ("level",)}
    assert run._details.labels == ("third", "fourth")
    np.testing.assert_equal(run.multipliers, result.multipliers)
    np.testing.assert_equal(run.result.components, result.components)


def test_labels_on_a_group_and_wrong_ones(tmp_path):
    text = 'sense = "min"\n[[components]]\nnumerator = {kind = "affine", A = [[1], [2]]}\nlabels = '
    (path := tmp_path / "p.toml").write_text(text + '["a", "b"]')
    assert ds.load(path)._labels["components"] == ("a", "b")
    path.write_text(text + '["a"]')
    with pytest.raises(ds.InputError, match=r"components\[0\]: labels has 1 labels, but .* 2 rows"):
        ds.load(path)
    with pytest.raises(ds.InputError, match="did you mean 'A_ub'"):
        ds.minimize(RATIOS, labels={"Aub": []})


def test_a_run_that_an_exception_ended_says_so_and_resumes(tmp_path):
    def fail(progress):
        return 1 / (progress.iteration < 30) < 0

    problem = ds.maximize(RATIOS, ds.Polyhedron(**LINEAR))
    options = {"method": "ring", "max_iter": 60, "out": tmp_path / "run.h5", "resume": True}
    with pytest.raises(ds.FunctionError):
        ds.solve(problem, callback=fail, **options)
    run = ds.open_run(tmp_path / "run.h5")
    assert run.status == "interrupted" and "ZeroDivisionError" in run.message
    assert ds.solve(problem, **options).fun == ds.solve(problem, "ring", max_iter=60).fun
    assert ds.open_run(tmp_path / "run.h5").trajectory.iteration.tolist() == list(range(61))


@pytest.mark.mpi
def test_every_rank_has_the_answers(tmp_path):
    ds.save(problem := ds.maximize(RATIOS, ds.Polyhedron(**LINEAR)), tmp_path / "p.json")
    script = """
import level_problems
import numpy as np, distsum as ds
from mpi4py import MPI
result = ds.solve(ds.load("p.json"))
np.savez(f"{MPI.COMM_WORLD.rank}.npz", components=result.components, **result.multipliers)
"""
    done, alone = mpirun(3, "-c", script, cwd=tmp_path), ds.solve(problem)
    assert done.returncode == 0, done.stderr
    for rank in range(3):
        for kind, found in np.load(tmp_path / f"{rank}.npz").items():
            np.testing.assert_allclose(found, alone.multipliers.get(kind, alone.components), 1e-12)


@pytest.mark.mpi
def test_prices_are_polished_on_several_ranks():
    script = """
import priced_problems
for family in ("allocation", "dispatch with curved limits", "dispatch as a minimax"):
    for seed in range(6):
        assert priced_problems.check(family, seed) == [], (family, seed)
"""
    done = mpirun(3, "-m", "mpi4py", "-c", script)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("state", "components"),
    [
        (ds.maximize, RATIOS),
        (ds.maximin, 2 * ds.log1p(RATIOS)),
        (ds.minimax, ds.Norm([np.eye(4)] * 2, [[-3, -3, 0, 0], [0, -3, -3, 1]]) / (1 + X[:2])),
        (ds.maximize, CONCAVE.sum() / (9 + X.sum())),
    ],
    ids=range(4),
)
def test_curved_inequalities_and_the_worst_component(state, components):
    def solve(v):
        near = ds.Norm(np.eye(4)[:2], [0, 0]) / (1 + X[3]) <= v[0]
        curved = [
            near,
            ds.Quadratic(np.eye(4), [0] * 4) <= v[1],
            ds.Log(np.eye(4)[3], 1) - X[2] >= v[2],
        ]
        rows = ds.Polyhedron([[1, 0, 1, 0]], v[3], lb=0)
        return ds.solve(state(components, [*curved, rows]), starts=1, tol=1e-9)

    limits = np.array([0.9, 3, -0.1, 0.8])
    multipliers = solve(limits).multipliers
    found = np.append(multipliers["inequalities"], multipliers["A_ub"])
    assert np.count_nonzero(found) >= 2
    np.testing.assert_allclose(found, differences(solve, limits), rtol=2e-3, atol=1e-5)


@pytest.mark.parametrize("state", [ds.minimax, ds.maximin])
def test_the_worst_component_where_it_alone_gives_the_bound(state):
    def solve(ub):
        ratios = (X[:2] + np.array([1, 9])) / (X[2:] + 1) * (1 if state is ds.minimax else -1)
        return ds.solve(state(ratios, ds.Box(0, ub)), tol=1e-9)

    ub = np.array([1.0, 2, 3, 2])
    found = differences(solve, ub)
    assert found[3] != 0
    np.testing.assert_allclose(solve(ub).multipliers["ub"], found, rtol=1e-3, atol=1e-5)


def test_labels_of_the_rows_as_they_were_written():
    sites = ["north", "south", "east", "west"]
    g, long = ds.Affine(pd.DataFrame(A, sites)) / X.sum(), pd.Series(list("NSEW"), sites)[::-1]
    assert ds.maximize(g, labels=long)._labels["components"] == tuple("NSEW")
    assert ds.maximize([g - 1, X[0]], labels=["a", "b", "c", "d", "e"])._labels["components"] == (
        *("a", "b", "c", "d"),
        *(None, "e"),
    )
    assert ds.feasible(g == 1, labels=long)._labels["components"] == tuple("NSEWNSEW")
    odd = [np.nan, pd.NA, "nan", ("north", 2024)]
    assert ds.maximize(g, labels=odd)._labels["components"] == (None, None, "nan", "north, 2024")


def test_a_report_shows_a_lower_limit_as_it_was_written(tmp_path):
    (tmp_path / "m.lp").write_text("Min\nx + y\nst\nband: 2 <= x + y <= 5\nfloor: y >= 0.5\nEnd")
    text = 'sense = "min"\nconstraints.lp = "m.lp"\n[[components]]\n'
    (tmp_path / "p.toml").write_text(text + 'numerator = {kind = "affine", A = [[3, 4]]}')
    result = ds.solve(ds.load(tmp_path / "p.toml"), out=tmp_path / "run.h5")
    np.testing.assert_allclose(result.multipliers["A_ub"], [0, -3, -1], atol=1e-6)
    lines = constraints(ds.open_run(tmp_path / "run.h5"), None, idle=True)[0]
    assert [(line.name, line.relation) for line in lines] == [
        ("band", "<="),
        ("band", ">="),
        ("floor", ">="),
    ]
    numbers = [(line.value, line.limit, line.slack, line.price) for line in lines]
    np.testing.assert_allclose(numbers, [(2, 5, 3, 0), (2, 2, 0, 3), (0.5, 0.5, 0, 1)], atol=1e-6)
