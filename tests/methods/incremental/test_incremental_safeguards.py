"""Each shortcut and safeguard of the incremental methods, by a count or a value that needs it."""

import ctypes
import logging

import numpy as np
import pytest
import scipy.sparse
from inside import instance_of, iterates
from strings_on_ranks import beams

import distsum as ds
from distsum.compiled.structs import Doubles, c_type
from distsum.interface.options import Options
from distsum.methods.base import Plan
from distsum.methods.incremental import Ring
from distsum.methods.incremental.strings import Cuts
from distsum.process.control import Stopped

# The parameters of a term's kernels and of a projection. A struct is passed as a pointer.
PARAMETERS = {
    "value": (Doubles, int, Doubles, Doubles, int),
    "gradient": (Doubles, int, Doubles, Doubles, float, Doubles),
    "kernel": (Doubles, Doubles, Doubles, Doubles),
}


@pytest.fixture(autouse=True)
def quiet_arithmetic():
    with np.errstate(all="ignore"):
        yield


def new_ring(problem, *, warm_up=False, **options):
    """Return a ring and its presolved problem."""
    presolved = instance_of(problem)
    return Ring(presolved, Plan(Options("ring", **options), False), warm_up=warm_up), presolved


def finish(ring):
    """Run to the end, and return the trajectory."""
    rows = []
    while not ring.done:
        rows.append(ring.advance(np.inf))
    return np.concatenate(rows)


def spy(presolved, struct, field, before=lambda: None):
    """Return a list that grows by one at each call of the kernel whose address is in this field."""
    parameters, calls = PARAMETERS[field], []
    kernel = ctypes.CFUNCTYPE(ctypes.c_double, *map(c_type, parameters))(getattr(struct, field))

    def counted(*arguments):
        calls.append(None)
        before()
        return kernel(*arguments)

    setattr(struct, field, presolved.callbacks.kernel(counted, *parameters))
    return calls


def numerator(presolved):
    return presolved.block.parts[0].data.numerator


# Shortcuts, which save work.


def test_screening_evaluates_distant_inequalities_only_once():
    A = np.random.default_rng(0).normal(size=(500, 4))
    problem = ds.feasible(ds.Affine(A) <= np.r_[-1, np.full(499, 50.0)], x0=np.zeros(4))
    ring, presolved = new_ring(problem, step=ds.Polyak(0.1), tol=0, max_iter=20)
    calls = spy(presolved, numerator(presolved), "value")
    assert len(finish(ring)) == 21
    assert len(calls) <= 500 + 2 * 21


def test_screening_survives_steps_that_are_long_in_sum_but_go_nowhere():
    """The bound on ‖z − r‖ grows with every step, until the exact distance replaces it."""
    A = np.r_[np.tile([[1.0], [-1.0]], (5, 1)), np.ones((40, 1))]
    problem = ds.feasible(ds.Affine(A) <= np.r_[np.full(10, -1.0), np.full(40, 9.0)], x0=[0])
    ring, presolved = new_ring(problem, step=ds.Polyak(1), tol=0, max_iter=10)
    calls = spy(presolved, numerator(presolved), "value")
    finish(ring)
    assert len(calls) <= 40 + 2 * 10 * (ring.outcome().iterations + 1)


def test_an_inequality_with_a_bounded_domain_is_not_screened():
    """√(log|x|) ≤ 3 is far from its level at x = 0.6, and is violated there all the same."""
    groups = [ds.Affine([[1.0]]) <= -3, ds.log(ds.Norm([[[1.0]]])) ** 0.5 <= 3]
    ring, _ = new_ring(ds.feasible(groups, x0=[3]), step=ds.Constant(0.6), tol=0, max_iter=4)
    assert finish(ring)["fun"] == pytest.approx([6, 5.4, 4.8, 4.2, np.inf])


def test_a_cycle_evaluates_an_inactive_component_once_while_z_is_still_x():
    calls = []
    term = ds.Custom(50, 1, lambda i, x: calls.append(i) or x[0] * (i == 49), lambda i, x: [1.0])
    ring, _ = new_ring(ds.feasible(term <= 0, x0=[99]), step=ds.Constant(1), max_iter=10)
    calls.clear()
    finish(ring)
    assert calls.count(0) == 11


def test_a_step_without_a_known_minimum_needs_no_value():
    calls = []
    term = ds.Custom(1, 1, lambda i, x: calls.append(i) or x[0], lambda i, x: [1.0])
    ring, _ = new_ring(ds.minimize(term), step=ds.Constant(1), max_iter=10)
    calls.clear()
    finish(ring)
    assert len(calls) == 11  # the objective passes


@pytest.mark.parametrize(
    "problem",
    [
        ds.load("mcdpe:projects=3,factors=6,productions=9,budget=9"),
        ds.minimize(ds.Affine(scipy.sparse.eye_array(40, format="csr")), x0=np.zeros(40)),
    ],
    ids=["dense ratio", "sparse row"],
)
def test_the_commonest_directions_need_no_gradient_kernel(problem):
    ring, presolved = new_ring(problem, step=ds.Constant(0.01), tol=0, max_iter=3)
    calls = spy(presolved, numerator(presolved), "gradient")
    rows = finish(ring)
    assert rows["fun"][-1] < rows["fun"][0]
    assert not calls


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array])
def test_steps_far_from_the_rows_of_x_are_not_projected(form):
    over = ds.Polyhedron(np.ones(40), 1000)
    problem = ds.minimize(ds.Affine(form(np.eye(40))), over, x0=np.zeros(40))
    ring, presolved = new_ring(problem, step=ds.Constant(0.01), max_iter=10)
    calls = spy(presolved, presolved.project.data, "kernel")
    assert finish(ring)["fun"][-1] == pytest.approx(-4)
    assert len(calls) <= 2  # of 400 steps


def test_a_sparse_step_within_uniform_bounds_reads_no_array_of_bounds():
    rows = ds.Affine(scipy.sparse.eye_array(40, format="csr"))
    problem = ds.minimize(rows, ds.Box(0, 1), x0=np.full(40, 0.5))
    ring, presolved = new_ring(problem, step=ds.Constant(0.3), tol=0, max_iter=3)
    presolved.project.lb[:] = 0.4
    finish(ring)
    assert not ring.outcome().x_last.any()


def test_strings_on_a_large_system_evaluate_f_every_eighth_cycle():
    ring, _ = new_ring(beams(0.01), strings=2, max_iter=16)
    assert finish(ring)["iteration"].tolist() == [0, 8, 16]
    ring, _ = new_ring(beams(0.01), max_iter=16)
    assert len(finish(ring)) == 17


# Steps.


def test_a_polyak_step_outside_the_domain_heads_for_the_domain():
    problem = ds.feasible(ds.Log([[1.0]]) >= 0, x0=[0])
    assert ds.solve(problem, "ring", step="polyak").status == "feasible"


def test_a_polyak_step_at_an_infinite_slope_takes_the_fallback_length():
    problem = ds.feasible(ds.Power([[1.0]], 0, 0.5) >= 1, ds.Box(0, 9), x0=[0])
    assert iterates(problem, "ring", 1, step="polyak")[1] > 1e-3


def test_a_polyak_step_at_a_zero_gradient_follows_a_quasi_subgradient():
    """x/(x + 1) ≥ 1 has the constant residual 1, and yet its excess falls as x grows."""
    problem = ds.feasible(ds.Affine([[1.0]]) / ds.Affine([[1.0]], 1) >= 1, ds.Box(0, 9), x0=[1])
    assert iterates(problem, "ring", 1, step="polyak")[1] > 1


def test_an_inequality_that_fails_only_by_rounding_gets_no_full_step():
    """Each cube exceeds its limit in the last bit, though the norm may not exceed the cube root."""
    b = np.linspace(1, 2, 200)
    cubes = ds.Norm(np.eye(200)[:, None], b[:, None]) ** 3 <= np.nextafter(b**3, 0)
    never = ds.Affine(np.zeros(200), 1) <= 0  # keeps the run going
    ring, _ = new_ring(ds.feasible([cubes, never], x0=np.zeros(200)), tol=0, max_iter=2)
    finish(ring)
    assert np.abs(ring.outcome().x_last).max() < 1e-12


@pytest.mark.parametrize("method", ["ring", "sgpm"])
def test_a_dynamic_step_is_finite_while_f_is_not(method):
    problem = ds.feasible(ds.Log([[1.0]]) >= 0, x0=[0])
    assert 0 < iterates(problem, method, 1, step="dynamic", holder=(1, 1))[1] < 1


@pytest.mark.parametrize("halving", [True, False])
def test_halving_the_default_step_finds_a_small_set_from_far_away(halving):
    roots = ds.Custom(2, 2, lambda i, x: np.linalg.norm(x - i) ** 0.5, lambda i, x: x - i)
    ring, _ = new_ring(ds.feasible(roots <= 0.85, x0=[1e5, -9]))
    if not halving:
        ring._work.rule.halve_after = 0
    finish(ring)
    assert ring.outcome().certificate.converged == halving


# Termination.


def test_a_cycle_that_returns_to_x_but_for_rounding_ends_the_run():
    """In floating point, (x + 0.3) − 0.3 is not x."""
    problem = ds.minimize(ds.Affine([[-1.0], [1.0]]), x0=[0.1])
    assert 0.1 + 0.3 - 0.3 != 0.1
    ring, _ = new_ring(problem, step=ds.Constant(0.3))
    finish(ring)
    assert ring.outcome().iterations == 0


def test_a_step_that_is_lost_to_rounding_does_not_make_x_stationary():
    ring, _ = new_ring(ds.minimize(ds.Affine([[1.0]]), x0=[1]), step=ds.Constant(1e-20))
    finish(ring)
    assert (ring.outcome().iterations, ring.outcome().certificate.converged) == (0, False)


def test_a_diminishing_step_leaves_a_cycle_in_which_a_constant_one_ends():
    """From 0, a step of 1 toward 0.9 overshoots it, and the second component steps back."""
    problem = ds.minimize(ds.Norm(np.ones((2, 1, 1)), -0.9), x0=[0])
    assert ds.solve(problem, "ring", step="constant:1").iterations == 0
    assert ds.solve(problem, "ring", step="diminishing:1").fun < 0.1


@pytest.mark.parametrize(("method", "most"), [("ring", 150), ("random", 300), ("sgpm", 2100)])
def test_a_system_without_a_solution_stalls_long_before_the_limit(method, most):
    problem = ds.feasible(ds.Affine([[1.0], [-1.0]], 1) <= 0, x0=[0])
    result = ds.solve(problem, method, step="diminishing:0.5")
    assert result.status == "stalled"
    assert result.iterations < most


def test_patience_grows_with_the_length_of_a_run():
    """The excess falls by 0.1% in 100 cycles at first, and later only in several hundred."""
    problem = ds.feasible(ds.Affine([[1.0]]) <= 0, x0=[1])
    assert ds.solve(problem, "ring", step="diminishing:0.0002").iterations == 1000


def test_an_objective_pass_at_the_limit_does_not_change_a_resumed_run(tmp_path):
    problem = ds.load("mcdpe:projects=8,factors=6,productions=9,budget=9")
    options = {"step": "constant:1", "tol": 0}
    for limit in range(1, 28):
        resumed = ds.solve(
            problem, "random", max_iter=limit, out=tmp_path / "a.h5", resume=True, **options
        )
    assert resumed.fun == ds.solve(problem, "random", max_iter=27, **options).fun


# The draws of `random`.


def test_random_counts_the_active_components_after_many_rejections():
    calls = []
    term = ds.Custom(64, 1, lambda i, x: calls.append(i) or x[0] * (i == 7), lambda i, x: [1.0])
    ds.solve(ds.feasible(term <= 0, x0=[99]), "random", step="constant:1", max_iter=60)
    draws_between_steps = np.diff(np.flatnonzero(np.equal(calls, 7)))
    assert draws_between_steps.max() <= 17 + 64


def test_random_rejects_a_component_whose_step_the_projection_undoes():
    """Component 0 is at its minimum, on a row, though no fᵢ* says so. Its step leaves x there,
    but for the projection's rounding error."""
    a = np.r_[np.random.default_rng(0).random(30), 0]
    gradients = np.array([a, np.eye(31)[30]])
    term = ds.Custom(2, 31, lambda i, x: gradients[i] @ x, lambda i, x: gradients[i])
    problem = ds.minimize(term, ds.Polyhedron(-a, 0), x0=np.zeros(31))
    result = ds.solve(problem, "random", step="constant:1", max_iter=20)
    assert result.x_last[30] == pytest.approx(-20)


def test_random_reaches_its_limit_where_no_step_moves_x():
    term = ds.Custom(2, 1, lambda i, x: x[0], lambda i, x: [1.0])
    problem = ds.minimize(term, ds.Box(0, 1), x0=[0])
    assert ds.solve(problem, "random", max_iter=5, time_limit=10).iterations == 5


# The first stage of `auto`.


def test_the_first_stage_steps_in_scaled_variables():
    rng = np.random.default_rng(0)
    A, units = rng.normal(size=(40, 6)), 10.0 ** np.arange(-3, 3)
    problem = ds.feasible(ds.Affine(A / units) <= A.sum(axis=1) + 0.1)
    ring, _ = new_ring(problem, warm_up=True)
    finish(ring)
    assert ring.outcome().certificate.converged


def test_a_cycle_of_the_first_stage_moves_x_by_about_its_size_at_most():
    problem = ds.minimize(ds.Affine(np.ones((1000, 1))), x0=[5])
    ring, _ = new_ring(problem, warm_up=True, max_iter=1)
    finish(ring)
    assert 0 < 5 - ring.outcome().x_last[0] < 10


def test_the_first_stage_gives_up_on_a_thin_system_with_few_variables():
    ring, _ = new_ring(beams(0.01), warm_up=True)
    finish(ring)
    assert not ring.outcome().certificate.converged
    assert ring.outcome().iterations < 100


def test_with_many_variables_it_turns_to_cuts_and_solves_the_system(caplog):
    caplog.set_level(logging.INFO, "distsum")
    ring, _ = new_ring(beams(3, n=500), warm_up=True, max_iter=3000)
    finish(ring)
    assert "going on with cuts" in caplog.text
    assert ring.outcome().certificate.converged


# Cuts.


def test_strings_on_inequalities_that_are_not_convex_end_at_their_mean():
    roots = ds.Power(np.eye(2), 0, 0.5) <= 1
    path = iterates(ds.feasible(roots, ds.Box(0, 9), x0=[4, 4]), "ring", 1, strings=2)
    np.testing.assert_allclose(path[1], [2, 2])  # each string takes one variable from 4 to 0


def test_cuts_without_a_common_point_give_no_step():
    moves = np.array([[2.0, 0.0], [-1.0, 0.0]])
    assert Cuts(2, np.ones(2)).add_and_project(moves, np.array([4.0, 1.0])) is None


def test_parallel_cuts_give_the_step_to_the_deeper():
    moves = np.array([[1.0, 0.0], [2.0, 0.0]])
    np.testing.assert_allclose(
        Cuts(2, np.ones(2)).add_and_project(moves, np.array([1.0, 4.0])), [3, 0]
    )


# Stopping in time. A deadline of 0 has passed before the work begins.


def test_the_clock_is_read_after_each_projection_onto_more_than_bounds():
    problem = ds.minimize(ds.Affine(np.ones((100, 2))), ds.Ball(0, 1))
    ring, presolved = new_ring(problem, step=ds.Constant(0.1))
    calls = spy(presolved, presolved.project.data, "kernel")
    ring.advance(0.0)
    assert len(calls) == 1


def test_many_starts_do_not_all_take_a_turn_after_the_deadline():
    problem = ds.minimize(ds.Affine([[1.0, 1.0]]), ds.Ball(0, 1))
    ring, _ = new_ring(problem, step=ds.Constant(0.1), starts=300)
    for _ in range(298):
        ring.advance(0.0)  # draws one start
    assert not ring.state()["stepped"].any()
    ring.advance(0.0)
    assert 100 <= ring.state()["stepped"].sum() < 110


def test_an_interrupted_projection_leaves_the_state_as_it_was():
    def interrupt():
        if len(calls) == 3:
            raise Stopped("stopped")

    problem = ds.minimize(ds.Affine(np.ones((5, 2))), ds.Ball(0, 1))
    ring, presolved = new_ring(problem, step=ds.Constant(0.1))
    calls = spy(presolved, presolved.project.data, "kernel", interrupt)
    before = {key: array.copy() for key, array in ring.state().items()}
    with pytest.raises(Stopped):
        ring.advance(np.inf)
    np.testing.assert_equal(ring.state(), before)
