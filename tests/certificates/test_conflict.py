"""Thin systems end feasible and empty ones infeasible, with the inequalities to blame."""

import logging

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import thin_problems
from inside import instance_of
from launch import mpirun

import distsum as ds
from distsum.certificates import weighted_residuals
from distsum.certificates.certificate import FarkasCertificate
from distsum.compiled.callbacks import Callbacks
from distsum.driver import policy
from distsum.driver.audit import duality
from distsum.prepare.evaluator import PointEvaluation
from distsum.sets.multipliers import Multipliers

X, Y, I2 = np.array([[1.0, 0]]), np.array([[0, 1.0]]), np.eye(2)


@pytest.fixture
def impatient(monkeypatch):
    """Gradient steps hand over to the working set at once."""
    monkeypatch.setattr(policy, "steps_before_constraint_generation", lambda n: 0)


def assert_ends(problem, status, method="auto"):
    result = ds.solve(problem, method)
    assert result.status == status, result.message
    if result.fun < np.inf:  # as it is behind a camera
        assert result.fun == pytest.approx(problem.value(result.x), abs=1e-12)
    assert (result.fun < 1e-5) == (status == "feasible")
    return result


@pytest.mark.parametrize("method", ["auto", "gradient"])
@pytest.mark.parametrize("kind", thin_problems.KINDS)
def test_free_variables_need_no_bounds_for_a_proof(kind, method):
    for margin, status in ((1e-5, "feasible"), (-1e-4, "infeasible"), (-0.05, "infeasible")):
        assert_ends(ds.feasible(thin_problems.KINDS[kind](margin)), status, method)


@pytest.mark.parametrize("kind", ["planes", "norms", "cameras", "mixed"])
def test_the_working_set_decides_what_gradient_steps_leave(kind, impatient, caplog):
    for margin, status in ((1e-5, "feasible"), (-1e-4, "infeasible")):
        with caplog.at_level(logging.INFO, "distsum"):
            assert_ends(ds.feasible(thin_problems.KINDS[kind](margin, m=1500, tight=13)), status)
        assert "of the 1500 inequalities" in caplog.text
        caplog.clear()


@pytest.mark.parametrize(("limit", "status"), [(0.3, "feasible"), (0.02, "infeasible")])
def test_ill_conditioned_beams(limit, status):
    assert_ends(ds.feasible(thin_problems.beams(limit), ds.Box(0)), status)


@pytest.mark.parametrize("polishes", [0, 6])
def test_an_interior_point_short_of_its_end_gives_a_proof(polishes, impatient, monkeypatch, caplog):
    """In large units it stops early, with weight left on inequalities that hold."""
    monkeypatch.setattr("distsum.methods.interior.settings.ACCEPTABLE_ITERATIONS", polishes)
    groups = thin_problems.beams(0.02, unit=1e5)
    with caplog.at_level(logging.INFO, "distsum"):
        assert ds.solve(ds.feasible(groups, ds.Box(0))).status == "infeasible"
    assert caplog.text.count("ring: polyak") == 1


@pytest.mark.parametrize("method", ["auto", "ring", "gradient"])
def test_no_method_stops_where_the_audit_would_refuse(method):
    """Most variables are 0, far below their typical size, so the terms are small."""
    row, start = np.full((1, 50), 0.1), np.eye(50)[0]
    problem = ds.feasible(
        [ds.Affine(row) <= 0.1 - 4e-7, ds.Affine(np.eye(50)) <= 1], ds.Box(0), x0=start
    )
    assert_ends(problem, "feasible", method)


def shared_norm(level):
    """Each of many returns, over one risk, must reach a level."""
    returns = np.tile([[1.0, 0.2], [0.2, 1.0]], (3, 1))
    return [ds.Affine(returns) / ds.Norm(np.r_[I2, [[0, 0]]], [0, 0, 1]) >= level], None


# Each is empty at its first number, and has solutions at its second.
SMALL = {
    "discs": (lambda r: ([ds.Quadratic([I2] * 2, [[0, 0], [-3, 0]]) <= r], None), 2.2, 2.3),
    "far discs": (
        lambda r: ([ds.Norm([I2] * 2, np.array([[0, 0], [-3, 0]]) - 1e6) <= r], None),
        1.49,
        1.51,
    ),
    "disc and row": (
        lambda r: ([ds.Norm(I2, [0, 0]) <= r], ds.Polyhedron([[-3, -4]], [-10])),
        1.99,
        2.01,
    ),
    "disc and equality": (
        lambda r: ([ds.Quadratic(I2, [0, 0]) <= r], ds.Polyhedron(A_eq=[[3, 4]], b_eq=[10])),
        3.99,
        4.01,
    ),
    "plane and ball": (lambda r: ([ds.Affine([[3, 4]]) >= r], ds.Ball(0, 2)), 10.01, 9.99),
    "negative radius": (lambda r: ([ds.Norm(I2, [1, 2]) <= r], None), -0.1, 0.1),
    "kink": (
        lambda r: ([abs(ds.Affine(I2)).sum() <= r, ds.Affine([[1, 0.5]]) >= 1], None),
        0.99,
        1.01,
    ),
    "behind the camera": (
        lambda r: ([ds.Norm(Y[None], [[0]]) / ds.Affine(X) <= 1, ds.Affine(X) <= r], None),
        -0.5,
        0.5,
    ),
    "one risk": (shared_norm, 0.86, 0.8),
    "hyperbola": (
        lambda r: ([ds.CobbDouglas(1, [[0.5, 0.5]]) >= 1, ds.Affine([[1, 4]]) <= r], None),
        3.99,
        4.01,
    ),
    "concave below its level": (
        lambda r: ([ds.Log([[1, 1]]) <= np.log(r), ds.Affine(I2) >= 1], None),
        1.99,
        2.01,
    ),
    "convex above its level": (
        lambda r: ([ds.Exp([[3, 4]]) >= np.exp(r), ds.Norm(I2, [0, 0]) <= 1], None),
        5.01,
        4.99,
    ),
    "weights of either sign": (
        lambda r: (
            [
                np.array([2, -3]) * (ds.Affine(I2, 1) / ds.Affine(I2[::-1], 1)) <= [2, -3 * r],
                ds.Affine([[1, -1]]) <= 0,
                ds.Affine([[-1, 1]]) <= 0.5,
            ],
            ds.Box(0),
        ),
        1.51,
        1.49,
    ),
}


@pytest.mark.parametrize("name", SMALL)
def test_small_systems_on_both_sides_of_their_edge(name):
    system, empty, thin = SMALL[name]
    assert_ends(ds.feasible(*system(empty)), "infeasible")
    assert_ends(ds.feasible(*system(thin)), "feasible")


@pytest.mark.parametrize("kind", ["planes", "mixed", "exponentials"])
def test_a_conflict_too_large_for_dense_matrices(kind, monkeypatch):
    monkeypatch.setattr(weighted_residuals, "_MOST_DENSE", 0)
    assert_ends(ds.feasible(thin_problems.KINDS[kind](-0.05)), "infeasible", "gradient")


@pytest.mark.parametrize("over", [ds.Box(0, 1), ds.Box(0)])
def test_a_large_system_is_proved_empty_long_before_its_descent_would_end(
    over, monkeypatch, tmp_path
):
    """Blurred, noisy readings that no signal explains."""
    monkeypatch.setattr(
        "distsum.methods.structure.MOST_REPLICATED_ENTRIES", 0
    )  # no working set fits
    rng, n = np.random.default_rng(0), 3000
    blur = sp.diags_array([1.0, 4, 6, 4, 1], offsets=range(5), shape=(n, n))
    seen = blur @ np.maximum(np.sin(np.arange(n) / 9), 0) + rng.normal(size=n) / 4
    problem = ds.feasible([ds.Affine(blur) >= seen - 0.1, ds.Affine(blur) <= seen + 0.1], over)
    whole = ds.solve(problem, out=tmp_path / "whole.h5")
    assert whole.status == "infeasible"
    used = ds.open_run(whole.out).trajectory["stage"]
    assert (used == used[-1]).sum() - 1 in (32, 128)
    options = {"out": tmp_path / "broken.h5", "resume": True}
    ds.solve(
        problem, callback=lambda progress: progress.iteration >= whole.iterations - 1, **options
    )
    assert ds.solve(problem, **options).message == whole.message


@pytest.mark.parametrize("seed", range(4))
def test_upper_limits_on_positive_rows_stand_in_for_bounds(seed, monkeypatch):
    monkeypatch.setattr("distsum.certificates.infeasibility._refined_on_support", lambda *_: None)
    assert_ends(
        ds.feasible(thin_problems.beams(0.02, side=6, seed=seed), ds.Box(0)),
        "infeasible",
        "gradient",
    )


def test_a_chain_of_sparse_norms():
    """Neighbours are at most 1 apart, and the ends further than that allows."""
    points = 300
    steps = sp.kron(sp.eye_array(points - 1, points) - sp.eye_array(points - 1, points, k=1), I2)
    ends = sp.eye_array(2 * points, format="csr")[[0, 1, -2, -1]]
    for span, status in ((0.99, "feasible"), (1.01, "infeasible")):
        posts = ds.Norm(ends, [[0, 0], span * (points - 1) * np.array([0.6, 0.8])]) <= 0.1
        assert_ends(ds.feasible([ds.Norm(steps, np.zeros((points - 1, 2))) <= 1, posts]), status)


def test_the_audit_takes_no_tangent_of_a_concave_function_for_a_proof():
    """At 5, the tangent of ln x ≤ 0 would ask for x ≤ −3."""
    original = instance_of(ds.feasible(ds.Log([[1]]) <= 0, ds.Box(0.5, 9))).preparation.original
    forged = FarkasCertificate(np.array([5.0]), np.ones(1), Multipliers(np.empty(0)))
    with np.errstate(all="ignore"):
        assert not duality.proves_infeasible(
            PointEvaluation(original, Callbacks(), forged.point), forged
        )


def test_a_proof_says_if_it_takes_a_denominator_to_be_positive():
    for name in ("behind the camera", "one risk"):
        system, empty, _ = SMALL[name]
        message = ds.solve(ds.feasible(*system(empty))).message
        assert ("denominator" in message) == (name == "behind the camera")


def diet():
    foods = pd.DataFrame([[1, 1], [2, 1], [1, 0]], ["mass", "energy", "iron"], ["oats", "milk"])
    return ds.feasible([ds.Affine(foods) >= [0, 9, 0], ds.Affine(foods) <= [4, 20, 9]], ds.Box(0))


def test_a_conflict_is_named_by_its_labels():
    message = assert_ends(diet(), "infeasible").message
    assert "energy ≥ 9 (" in message
    assert "mass ≤ 4 (" in message
    assert "iron" not in message


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({}, "stalled"),
        ({"max_iter": 2}, "iteration_limit"),
        ({"callback": lambda progress: progress.iteration == 2}, "interrupted"),
    ],
)
def test_an_unsolved_run_says_which_inequalities_fail(options, status):
    result = ds.solve(diet(), "ring", **options)
    assert result.status == status
    oats, milk = result.x
    misses = {"energy ≥ 9": 9 - 2 * oats - milk, "mass ≤ 4": oats + milk - 4}
    for name, miss in misses.items():
        assert (f"{name} by {miss:.3g}" in result.message) == (miss > 0)
    assert f"{sum(miss > 0 for miss in misses.values())} of 6 inequalities" in result.message


def test_without_labels_they_are_named_by_group_and_row():
    groups = [ds.Affine(I2) >= -5, ds.Affine(np.ones((5, 2)), np.arange(5)) <= -1]
    result = ds.solve(ds.feasible(groups, x0=[0, 0]), "ring", max_iter=0)
    assert (
        "5 of 7 inequalities fail, the worst being components[1], row 4 ≤ -1 by 5;"
        in result.message
    )


@pytest.mark.parametrize("margin", [1e-5, -1e-4])
def test_a_run_that_is_stopped_in_the_working_set_resumes_to_the_same_bits(
    margin, impatient, tmp_path
):
    problem, options = ds.feasible(thin_problems.norms(margin, m=600)), {"resume": True}
    whole = ds.solve(problem, out=tmp_path / "whole.h5")
    for last in (whole.iterations - k for k in (9, 8, 3, 1)):
        stop = lambda progress, last=last: progress.iteration >= last  # noqa: E731
        stopped = ds.solve(problem, out=tmp_path / "broken.h5", callback=stop, **options)
        assert stopped.status == "interrupted"
    broken = ds.solve(problem, out=tmp_path / "broken.h5", **options)
    assert (broken.message, broken.iterations) == (whole.message, whole.iterations)
    assert np.array_equal(broken.x, whole.x)
    paths = [ds.open_run(result.out).trajectory for result in (whole, broken)]
    assert np.array_equal(paths[0].fun, paths[1].fun)
    assert np.array_equal(paths[0].iteration, np.arange(whole.iterations + 1))


@pytest.mark.parametrize("kind", ["mixed", "cameras"])
def test_rows_on_disk_are_read_a_window_at_a_time(kind, impatient, monkeypatch, tmp_path):
    problem = ds.feasible(thin_problems.KINDS[kind](-1e-4, m=600))
    ds.save(problem, tmp_path / "p.h5")
    monkeypatch.setattr("distsum.inputs.arrays._MOST_READ", 100)
    assert (
        ds.solve(ds.load(tmp_path / "p.h5")).message == assert_ends(problem, "infeasible").message
    )


ON_RANKS = """
import numpy as np, thin_problems, distsum as ds
from mpi4py import MPI
from distsum.driver import policy
for policy.steps_before_constraint_generation in (policy.steps_before_constraint_generation, lambda
n: 0):
    for kind, margin in (("mixed", -1e-4), ("cameras", 1e-5), ("exponentials", -0.05)):
        problem = ds.feasible(thin_problems.KINDS[kind](margin, m=600))
        alone, shared = ds.solve(problem, comm=MPI.COMM_SELF), ds.solve(problem)
        assert (alone.message, alone.iterations) == (shared.message, shared.iterations), kind
        assert np.array_equal(alone.x, shared.x), kind
        assert (shared.status == "feasible") == (margin > 0), shared.message
"""


def test_ranks_change_no_bit_and_no_word():
    done = mpirun(3, "-m", "mpi4py", "-c", ON_RANKS)
    assert done.returncode == 0, done.stderr
