"""Which answers of a record are worse than those of an earlier one, and which merely differ."""

import math
import statistics
from collections import defaultdict
from typing import Any

Answer = dict[str, Any]

# How much each status establishes. A change to a lower grade is a regression.
_GRADES = dict.fromkeys(("optimal", "feasible", "infeasible", "unbounded"), 3)
_GRADES |= {"not_attained": 2, "stationary": 2, "iteration_limit": 1, "stalled": 1, "refused": 1}
_EXACT = ("status", "fun", "bound", "route", "iterations", "digest")
_TOLERANCES = 2  # two answers may each miss the optimum by the tolerance


def regression(before: Answer, after: Answer) -> str | None:
    """Return in what way the second answer is worse than the first, or None."""
    old, new = (_GRADES.get(one["status"], 0) for one in (before, after))
    if new < old or (new == old == 3 and before["status"] != after["status"]):
        return f"{before['status']} became {after['status']} {after.get('message', '')}".strip()
    if before["status"] in ("optimal", "stationary", "not_attained") and "fun" in after:
        slack = _TOLERANCES * before["tol"] * max(abs(before["fun"]), 1.0)
        loss = before["sign"] * (after["fun"] - before["fun"])
        if after["status"] != "unbounded" and not loss <= slack:
            return f"the value {before['fun']:.9g} became {after['fun']:.9g}"
        if before["priced"] and not after["priced"] and after["status"] == before["status"]:
            return "the multipliers are lost"
    return None


def differences(before: Answer, after: Answer) -> str:
    """Return the fields that are not identical. Branch and bound's path depends on the clock."""
    timed = "global" in before.get("route", "")
    return ", ".join(
        f"{key} {before.get(key)} → {after.get(key)}"
        for key in (("status",) if timed else _EXACT)
        if repr(before.get(key)) != repr(after.get(key))
    )


def report(before: dict[str, Answer], after: dict[str, Answer], *, bits: bool) -> int:
    """Print the comparison of the cases that both records hold, and return an exit code."""
    names, worse, changed = [name for name in after if name in before], 0, 0
    slowdowns = defaultdict(list)
    for name in names:
        old, new = before[name], after[name]
        fault, change = regression(old, new), differences(old, new)
        worse, changed = worse + bool(fault), changed + bool(change)
        if fault:
            print(f"WORSE {name}: {fault}")
        elif change and (bits or old["status"] != new["status"]):
            print(f"changed {name}: {change}")
        if old.get("seconds") and new.get("seconds"):
            slowdowns[name.partition("/")[0]].append(math.log(new["seconds"] / old["seconds"]))
    times = [
        f"{family} {math.exp(statistics.mean(logs)):.2f}" for family, logs in slowdowns.items()
    ]
    print(f"time after over time before, in geometric mean: {', '.join(times)}")
    print(f"{len(names)} compared, {changed} changed, {worse} worse")
    return int(not names or worse > 0 or (bits and changed > 0))
