"""The five ways to state a problem."""

from collections.abc import Sequence
from typing import Any

from distsum.model.problem import Problem


def minimize(
    components: Any,
    over: Any = None,
    *,
    x0: Any = None,
    names: Sequence[str] | None = None,
    optimal: Any = None,
    labels: Any = None,
) -> Problem:
    """Minimise the sum of all rows of a term, a ratio, or a list of them.

    `over` is a set or a list of sets, `x0` a start, and `names` the variables' names. `optimal`
    gives each component's own best value on the set, for the step rules that need it. `labels`
    names the components; or, as a dictionary, the rows under "components", "A_ub" and "A_eq".
    """
    return Problem("min", components, over, x0, names, optimal, labels)


def maximize(
    components: Any,
    over: Any = None,
    *,
    x0: Any = None,
    names: Sequence[str] | None = None,
    optimal: Any = None,
    labels: Any = None,
) -> Problem:
    """Maximise the sum of all rows; the arguments are those of `minimize`."""
    return Problem("max", components, over, x0, names, optimal, labels)


def feasible(
    components: Any,
    over: Any = None,
    *,
    x0: Any = None,
    names: Sequence[str] | None = None,
    labels: Any = None,
) -> Problem:
    """Find a point of `over` that meets `group <= level` or `group >= level`, or a list of them."""
    return Problem("feasible", components, over, x0, names, labels=labels)


def minimax(
    components: Any,
    over: Any = None,
    *,
    x0: Any = None,
    names: Sequence[str] | None = None,
    labels: Any = None,
) -> Problem:
    """Minimise the largest of all rows; the arguments are those of `minimize`."""
    return Problem("minimax", components, over, x0, names, labels=labels)


def maximin(
    components: Any,
    over: Any = None,
    *,
    x0: Any = None,
    names: Sequence[str] | None = None,
    labels: Any = None,
) -> Problem:
    """Maximise the smallest of all rows; the arguments are those of `minimize`."""
    return Problem("maximin", components, over, x0, names, labels=labels)
