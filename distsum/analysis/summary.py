"""A result in a few lines of text."""

import math
import textwrap

from distsum._result import STATUSES, Result

_SHORT = 20  # variables


def summary(result: Result) -> str:
    lines = [("status", f"{result.status}: {STATUSES[result.status][0]}")]
    if not math.isnan(result.fun):
        lines.append(("value", f"{result.fun:.10g}"))
    if result.bound is not None:
        gap = "" if result.gap is None else f" (relative gap {result.gap:.2g})"
        lines.append(("bound", f"{result.bound:.10g}{gap}"))
    if result.violation is not None:
        lines.append(("violation", f"{result.violation:.2g}"))
    ranks = f"{result.ranks} rank{'s' * (result.ranks > 1)}"
    lines.append(("iterations", f"{result.iterations:,} in {result.seconds:.3g} s on {ranks}"))
    if result.x is not None and len(result.x) <= _SHORT:
        names = [printable(name) for name in variable_names(result)]
        width = max(map(len, names))
        for j, (name, value) in enumerate(zip(names, result.x, strict=True)):
            lines.append(("" if j else "solution", f"{name:<{width}} = {value + 0.0:.8g}"))
    elif result.x is not None:
        lines.append(("solution", f"{len(result.x):,} variables, in /result/x of the run file"))
    if result.out is not None:
        lines.append(("run file", printable(str(result.out))))
    table = "\n".join(f"{label:<12}{text}" for label, text in lines)
    return f"{table}\n\n{textwrap.fill(printable(result.message), 96, break_on_hyphens=False)}"


def variable_names(result: Result) -> list[str]:
    n = 0 if result.x is None else len(result.x)
    return list(result.names or (f"x[{j}]" for j in range(n)))


def printable(text: str) -> str:
    """Users' text with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
