"""Importing this lets CVXPY call distsum: `problem.solve(method="distsum")`."""

import inspect
from typing import Any

try:
    import cvxpy
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"{error}; run: pip install 'distsum[cvxpy]'") from None

from distsum.analysis.summary import summary
from distsum.core.errors import InputError, unknown
from distsum.driver.solve import solve
from distsum.model.cvxpy.canonicalisation import subexpressions_of, variables_of

__all__: list[str] = []
_OPTIONS = list(inspect.signature(solve).parameters)[2:]


def _solve(
    problem: Any,
    solver: str | None = None,
    *,
    verbose: bool = False,
    warm_start: bool = False,
    qcp: bool = False,  # which changes nothing here
    **options: Any,
) -> Any:
    """Solve a cvxpy.Problem, and return its value.

    CVXPY has taken the keyword `method`, so `solver` names distsum's method.
    """
    for name in options:
        if name not in _OPTIONS:
            raise unknown("option", name, ["solver", "warm_start", *_OPTIONS])
    if warm_start and options.get("x0") is not None:
        raise InputError("warm_start and x0 exclude each other")
    if warm_start:
        variables = variables_of(subexpressions_of(problem))
        options["x0"] = {v: v.value for v in variables if v.value is not None} or None
    result = solve(problem, solver, verbose=verbose, **options)
    if verbose:
        print(summary(result))
    if result.status == "stalled":
        raise cvxpy.SolverError(f"distsum stalled: {result.message}")
    return problem.value


cvxpy.Problem.register_solve("distsum", _solve)
