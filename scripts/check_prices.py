"""Check shadow prices against finite differences, on more problems than the tests do.

python scripts/check_prices.py [--seeds 300] [--only TEXT ...]
"""

import argparse
import sys
from pathlib import Path


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=300, help="problems of each family")
    parser.add_argument("--only", nargs="+", default=[""], help="families whose names hold this")
    flags = parser.parse_args()
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
    from priced_problems import FAMILIES, check

    failed = False
    for family in FAMILIES:
        if not any(text in family for text in flags.only):
            continue
        found = {seed: check(family, seed) for seed in range(flags.seeds)}
        wrong = {seed: faults for seed, faults in found.items() if faults}
        absent = [seed for seed, faults in found.items() if faults is None]
        print(f"{family}: {len(wrong)} wrong and {len(absent)} absent of {flags.seeds} {absent}")
        for seed, faults in wrong.items():
            print(f"  seed {seed}: {faults[0]}")
        failed |= bool(wrong)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
