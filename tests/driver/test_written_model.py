"""Every answer holds for the model as it was written: its domains, denominators and signs."""

import itertools
import json

import numpy as np
import pytest
from launch import mpirun

import distsum as ds
from distsum.driver.open_set import OpenSet
from distsum.prepare import constraints, reductions

X = ds.Affine(np.eye(2))
x, y = X
DISC = ds.Norm(np.eye(2), [0, 0]) <= 1
LENGTH = ds.Norm(np.eye(2), [0, 0])
MEAN = ds.CobbDouglas(1, [[0.5, 0.5]])


def solved(problem, value, method="auto"):
    result = ds.solve(problem, method)
    assert result.status in ("optimal", "stationary"), result.message
    assert result.fun == pytest.approx(value, rel=1e-5, abs=1e-5)
    assert result.violation < 1e-5
    return result


@pytest.mark.parametrize(
    "limit",
    [
        x**0.5 >= -1,
        x**1.5 <= 8,
        x**1.5 >= 0,
        ((0 * y**0.5 + x) / y) ** 1.5 >= 0,
        x**-1 >= -1,
        ds.log(x) <= 1,
        ds.log(x) >= -50,
        0 * x**0.5 <= 1,
        MEAN >= -1,
        (x / y) ** 0.5 <= 2,
        (x / y) ** 1.5 >= -1,
        ds.log(x / y) <= 0,
        ((1 - (x - 1) ** 2) / y) ** 0.5 >= -1,
    ],
    ids=repr,
)
@pytest.mark.parametrize("bounds", [[ds.Box([-3, 1], [3, 2])], [X >= [-3, 1], X <= [3, 2]]])
def test_an_inequality_keeps_its_domain(limit, bounds):
    result = solved(ds.minimize(x + y, [limit, *bounds]), 1)
    assert np.isfinite(limit(result.x)).all()
    if result.multipliers is not None:  # the edge of the domain binds, and the level does not
        assert result.multipliers["inequalities"][0] == pytest.approx(0, abs=1e-5)


def test_a_lost_domain_gives_no_false_claim(monkeypatch):
    monkeypatch.setattr(reductions, "with_lost_domains", lambda _, region: region)
    result = ds.solve(ds.minimize(x + y, [ds.Box([-3, 1], [3, 2]), x**0.5 >= -1]))
    assert result.status == "stalled" and "outside its domain" in result.message


@pytest.mark.parametrize("kept", [True, False])
def test_the_ring_resumes_with_the_rows_that_it_began_with(kept, tmp_path, monkeypatch):
    problem = ds.minimize((X - 2) ** 2, [ds.Box(-3, 3), (x + y) ** 0.5 <= 1.5])
    options = {"tol": 0, "step": "constant:0.01"}
    with monkeypatch.context() as patch:
        if not kept:
            patch.setattr(reductions, "with_lost_domains", lambda _, region: region)
        whole = ds.solve(problem, "ring", max_iter=40, **options)
        ds.solve(problem, "ring", max_iter=20, out=tmp_path / "r.h5", **options)
    resumed = ds.solve(problem, "ring", max_iter=40, out=tmp_path / "r.h5", resume=True)
    assert resumed.x_last.tobytes() == whole.x_last.tobytes()


@pytest.mark.parametrize("seed", range(12))
def test_rounding_leaves_no_root_of_a_negative_number(seed):
    a, b = np.random.default_rng(seed).uniform(0.2, 1, (2, 2))
    root = (a @ X - b[0]) ** 1.5
    result = ds.solve(ds.minimize([root, a @ X, (x - b[1]) ** 2], ds.Box(-5, 5)), "gradient")
    assert result.fun == pytest.approx(b[0], abs=1e-5) and root(result.x) >= 0


@pytest.mark.parametrize("offset", [0, 1000])
@pytest.mark.parametrize("system", [False, True], ids=["over", "feasible"])
@pytest.mark.parametrize(
    "limits",
    [
        lambda s: s / s.sum() >= 0.6,
        lambda s: s / s.sum() == 0.6,
        lambda s: [s[0] / s.sum() == 0.6, s[1] / s.sum() >= 0.5],
        lambda s: ds.Norm(s.A, s.b) / s.sum() <= 0.7,
        lambda s: ds.log(s / s.sum()) >= -0.5,
    ],
)
def test_shares_that_only_0_over_0_meets_are_infeasible(limits, system, offset):
    box, limits = ds.Box(offset, offset + 5), limits(X - offset)
    result = ds.solve(ds.feasible(limits, box) if system else ds.maximize(x + y, [box, limits]))
    assert result.status == "infeasible" and " to 0" in result.message


def test_a_pinned_denominator_needs_its_proof(monkeypatch):
    monkeypatch.setattr(OpenSet, "_proof", lambda *_: None)
    result = ds.solve(ds.maximize(x + y, [ds.Box(0, 5), X / X.sum() >= 0.6]))
    assert result.status == "stalled" and "denominator of 0" in result.message


@pytest.mark.parametrize("method", ["auto", "interior", "global"])
@pytest.mark.parametrize("offset", [0, 1000])
@pytest.mark.parametrize("relation", ["at_least", "equal"])
def test_a_best_point_at_0_over_0_gives_a_valid_point_beside_it(relation, offset, method):
    s = X - offset
    shares = s / s.sum()
    limits = shares >= [0.7, 0.2] if relation == "at_least" else shares[0] == 0.7
    result = solved(ds.minimize(s.sum(), [ds.Box(offset, offset + 5), limits]), 0, method)
    assert (shares(result.x) >= [0.7 - 1e-5, 0.2 - 1e-5]).all()


def test_the_denominator_of_an_equality_may_have_either_sign():
    for side in (1, -1):
        over = [ds.Box(-1, 1), side * y >= 0, x / y == 2]
        assert solved(ds.minimize(side * y, over), 0).x[1] * side > 0
    assert ds.solve(ds.minimize(x, [ds.Box(-1, 1), y == 0, x / y == 2])).status == "infeasible"


def test_a_denominator_that_is_tiny_is_not_zero():
    solved(ds.maximize(y, [ds.Box(0, [0, 1]), y / (x + 1e-20) <= 5e19]), 0.5)


@pytest.mark.parametrize("objective", [ds.log(x), ds.log(x / y), -(x**-1), y / -x])
def test_an_open_domain_that_is_pinned_to_its_edge_is_infeasible(objective):
    box = ds.Box([0, 1], [0, 2])
    assert ds.solve(ds.maximize(objective, box)).status == "infeasible"


@pytest.mark.parametrize(
    "limit",
    [
        (x - y) ** 0.5 <= -30,
        (x / y) ** 0.5 <= -1,
        (x / y) ** -1 <= 0,
        0 * (LENGTH / y) <= -1,
        abs(x / y) <= -1,
    ],
)
def test_a_level_beyond_the_range_is_infeasible(limit):
    box = ds.Box([0, 1], 2)
    assert ds.solve(ds.minimize(x, [box, limit])).status == "infeasible"
    assert ds.solve(ds.feasible(limit, box)).status == "infeasible"


def test_a_square_at_most_zero_is_an_equality_without_a_price():
    result = solved(ds.minimize(0.2 * x - 1.1 * y, [ds.Box([-2, 1], [3, 2]), x**2 <= 0]), -2.2)
    assert result.multipliers is None


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_signs_come_from_the_other_constraints_in_any_order(order):
    # The disc signs the first denominator, and that ratio then signs the second.
    limits = [DISC, x / (2 - y) >= 0.25, y / x >= -0.5]
    limits = [limits[k] for k in order]
    solved(ds.minimize(y, limits), -(0.2**0.5))
    assert ds.solve(ds.feasible(limits)).status == "feasible"


def test_the_domain_of_the_objective_gives_a_sign():
    solved(ds.maximize(ds.log(x) + y, [ds.Box(-2, 2), y / x <= 0.5]), np.log(2) + 1)


@pytest.mark.parametrize("ratio", [abs(x / (y - 2)), LENGTH / (y - 2)], ids=repr)
def test_a_curved_constraint_can_make_a_depth_negative(ratio):
    assert solved(ds.minimize(x, [ratio <= 2, DISC]), -1).status == "optimal"
    assert ds.solve(ds.feasible([ratio <= 2, DISC])).status == "feasible"


def test_a_norm_over_a_depth_is_read_as_in_front_of_the_camera():
    box = ds.Box([1, -4], [2, 4])
    assert solved(ds.minimize(y, [box, abs(x) / y <= 1]), 1).status == "optimal"
    assert ds.solve(ds.minimize(y, [box, abs(x) / y <= 0.1])).status == "infeasible"


def test_nothing_is_proved_on_an_assumed_sign():
    box = ds.Box([1, -20], [2, 4])
    local, none = (ds.solve(ds.minimize(y, [box, abs(x / y) <= level])) for level in (1, 0.1))
    assert (local.status, local.bound, none.status) == ("stationary", None, "stalled")
    assert "takes both signs" in local.message and "takes both signs" in none.message


def test_the_outer_domain_of_an_objective_takes_its_sign_from_the_rows():
    solved(ds.minimize((x / (y - x)) ** 0.5 + y, [ds.Box(-3, 3), y - x >= 1]), 1)


@pytest.mark.parametrize("size", [1, 1e6])
def test_a_row_that_cancels_is_no_contradiction(size):
    nothing = (
        np.array([[1, 0], [0, 1], [-1, -1]]) @ X - size * np.array([0.11, 0.22, -0.33])
    ).sum()
    residue = ds.Polyhedron([[0, 0]], [-5.6e-17], [[0, 0]], [5.6e-17])
    for over in ([nothing == 0], [nothing <= 0, nothing >= 0], residue):
        solved(ds.minimize((X - 1) ** 2, over), 0)
    solved(ds.minimize((X - 1) ** 2, [x >= 0.5, 0.3 * x / (3 * x) == 0.1]), 0)
    assert ds.solve(ds.minimize(x, ds.Polyhedron([[0, 0]], [-1e-12]))).status == "infeasible"


@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (ds.maximize(1e-17 * x + y, ds.Box(0, [1e17, 1])), 2),
        (ds.maximize(y, [ds.Box([5e16, 0], [1e17, 2]), 1e-17 * x + y <= 1]), 0.5),
        (ds.maximize(3e-17 * x + y, [X >= 0, 1e-17 * x + y <= 1]), 3),
        (ds.maximize(1e-17 * x + y, [X >= 0, y <= 1, x + y <= 1e17]), 2),
        (ds.minimize((1e-17 * x - 1) ** 2 + (y - 1) ** 2, ds.Box(0, [2e17, 2])), 0),
    ],
)
def test_a_tiny_coefficient_of_a_huge_variable_counts(problem, value):
    solved(problem, value)


@pytest.mark.parametrize("seed", [0, 17, 21, 35, 37])
def test_a_row_in_tiny_units_is_met_or_nothing_is_claimed(seed):
    rng = np.random.default_rng(seed)
    units, A = 10.0 ** rng.integers(-9, 10, 5), rng.uniform(-1, 1, (6, 5))
    b = A @ rng.uniform(0, 1, 5) + rng.uniform(0, 0.2, 6)
    rows = 10.0 ** rng.integers(-9, 10, 6)
    above, below = (ds.Affine(rng.uniform(0, 1, (3, 5)) / units, 1) for _ in range(2))
    over = ds.Polyhedron(A / units * rows[:, None], b * rows, lb=0, ub=2 * units)
    best = ds.solve(ds.minimize(above / below, over))
    assert best.status == "stationary" and (A @ (best.x / units) - b).max() < 1e-6
    rough = ds.solve(ds.minimize(above / below, over), "ring", max_iter=50)
    assert rough.status == "stalled" or (A @ (rough.x / units) - b).max() < 1e-5


@pytest.mark.parametrize(
    ("problem", "value"),
    [
        (ds.minimize(y, [np.exp(x - y) + np.exp(-y) <= 1, x >= 1000]), 1000),
        (ds.minimize(y, [np.exp(x - y) + np.exp(-y) <= y - 999, x >= 1000]), 1000),
        (ds.minimize(np.exp(X) + np.exp(-X), ds.Box(-1000, 1000), x0=[999, 999]), 4),
        (ds.minimize(np.exp(-X), ds.Box(1000, 2000)), 0),
    ],
)
def test_exponents_near_1000(problem, value):
    result = ds.solve(problem)
    assert result.status == "optimal" and result.violation < 1e-6
    assert result.fun == pytest.approx(value, abs=2e-3)


def test_an_exponential_that_overflows_on_the_whole_set_is_infeasible():
    assert ds.solve(ds.minimize(x, [np.exp(X).sum() <= 1, x >= 1000])).status == "infeasible"


def test_a_ray_beside_curved_constraints_is_found():
    z = ds.Affine(np.eye(3))
    dying = [ds.Exp([[-1, -1, 0]]) + ds.Exp([[0, -1, -1]]) <= 1, z[2] ** 2 <= 1]
    assert ds.solve(ds.minimize(z[1] - z[0], dying)).status == "unbounded"


def test_a_parabola_is_no_ray():
    # x² ≤ y as a rotated cone, whose surface nearly contains the directions (ε, 1).
    cone = ds.Norm([[2, 0], [0, 1]], [0, -1]) <= y + 1
    assert ds.solve(ds.minimize(1e-6 * y - x, cone)).status != "unbounded"


def test_plain_constraints_cost_no_solve(monkeypatch):
    monkeypatch.setattr(OpenSet, "__init__", None)
    monkeypatch.setattr(constraints, "inner_point", None)
    solved(ds.maximize(x, [X >= 0, DISC, X / (X.sum() + 1) >= 0]), 1)


_ON_RANKS = """
import json, numpy as np, distsum as ds
from mpi4py import MPI
x = ds.Affine(np.eye(4))
shares, box = x / x.sum(), ds.Box(0, 5)
problems = [
    ds.feasible(shares >= 0.3, box),
    ds.maximize(x, [box, shares >= 0.3]),
    ds.minimize(x, [box, shares >= 0.2]),
    ds.maximize(ds.log(x), ds.Box(-1, [1, 1, 1, 0])),
    ds.feasible([x / (2 - x[::-1]) >= 0.1, ds.Norm(np.eye(4), np.zeros(4)) <= 1]),
    ds.minimize(-x, [np.exp(-x[0] - x[1]) + np.exp(-x[1] - x[2]) <= 1, x[3] ** 2 <= 1]),
]
results = [ds.solve(problem) for problem in problems]
found = [[r.status, r.message, None if r.x is None else r.x.tolist()] for r in results]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
"""


@pytest.mark.mpi
def test_the_checks_give_the_same_bits_on_any_ranks(tmp_path):
    (script := tmp_path / "checks.py").write_text(_ON_RANKS)
    alone, shared = (mpirun(ranks, script, cwd=tmp_path, timeout=200) for ranks in (1, 3))
    assert alone.returncode == shared.returncode == 0, alone.stderr + shared.stderr
    statuses = [status for status, _, _ in json.loads(alone.stdout)]
    assert statuses == [
        "infeasible",
        "infeasible",
        "optimal",
        "infeasible",
        "feasible",
        "unbounded",
    ]
    assert shared.stdout == alone.stdout


def test_a_pole_under_an_outer_function_is_refused_and_not_called_infeasible():
    with pytest.raises(ds.InputError, match="changes sign"):
        ds.solve(ds.minimize((y / (x - y - 1)) ** 0.5, ds.Box([0.5, 0.25], [2, 1.5])))


@pytest.mark.parametrize("limit", [MEAN >= 1, MEAN / (x + y) >= 0.1, x**0.5 + y >= 2], ids=repr)
def test_a_root_that_is_held_at_zero_has_no_gradient_but_a_proof(limit):
    box = ds.Box(0, [0, 1])
    assert ds.solve(ds.minimize(y, [box, limit])).status == "infeasible"
    assert ds.solve(ds.feasible(limit, box)).status == "infeasible"


def test_a_linear_numerator_at_the_level_zero_is_a_row():
    limit = ((x + y) / (x + 0.5 * y) ** 1.5) ** 0.5 <= 0
    assert solved(ds.minimize(x, [ds.Box(-1, 1), limit]), 0).x[0] > 0


@pytest.mark.parametrize("offset", [0, 1024])
def test_a_depth_that_is_negative_but_touches_zero_is_not_taken_as_positive(offset):
    s = X - offset
    over = [ds.Box(offset, offset + 2), x <= y, ds.Norm(s.A, s.b) / (x - y) <= 2.5]
    solved(ds.minimize(s[0] - s[1], over), -2)


def test_the_logarithm_of_a_ratio_that_is_never_positive_is_infeasible():
    over = [ds.Box([-1, 0], [0, 1]), ds.log((x + y) ** 1.5 / x) <= 2.5]
    assert ds.solve(ds.minimize(x - y, over)).status == "infeasible"


def test_rounding_error_does_not_put_a_point_inside_an_open_domain():
    z = 0.3 * x + 0.7 * y - 0.1
    pinned = [ds.Box(0, 2), x == y, z**-0.5 >= 5, z**1.5 <= 0]
    assert ds.solve(ds.minimize(x + y, pinned)).status == "infeasible"
    over = [ds.Box([-1, 0], [0, 1]), (z / y) ** -0.5 >= -1]
    assert z(solved(ds.minimize(y - x, over), 1 / 7).x) > 1e-16


def test_a_level_is_not_met_on_the_wrong_side_of_a_pole():
    limit = ds.Quadratic([np.eye(2)], [[-1, -0.5]]) / ds.log(x) >= 1000
    result = ds.solve(ds.minimize(1.4 * x - 0.2 * y, [ds.Box(-1, 1), limit]))
    assert result.status == "infeasible"


def test_no_price_is_made_up_where_the_optimum_is_a_corner_of_zero_over_zero():
    """Either level can move a little without changing the least value, which is 0."""
    x, total = ds.Affine(np.eye(2)), ds.Affine([[1, 1]])
    mean, norm = ds.CobbDouglas(1, [[0.5, 0.5]]), ds.Norm(np.eye(2), [0, 0])
    over = [ds.Box(0, 2), mean / total >= 0.25, norm / total <= 0.75]
    result = ds.solve(ds.minimize(x[1], over))
    assert result.fun == pytest.approx(0, abs=1e-6)
    assert result.multipliers is None or np.abs(result.multipliers["inequalities"]).max() < 1e-3
