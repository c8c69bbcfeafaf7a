"""Each example, against its formula written out again and solved by other means."""

import csv
import runpy
from pathlib import Path

import numpy as np
import pytest
from launch import cli, mpirun, summary
from scipy import optimize

import distsum as ds

EXAMPLES = Path(__file__).parents[2] / "examples"


def example(name):
    return runpy.run_path(str(EXAMPLES / name), run_name="__main__")


def slsqp_maximum(value, bounds, constraints):
    low, high = np.array(bounds).T
    ends = [
        optimize.minimize(
            lambda x: -value(x),
            start,
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            options={"ftol": 1e-12, "maxiter": 500},
        )
        for start in np.random.default_rng(0).uniform(low, high, (20, len(bounds)))
    ]
    best = min((end for end in ends if end.success), key=lambda end: end.fun)
    return -best.fun, best.x


def test_production():
    e = example("production.py")

    def value(x):
        output = e["scale"] * (x ** e["elasticities"]).prod(axis=1)
        return (output / (e["unit_costs"] @ x + e["fixed_costs"])).sum()

    bounds = [(1e-3, 60), (1e-3, 60), (1e-3, e["most_energy"])]
    fun, x = slsqp_maximum(value, bounds, optimize.LinearConstraint(e["prices"], ub=e["budget"]))
    assert e["result"].status == "stationary"
    assert e["result"].fun == pytest.approx(fun, rel=1e-6)
    assert e["result"].x == pytest.approx(x, rel=5e-3)


def test_dea(tmp_path):
    done = cli("run", EXAMPLES / "dea/problem.toml", "--json", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    with open(EXAMPLES / "dea/branches.csv") as file:
        rows = list(csv.DictReader(file))
    run = ds.open_run(tmp_path / summary(done)["out"])
    data = np.array([[float(row[name]) for name in run.names] for row in rows])

    def efficiencies(w):
        return data[:, :2] @ w[:2] / (data[:, 2:] @ w[2:])

    constraints = [
        {"type": "ineq", "fun": lambda w: 1 - efficiencies(w)},
        {"type": "eq", "fun": lambda w: w[2:].sum() - 1},
    ]
    fun, x = slsqp_maximum(lambda w: efficiencies(w).sum(), [(0.01, 1)] * 4, constraints)
    assert run.fun == pytest.approx(fun, rel=1e-6)
    assert run.x == pytest.approx(x, abs=1e-4)
    assert run.components == pytest.approx(efficiencies(x), abs=1e-4)


def test_radio():
    e = example("radio.py")

    def value(p):
        return (np.log1p(e["gain"] * p) / (p / e["amplifier"] + e["circuit"])).sum()

    total = optimize.LinearConstraint(np.ones(e["links"]), ub=e["total_power"])
    fun, x = slsqp_maximum(value, [(0, e["total_power"])] * e["links"], total)
    assert e["result"].fun == pytest.approx(fun, rel=1e-6)
    assert e["result"].x == pytest.approx(x, abs=1e-3)


def test_triangulation():
    e = example("triangulation.py")

    def error(x):
        image = e["cameras"] @ [*x, 1]
        return np.linalg.norm(image[:, :2] / image[:, 2:] - e["pixels"], axis=1).sum()

    options = {"xatol": 1e-10, "fatol": 1e-10}
    best = optimize.minimize(error, e["truth"], method="Nelder-Mead", options=options)
    assert e["result"].fun == pytest.approx(best.fun, rel=1e-5)
    assert e["result"].x == pytest.approx(best.x, abs=1e-4)
    assert e["result"].x == pytest.approx(e["truth"], abs=0.02)


@pytest.mark.mpi
def test_custom_functions_under_mpirun():
    done = mpirun(2, EXAMPLES / "custom_mpi.py")
    assert done.returncode == 0, done.stderr
    status, place = done.stdout.splitlines()
    assert status.startswith("feasible") and status.endswith("ranks: 2")
    # The example's limits let each station reach half a kilometre beyond (6, 4).
    stations = np.random.default_rng(1).uniform(0, 10, (12, 2))
    reach = np.linalg.norm(stations - [6, 4], axis=1) + 0.5
    relay = np.array(place.split()[-2:], float)
    assert (np.linalg.norm(stations - relay, axis=1) <= reach + 1e-4).all()
    assert (np.linalg.norm(stations - [0, 10], axis=1) > reach).any(), "the start must not do"


def test_network():
    e = example("network.py")
    balance = optimize.LinearConstraint(e["leaving"][1:], e["supply"][1:], e["supply"][1:])
    bounds = [(0, 0.99 * c) for c in e["capacity"]]
    fun, x = slsqp_maximum(lambda f: -(f / (e["capacity"] - f)).sum(), bounds, balance)
    assert (e["result"].status, e["result"].fun) == ("optimal", pytest.approx(-fun, rel=1e-6))
    # Along any route in use, the links' marginal delays add up to the price.
    marginal = dict(zip(e["capacities"], e["capacity"] / (e["capacity"] - x) ** 2, strict=True))
    price = e["prices"][0] - e["prices"][-1]
    assert price == pytest.approx(marginal["AC"] + marginal["CE"], rel=1e-3)


def test_portfolio():
    e = example("portfolio.py")
    budget = optimize.LinearConstraint(np.ones(5), 1, 1)
    fun, _ = slsqp_maximum(
        lambda w: e["expected"] @ w / np.sqrt(w @ e["covariance"] @ w), [(0, 0.4)] * 5, budget
    )
    assert (e["sharpe"].status, e["sharpe"].fun) == ("optimal", pytest.approx(fun, rel=1e-5))
    gains = e["returns"] @ e["w"].value
    sortino = gains.mean() / np.sqrt(np.mean(np.minimum(gains, 0) ** 2))
    assert (e["sortino"].status, e["sortino"].fun) == ("optimal", pytest.approx(sortino, rel=1e-5))


def test_interference():
    e = example("interference.py")
    signal, others = e["signal"], e["gain"] - e["signal"]

    def rates(p):
        return np.log2(1 + signal @ p / (others @ p + 1))

    assert e["least"].x == pytest.approx(np.linalg.solve(signal - others, np.ones(4)), rel=1e-5)
    assert rates(e["fairest"].x) == pytest.approx(e["fairest"].fun, rel=1e-4)
    assert e["fairest"].x.max() == pytest.approx(1, rel=1e-4)
    floor = {"type": "ineq", "fun": lambda p: rates(p) - 1}
    fun, _ = slsqp_maximum(lambda p: rates(p).sum(), [(0, 1)] * 4, floor)
    assert e["fastest"].fun == pytest.approx(fun, rel=1e-6)


def test_dose():
    e = example("dose.py")
    tumour, organ = (e["deposit"][e[name]] for name in ("in_tumour", "in_organ"))
    assert e["plan"].status == "feasible" and (organ @ e["plan"].x).max() <= 25 + 1e-4
    rows = np.c_[
        np.vstack([-tumour, tumour, organ]), np.repeat([0, -1], [2 * len(tumour), len(organ)])
    ]
    limits = np.repeat([-60, 66, 0], [len(tumour), len(tumour), len(organ)])
    best = optimize.linprog(np.eye(14)[-1], rows, limits)
    assert e["best"].fun == pytest.approx(best.fun, rel=1e-5)
    assert e["cost"] == pytest.approx(-best.ineqlin.marginals[: len(tumour)].sum(), rel=1e-3)
