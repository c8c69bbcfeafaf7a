"""The paper's methods against their statements and their guarantees."""

import itertools

import numpy as np
import pytest
from inside import iterates

import distsum as ds


def efficiency_data(seed=0, m=7, n=5):
    rng = np.random.default_rng(seed)
    a = rng.random((m, n))
    return rng.uniform(1, 10, m), a / a.sum(1, keepdims=True), rng.random((m, n)), rng.random(m)


def distances(rng, m, n, centre):
    """Norms ‖Aᵢ(x − centre)‖ with one shared minimiser, and their largest Lipschitz constant."""
    A = rng.normal(size=(m, 2, n))
    value = lambda x: np.linalg.norm(A @ (x - centre), axis=1).sum()  # noqa: E731
    return ds.Norm(A, -A @ centre), value, np.linalg.norm(A, 2, axis=(1, 2)).max()


@pytest.mark.parametrize("order", ["cyclic", "shift"])
def test_ring_is_algorithm_1(order):
    scale, a, C, c0 = efficiency_data()
    x, path = np.full(5, 1.0), []
    for k in range(31):
        path.append(x)
        for i in np.roll(range(7), -k * (order == "shift")):
            g = C[i] / (C[i] @ x + c0[i]) - a[i] / x
            x = np.clip(x - 0.8 / (1 + 0.1 * k) * g / np.linalg.norm(g), 0.5, 2)

    problem = ds.maximize(ds.CobbDouglas(scale, a) / ds.Affine(C, c0), ds.Box(0.5, 2), x0=path[0])
    found = iterates(problem, "ring", 30, step=ds.Diminishing(0.8), order=order)
    np.testing.assert_allclose(found, path, rtol=1e-11)


def test_ring_skips_met_inequalities_and_projects_onto_a_binding_row(tmp_path):
    rng = np.random.default_rng(1)
    A, b, row = rng.normal(size=(9, 4)), rng.normal(size=9) + 1, np.array([1.0, -1, 1, -1])
    x, path, skipped, bound = np.zeros(4), [], 0, 0
    for _ in range(21):
        path.append(x)
        for i in range(9):
            if A[i] @ x + b[i] <= 0:
                skipped += 1
                continue
            x = x - 0.3 * A[i] / np.linalg.norm(A[i])
            bound += row @ x > 0
            x = x - max(row @ x, 0) * row / 4
    assert min(skipped, bound) > 10

    problem = ds.feasible(ds.Affine(A, b) <= 0, ds.Polyhedron(row, 0), x0=path[0])
    options = {"step": "constant:0.3", "tol": 0, "max_iter": 20, "record_x": True}
    result = ds.solve(problem, "ring", out=tmp_path / "run.h5", **options)
    trajectory = ds.open_run(result.out).trajectory
    np.testing.assert_allclose(trajectory.x, path, atol=1e-12)
    np.testing.assert_allclose(trajectory.fun, np.maximum(path @ A.T + b, 0).sum(1), atol=1e-12)
    assert np.array_equal(result.x_last, trajectory.x[-1])
    assert result.fun == trajectory.fun.min() == trajectory.best[-1]


def test_reshuffle_visits_each_component_once_in_changing_orders():
    visits = []

    def subgradient(i, x):
        visits.append(i)
        return [1.0]

    problem = ds.minimize(ds.Custom(11, 1, lambda i, x: x[0], subgradient))
    ds.solve(problem, "ring", order="reshuffle", step="constant:1", max_iter=300)
    cycles = np.reshape(visits, (300, 11))
    assert (np.sort(cycles) == np.arange(11)).all()
    assert len({tuple(cycle) for cycle in cycles}) > 250
    assert set(cycles[:, 0]) == set(range(11))


@pytest.mark.parametrize("seed", range(12))
def test_every_cycle_obeys_the_basic_inequality(seed):
    rng = np.random.default_rng(seed)
    m, n, p = rng.integers(2, 9), rng.integers(2, 6), [1, 0.5][seed % 2]
    centre, A = rng.normal(size=n), rng.normal(size=(m, n))
    if p == 1:
        term, value, L = distances(rng, m, n, centre)
    else:  # √|aᵢ·(x − centre)|: quasi-convex and not convex
        value = lambda x: np.sqrt(np.abs(A @ (x - centre))).sum()  # noqa: E731
        term = ds.Custom(
            m,
            n,
            lambda i, x: abs(A[i] @ (x - centre)) ** 0.5,
            lambda i, x: np.sign(A[i] @ (x - centre)) * A[i],
        )
        L = np.linalg.norm(A, axis=1).max() ** 0.5
    rows = rng.normal(size=(3, n))
    problem = ds.minimize(term, ds.Polyhedron(rows, rows @ centre + 0.1), optimal=0)
    v, order = 10 ** rng.uniform(-3, -0.5), ["cyclic", "shift", "reshuffle"][seed % 3]
    path = iterates(
        problem, "ring", 40, step=ds.Constant(v), order=order, x0=3 * rng.normal(size=n)
    )
    C, squares = L ** (-1 / p) * min(1, (2 * m) ** (1 - 1 / p)), ((path - centre) ** 2).sum(1)
    for k in range(40):
        allowed = squares[k] - 2 * v * C * value(path[k]) ** (1 / p) + m**2 * v**2
        assert squares[k + 1] <= allowed + 1e-12


@pytest.fixture
def shared():
    """A problem with a shared minimiser, that point, the sum's value, and L."""
    rng = np.random.default_rng(5)
    centre = rng.normal(size=4)
    term, value, L = distances(rng, 6, 4, centre)
    return ds.minimize(term, ds.Box(-5, 5), x0=[4, -4, 4, -4]), centre, value, L


@pytest.mark.parametrize("v", [0.05, 0.005])
def test_a_constant_step_comes_within_its_error_bound(shared, v):
    problem, _, value, L = shared
    ring = ds.solve(problem, "ring", step=ds.Constant(v), max_iter=3000, tol=0)
    at_random = ds.solve(problem, "random", step=ds.Constant(v), max_iter=20_000, tol=0)
    assert value(ring.x) <= 6**2 * v * L / 2 < value(problem.x0)
    assert value(at_random.x) <= 6 * v * L / 2


@pytest.mark.parametrize("method", ["ring", "random", "sgpm"])
@pytest.mark.parametrize("step", [ds.Diminishing(1), ds.Dynamic(), ds.Polyak()], ids=str)
def test_diminishing_dynamic_and_polyak_steps_converge(shared, method, step):
    problem, centre, value, _ = shared
    result = ds.solve(problem, method, step=step, max_iter=300_000, tol=1e-3)
    assert (result.status, result.bound) == ("optimal", 0)
    assert result.fun == pytest.approx(value(result.x))
    assert result.fun <= 1e-3
    np.testing.assert_allclose(result.x, centre, atol=1e-3)


def test_with_a_dynamic_step_the_ring_never_moves_away(shared):
    problem, centre, _, _ = shared
    away = np.linalg.norm(iterates(problem, "ring", 80, step=ds.Dynamic(1.9)) - centre, axis=1)
    assert (np.diff(away) <= 0).all()
    assert away[-1] < 1e-3 * away[0]


@pytest.mark.parametrize(("p", "L"), [(1, 3), (0.5, 2), (2, 5)])
def test_dynamic_steps_have_the_papers_lengths(shared, p, L):
    problem, _, value, _ = shared
    gap = value(problem.x0) ** (1 / p) * L ** (-1 / p)
    expected = {"ring": min(1, 12 ** (1 - 1 / p)) / 36, "random": min(1, 6 ** (1 - 1 / p)) / 6}
    for method, factor in expected.items():
        seen = []
        ds.solve(
            problem, method, step="dynamic:0.7", holder=(p, L), max_iter=1, callback=seen.append
        )
        assert seen[0].step == pytest.approx(0.7 * factor * gap)


def test_sgpm_steps_on_the_most_violated_component():
    A, b = np.array([[3.0, 4], [0, 1], [1, 0]]), np.array([-1.0, 0, 5])
    path = iterates(ds.feasible(ds.Affine(A, b) <= 0, x0=[2, 2]), "sgpm", 2, step=ds.Dynamic(0.5))
    for x, following in itertools.pairwise(path):
        i = (A @ x + b).argmax()
        np.testing.assert_allclose(following, x - 0.5 * (A[i] @ x + b[i]) * A[i] / (A[i] @ A[i]))
    assert len(path) == 3


def test_a_solution_set_with_an_interior_is_reached_in_finitely_many_cycles():
    normals = np.random.default_rng(6).normal(size=(8, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    problem = ds.feasible(ds.Affine(normals) <= 0.2, x0=[30, -20, 10])  # holds a ball of 0.2
    result = ds.solve(problem, "ring", step=ds.Constant(0.99 * 2 * 0.2 / 8), tol=0, max_iter=10**6)
    assert (result.status, result.fun) == ("feasible", 0)
    assert (normals @ result.x <= 0.2).all()


def test_the_skip_rule_is_needed():
    """max(x, 0) + max(−x, 0): stepping on the inactive one too would undo every step."""

    def term():
        return ds.Custom(2, 1, lambda i, x: max((1 - 2 * i) * x[0], 0), lambda i, x: [1 - 2 * i])

    options = {"x0": [3], "step": ds.Constant(0.5), "tol": 0, "max_iter": 20}
    assert ds.solve(ds.minimize(term(), optimal=0), "ring", **options).x == 0
    assert ds.solve(ds.minimize(term()), "ring", **options).x_last == 3


def test_without_a_shared_minimiser_the_ring_may_never_move():
    """max(x + 2, 0) + max(2 − 2x, 0) is 4 at 0, and 3 at 1."""
    problem = ds.feasible(ds.Affine([[1], [-2]], [2, 2]) <= 0, x0=[0])
    assert not iterates(problem, "ring", 20, step=ds.Diminishing(0.5)).any()
    for step in (ds.Diminishing(0.5), ds.Constant(0.5)):
        result = ds.solve(problem, "ring", step=step)
        assert (result.status, result.fun) == ("stalled", 4)


def test_a_random_step_does_not_evaluate_every_component():
    calls = []
    term = ds.Custom(5000, 1, lambda i, x: calls.append(i) or x[0], lambda i, x: [1.0])
    ds.solve(ds.minimize(term, optimal=-1e9), "random", step="constant:1", max_iter=1000)
    assert len(calls) == 1000 + 3 * 5000  # the steps, and f at both ends, and the audit


def test_optimal_values_of_linear_ratios_come_from_a_linear_program():
    # Both ratios are least at the vertex (2, 0), with 1/3 and −1/4.
    ratios = ds.Affine([[0, 1], [-1, 2]], [1, 1]) / ds.Affine([[1, 0], [1, 1]], [1, 2])
    problem = ds.minimize(ratios, ds.Polyhedron([[1, 1]], [2], lb=0))
    result = ds.solve(problem, "ring", step=ds.Polyak(1))
    assert (result.status, result.bound) == ("optimal", pytest.approx(1 / 12))
    np.testing.assert_allclose(result.x, [2, 0], atol=1e-5)


def test_a_rule_that_lacks_a_constant_says_which():
    rates = ds.maximize(ds.Log([[1.0]], 1) / ds.Affine([[1.0]], 1), ds.Box(0, 9))
    with pytest.raises(ds.InputError, match=r"dynamic step needs fᵢ\*.*give `optimal`"):
        ds.solve(rates, "ring", step="dynamic", holder=(1, 1))
    with pytest.raises(ds.InputError, match=r"Hölder.*--holder P,L"):
        ds.solve(ds.load("mcdpe:"), "random", step="dynamic")
    opaque = ds.feasible(ds.Custom(1, 1, lambda i, x: x[0], lambda i, x: [1]) <= 0)
    with pytest.raises(ds.InputError, match="gradient="):
        ds.solve(opaque, "ring", step="polyak")


@pytest.mark.parametrize("method", ["ring", "random"])
def test_each_start_follows_the_path_that_it_has_alone(method):
    problem = ds.load("mcdpe:projects=8,factors=6,productions=9,budget=9")
    runs = [ds.solve(problem, method, starts=k, max_iter=45, tol=0) for k in (1, 3, 5)]
    assert runs[0].start_values[0] == runs[1].start_values[0]
    assert np.array_equal(runs[1].start_values, runs[2].start_values[:3])
    assert len(set(runs[2].start_values)) == 5
    assert runs[2].fun == runs[2].start_values.max()


@pytest.mark.parametrize("far", [30, 1e5])
def test_the_default_step_finds_a_small_set_from_far_away_without_gradients(far):
    roots = ds.Custom(2, 2, lambda i, x: np.linalg.norm(x - i) ** 0.5, lambda i, x: x - i)
    assert ds.solve(ds.feasible(roots <= 1, x0=[far, -9])).status == "feasible"


def test_passing_over_distant_inequalities_changes_no_bit(tmp_path):
    """A resumed run has forgotten which they are, so resuming after each cycle passes over none."""
    rng = np.random.default_rng(7)
    A, b = rng.normal(size=(300, 2, 5)), rng.normal(size=(300, 2))
    ratios = ds.Norm(A, b) / ds.Affine(0.1 * rng.normal(size=(300, 5)), 1)
    groups = [ratios <= np.linalg.norm(b, axis=1) + rng.random(300) ** 3, ds.Affine(A[:, 0]) >= -1]
    problem, options = ds.feasible(groups, x0=np.ones(5)), {"step": "polyak:0.3", "tol": 0}
    for limit in range(16):
        ds.solve(problem, "ring", max_iter=limit, out=tmp_path / "a.h5", resume=True, **options)
    ds.solve(problem, "ring", max_iter=15, out=tmp_path / "b.h5", **options)
    broken, unbroken = (ds.open_run(tmp_path / name) for name in ("a.h5", "b.h5"))
    assert np.array_equal(broken.trajectory.fun, unbroken.trajectory.fun)
    assert np.array_equal(broken.x_last, unbroken.x_last)
    assert unbroken.iterations == 15


@pytest.mark.parametrize("method", ["ring", "random", "gradient"])
def test_the_bits_do_not_depend_on_where_arrays_lie_in_memory(method):
    rng, litter, ends = np.random.default_rng(0), [], set()
    for _ in range(40):
        litter = [one for one in litter if rng.random() < 0.5]
        litter += [np.ones(size) for size in rng.integers(5, 25, 300)]
        problem = ds.load("mcdpe:projects=10,factors=10,productions=1,budget=9")
        ends.add(ds.solve(problem, method, max_iter=20, tol=0, starts=1).x_last.tobytes())
    assert len(ends) == 1
