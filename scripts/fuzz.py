"""Solve random CVXPY problems, and judge each answer by Clarabel or by a grid.

    python scripts/fuzz.py [dcp] [levels] [ratios] [--count N] [--first SEED]

This is the long mode of tests/model/test_cvxpy_properties.py. It prints each seed that goes wrong
or stalls, and fails if any went wrong or if more than 0.5% stalled. A seed's problem comes from
`random_dcp`, `level_problem` or `ratio_problem` in tests/support/cvxpy_problems.py.
"""

import argparse
import logging
import sys
from collections import Counter
from pathlib import Path

_MOST_STALLS = 0.005  # of the problems that were judged


def main() -> int:
    sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "support"))
    from cvxpy_problems import FAULTS, JUDGES

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("families", nargs="*", help=f"of {', '.join(JUDGES)}; by default all")
    parser.add_argument("--count", type=int, default=2000, help="problems of each family")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    flags = parser.parse_args()
    if unknown := set(flags.families) - set(JUDGES):
        parser.error(f"unknown family {unknown.pop()!r}")
    logging.getLogger("distsum").setLevel(logging.ERROR)

    total: Counter[str] = Counter()
    for family in flags.families or JUDGES:
        kinds: Counter[str] = Counter()
        for seed in range(flags.first, flags.first + flags.count):
            verdict = JUDGES[family](seed)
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
