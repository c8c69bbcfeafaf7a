"""Record the solver's answers on a fixed corpus, and compare two such records.

    python scripts/regression.py record before.json [FOLDER ...] [--only TEXT ...] [--every K]
    python scripts/regression.py compare before.json after.json [--bits]

Record before a change and after it. The corpus is made by the tests' generators, and each FOLDER
adds its problem files. `compare` fails if an answer got worse, and with --bits if any bit changed.
"""

import argparse
import json
import os
import sys
from pathlib import Path


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(dest="command", required=True)
    record = commands.add_parser("record")
    record.add_argument("file", type=Path)
    record.add_argument("folders", nargs="*", type=Path)
    record.add_argument("--only", nargs="+", default=[""], help="cases whose names hold this text")
    record.add_argument("--every", type=int, default=1, help="only every K-th case")
    compare = commands.add_parser("compare")
    compare.add_argument("files", nargs=2, type=Path)
    compare.add_argument("--bits", action="store_true")
    flags = parser.parse_args()

    if flags.command == "compare":
        from regressions.comparison import report

        before, after = (json.loads(file.read_text()) for file in flags.files)
        return report(before, after, bits=flags.bits)

    from regressions.corpus import all_cases
    from regressions.recording import answer

    cases = [case for case in all_cases(flags.folders) if any(t in case.name for t in flags.only)]
    answers = {case.name: answer(case) for case in cases[:: flags.every]}
    flags.file.write_text(json.dumps(answers, indent=0))
    print(f"{len(answers)} answers are in {flags.file}")
    return 0


if __name__ == "__main__":
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
    sys.exit(main())
