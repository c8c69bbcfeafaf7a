"""A program that was written against a release keeps working: no signature or flag is narrowed."""

import dataclasses
import inspect

import numpy as np
import pytest

import distsum as ds
from distsum.cli.arguments import parse

RESULT = "status, message, fun, x, bound, gap, violation, iterations, seconds, ranks, out, names"
RESULT += ", x_last, start_values"
RUN = "sense, problem, options, trajectory"
SOLVE = (
    "problem, method=None, *, step=None, order=None, holder=None, starts=None, seed=None, "
    "tol=None, max_iter=None, time_limit=None, out=None, overwrite=False, checkpoint_every=None, "
    "resume=False, record_every=None, record_x=None, x0=None, callback=None, comm=None"
)
SENSE = "components, over=None, *, x0=None, names=None"

FIRST = {
    **dict.fromkeys(("Affine", "Log", "Norm"), "A, b=0"),
    **dict.fromkeys(("Constant", "Diminishing"), "v"),
    **dict.fromkeys(("minimize", "maximize"), f"{SENSE}, optimal=None"),
    "Ball": "center, radius",
    "Box": "lb=None, ub=None",
    "CobbDouglas": "scale, exponents",
    "Custom": "m, n, value, subgradient, gradient=None",
    "CustomSet": "project",
    "Dynamic": "gamma=1.0",
    "Polyak": "relax=1.5",
    "Polyhedron": "A_ub=None, b_ub=None, A_eq=None, b_eq=None, lb=None, ub=None",
    "Power": "A, b=0, p=None",
    "Problem": "sense, groups, over, x0, names, optimal=None",
    "Progress": "*, iteration, x, fun, best, step, seconds, stage",
    "Quadratic": "A, b=0, c=0",
    "Result": f"*, {RESULT}",
    "Run": f"*, {RESULT}, {RUN}, components, levels, at_least, binding",
    "check_subgradients": "problem, *, samples=12, seed=0",
    "feasible": SENSE,
    "load": "source",
    "open_run": "path",
    "save": "problem, path, *, overwrite=True",
    "solve": SOLVE,
}
SECOND = FIRST | {
    **dict.fromkeys(("log", "log1p"), "expression"),
    **dict.fromkeys(("feasible", "minimax", "maximin"), f"{SENSE}, labels=None"),
    **dict.fromkeys(("minimize", "maximize"), f"{SENSE}, optimal=None, labels=None"),
    "Exp": "A, b=0",
    "Problem": "sense, groups, over, x0, names, optimal=None, labels=None",
    "Result": f"*, {RESULT}, components, multipliers, labels",
    "Run": f"*, {RESULT}, components, multipliers, labels, {RUN}",
    "solve": f"{SOLVE}, strings=None",
}
RELEASES = {"76a48cc": FIRST, "3b6ed74": SECOND}


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release, api in RELEASES.items() for name in api]
)
def test_every_released_call_still_binds(release, name):
    assert name in ds.__all__
    old = inspect.signature(eval(f"lambda {RELEASES[release][name]}: None")).parameters
    new = inspect.signature(getattr(ds, name)).parameters
    for place, (key, before) in enumerate(old.items()):
        if before.kind is before.POSITIONAL_OR_KEYWORD:
            assert (list(new)[place], new[key].kind) == (key, before.kind)
        assert new[key].kind in (before.kind, before.POSITIONAL_OR_KEYWORD)
        assert before.default is before.empty or new[key].default == before.default
    assert all(new[key].default is not new[key].empty for key in new.keys() - old.keys())


def test_released_attributes_and_errors():
    for term in (ds.Affine, ds.CobbDouglas, ds.Custom, ds.Exp, ds.Log, ds.Norm, ds.Power):
        assert all(callable(getattr(term, name)) for name in ("max", "mean", "min", "sum"))
    assert callable(ds.Problem.value)
    errors = {ds.InputError: ValueError, ds.FunctionError: RuntimeError, ds.StorageError: OSError}
    for error, builtin in errors.items():
        assert issubclass(error, builtin) and issubclass(error, ds.DistsumError)


def test_a_run_is_a_dataclass_of_its_released_fields(tmp_path):
    problem = ds.feasible(ds.Affine([[1, 1]]) >= 2, ds.Box(0, 1))
    run = ds.open_run(ds.solve(problem, out=tmp_path / "run.h5").out)
    assert (run.levels, run.at_least, run.binding["ub"].tolist()) == ([2], [True], [0, 1])
    changed = dataclasses.replace(run, levels=np.array([3.0]), binding={})
    assert (changed.levels, changed.binding, changed.result.status) == ([3], {}, "feasible")
    assert {"levels", "at_least", "binding"} <= vars(run).keys()


@pytest.mark.parametrize(
    "words",
    [
        "run p.json --method ring --step constant:1 --order shift --holder 1,1 --starts 2 --seed 1",
        "run --tol 0 --max-iter 1 --time-limit 1 --out r.h5 --overwrite --resume --strings 2",
        "run --checkpoint-every 1 --record-every 1 --record-x --json",
        "report a.h5 b.h5 --html h --png p --csv c --solution-csv s --answer-csv a",
        "generate mcdpe p.h5 --overwrite",
        "init toml p.toml --overwrite",
    ],
)
def test_released_flags(words):
    flags = vars(parse(words.split()))
    given = [word[2:].replace("-", "_") for word in words.split() if word.startswith("--")]
    assert all(flags[name] for name in given)
