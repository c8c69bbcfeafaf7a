"""Solve random problems, and judge each answer by a grid, by Clarabel or by finite differences.

    python scripts/fuzz.py [FAMILY ...] [--count N] [--first SEED]

This is the long mode of the property tests. It prints each seed that goes wrong or stalls, and
fails if any went wrong or if more than 0.5% stalled. The families are those of
native_problems.py, cvxpy_problems.py and priced_problems.py in tests/support.
"""

import argparse
import logging
import sys
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

_MOST_STALLS = 0.005  # of the problems that were judged


def judges() -> dict[str, Callable[[int], Any]]:
    """Return the function that gives the verdict on a seed, for each family."""
    import cvxpy_problems
    import native_problems
    import priced_problems
    from native_problems import RIGHT, Verdict

    def prices(seed: int) -> Verdict:
        families = list(priced_problems.FAMILIES)
        family = families[seed % len(families)]
        if (faults := priced_problems.check(family, seed // len(families))) is None:
            return Verdict("no prices")
        return Verdict("wrong dual", f"{family}: {faults[0]}") if faults else RIGHT

    return native_problems.JUDGES | cvxpy_problems.JUDGES | {"prices": prices}


def main() -> int:
    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "support"))
    from native_problems import FAULTS

    known = judges()
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", help=f"of {', '.join(known)}; by default all")
    parser.add_argument("--count", type=int, default=2000, help="problems of each family")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    flags = parser.parse_args()
    if unknown := set(flags.families) - set(known):
        parser.error(f"unknown family {unknown.pop()!r}")
    logging.getLogger("distsum").setLevel(logging.ERROR)

    total: Counter[str] = Counter()
    for family in flags.families or known:
        kinds: Counter[str] = Counter()
        for seed in range(flags.first, flags.first + flags.count):
            verdict = known[family](seed)
            kinds[verdict.kind] += 1
            if verdict.kind in (*FAULTS, "stalled"):
                detail = " ".join(verdict.detail.split())
                print(f"{family} {seed}: {verdict.kind}: {detail:.200}", flush=True)
        print(
            f"{family}: {', '.join(f'{n} {kind}' for kind, n in kinds.most_common())}", flush=True
        )
        total += kinds
    judged = total.total() - total["skipped"]
    return int(any(total[kind] for kind in FAULTS) or total["stalled"] > _MOST_STALLS * judged)


if __name__ == "__main__":
    sys.exit(main())
