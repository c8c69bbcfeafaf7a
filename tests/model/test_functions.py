"""The scalar functions: their statements agree, and a new one works in every method."""

import numpy as np
import pytest
import scipy.optimize
from softplus import Softplus, SoftplusFunction

import distsum as ds
from distsum.compiled.structs import address_of
from distsum.methods.branch.spatial.builder import GraphBuilder
from distsum.model.elementwise import applied
from distsum.model.functions import OUTERS
from distsum.model.functions.base import FUNCTION_ERROR
from distsum.model.functions.exp import Exponential
from distsum.model.functions.power import PowerFunction
from distsum.model.terms import KINDS

POWERS = [PowerFunction(p) for p in (-2.0, -0.5, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0)]
FUNCTIONS = [*OUTERS.values(), Exponential(), *POWERS, SoftplusFunction()]
POINTS = np.array([-2.5, -1.25, -0.3, 0.2, 0.7, 1.5, 4.0])
each_function = pytest.mark.parametrize("function", FUNCTIONS, ids=lambda f: f"{f.name}{f.p or ''}")


@each_function
def test_the_kernel_agrees_with_numpy_and_both_with_differences(function):
    value, first, second = function.derivatives(POINTS)
    inside = function.domain_start < POINTS
    assert (np.isnan(value) == ~inside).all()
    data = function.bind()
    for i, z in enumerate(POINTS):
        np.testing.assert_allclose(function.kernel.run(data.address, z), value[i], rtol=1e-14)
        if inside[i]:
            np.testing.assert_allclose([data.first, data.second], [first[i], second[i]], rtol=1e-14)
    step = 1e-6
    above, below = (np.array(function.derivatives(POINTS + h)[:2]) for h in (step, -step))
    differences = ((above - below) / (2 * step))[:, inside]
    np.testing.assert_allclose(differences, [first[inside], second[inside]], rtol=1e-6, atol=1e-8)


@each_function
def test_the_declared_properties_hold(function):
    z = POINTS[function.monotone_from < POINTS]
    value, first, second = function.derivatives(z)
    np.testing.assert_allclose(function.value(z), value)
    np.testing.assert_allclose(function.inverse(value), z)
    assert ((first > 0) == function.increasing).all()
    assert (
        np.sign(second) == (np.sign(z) if function.inflects_at_zero else function.curvature)
    ).all()
    assert (value >= 0).all() == function.nonnegative
    if function.root is not None:
        assert (np.sign(value) == np.sign(z - function.root)).all()
    if function.even:
        np.testing.assert_allclose(function.value(-z), value)


@each_function
def test_the_operations_in_a_graph_have_true_tangents_and_preimages(function):
    graph = GraphBuilder(np.ones(1))
    function.add_to(graph, 0)
    operations = [(k, one) for k, one in enumerate(graph.operation) if one is not None]
    assert operations or function.p == 1
    for k, operation in operations:
        p, z = operation.p, POINTS[graph.low[graph.inputs[k][0]] < POINTS]
        values = np.array([operation.value.run(p, one) for one in z])
        for at, value in zip(z, values, strict=True):
            tangent = value + operation.derivative.run(p, at) * (z - at)
            assert ((values - tangent) * (1 if operation.convex else -1) >= -1e-12).all()
            if operation.tangent is not None:
                out = np.zeros(2)
                moved = operation.tangent.run(p, at, value, 1.0, 1.0, address_of(out))
                expected = operation.value.run(p, moved), operation.derivative.run(p, moved)
                np.testing.assert_allclose(out, expected, rtol=1e-14)
            bounds = np.array([z[0], z[-1]])
            operation.preimage.run(p, value, value, address_of(bounds))
            margin = FUNCTION_ERROR * abs(at)
            assert bounds[0] - margin <= at <= bounds[1] + margin


A = np.array([[3.0, -2.0], [-4.0, 1.0], [0.5, 3.0], [-1.0, -3.0]])
B = np.array([-0.5, 1.0, -1.0, 1.5])
C, D = np.array([[0.5, 0.1], [0.2, 0.9], [1.0, 0.3], [0.1, 0.1]]), 1.0
BOX = ds.Polyhedron(lb=[0, 0], ub=[2, 2])


def least_on_box(objective):
    """Return the global minimum, from a grid whose best point is then polished."""
    grid = np.stack(np.meshgrid(*[np.linspace(0, 2, 41)] * 2), axis=-1).reshape(-1, 2)
    start = min(grid, key=objective)
    return scipy.optimize.minimize(objective, start, bounds=[(0, 2)] * 2, tol=1e-13).fun


def ratios(x):
    return np.logaddexp(0, A @ x + B) / (C @ x + D)


@pytest.mark.parametrize("method", ["ring", "gradient", "interior", "global"])
def test_a_new_term_is_solved_by_every_method(method):
    problem = ds.minimize(Softplus(A, B) / ds.Affine(C, D), BOX)
    result = ds.solve(problem, method=method, **({"max_iter": 5000} if method == "ring" else {}))
    least = least_on_box(lambda x: ratios(x).sum())
    assert result.fun == pytest.approx(ratios(result.x).sum(), rel=1e-12)
    assert result.fun == pytest.approx(least, rel=1e-2 if method == "ring" else 1e-4)
    if method == "global":
        assert result.status == "optimal" and result.bound <= least
    elif method != "ring":
        assert result.status in ("stationary", "optimal")


def test_global_branches_on_a_new_term_that_is_maximised():
    result = ds.solve(ds.maximize(Softplus(A, B), BOX), method="global")
    greatest = -least_on_box(lambda x: -np.logaddexp(0, A @ x + B).sum())
    assert result.status == "optimal" and result.bound >= greatest * (1 - 1e-12)
    assert result.fun == pytest.approx(greatest, rel=1e-4)


@pytest.mark.parametrize("method", ["gradient", "interior", "global"])
def test_a_registered_function_stands_in_files_and_outside_a_ratio(method, tmp_path, monkeypatch):
    monkeypatch.setitem(KINDS, "softplus", Softplus)
    monkeypatch.setitem(OUTERS, "softplus", SoftplusFunction())
    outside = applied("softplus", Softplus(A, B) / ds.Affine(C, D))
    ds.save(ds.minimize(outside, BOX), tmp_path / "problem.json")
    result = ds.solve(ds.load(tmp_path / "problem.json"), method=method)
    least = least_on_box(lambda x: np.logaddexp(0, ratios(x)).sum())
    assert result.fun == pytest.approx(least, rel=1e-4)
