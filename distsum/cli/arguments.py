"""The flags. Values stay text here: the same code checks them for Python and the command line."""

import argparse
import re
from typing import Any, NoReturn

from distsum._version import VERSION
from distsum.core.errors import InputError, unknown

STARTERS = {
    "slurm": "job.slurm",
    "pbs": "job.pbs",
    "hostfile": "hostfile",
    "toml": "problem.toml",
    "python": "model.py",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings, allow_abbrev=False)
        self._negative_number_matcher = re.compile(r"^-[\d.]")  # so that -1e-3 is a value

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = _Parser(prog="distsum", description="Solve sums of ratios on any number of MPI ranks.")
    parser.add_argument("--version", action="version", version=f"distsum {VERSION}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, fill, purpose in (
        ("run", _run, "solve a problem"),
        ("report", _report, "summarise, plot or export run files"),
        ("generate", _generate, "write a generated problem to a file"),
        ("init", _init, "write a starter file: a problem, a job script or a hostfile"),
    ):
        fill(commands.add_parser(name, help=purpose, description=purpose.capitalize() + "."))
    parsed, extra = parser.parse_known_args(arguments)
    command = commands.choices[parsed.command]
    if extra and extra[0].startswith("-"):
        flags = [flag for flag in command._option_string_actions if flag.startswith("--")]
        raise unknown("flag", extra[0].partition("=")[0], flags)
    if extra:
        command.error(f"unexpected argument {extra[0]!r}")
    return parsed


def _run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--version", action="version", version=f"distsum {VERSION}")
    parser.add_argument(
        "problem",
        nargs="?",
        metavar="PROBLEM",
        help="a .json, .toml or .h5 file, model.py:function, or a generator such as "
        "mcdpe:projects=50,factors=50,productions=100,seed=0,budget=60 (the default)",
    )
    groups: dict[str, list[tuple[str, str | None, str]]] = {
        "solving": [
            (
                "--method",
                "NAME",
                "auto (default), ring, random, sgpm, gradient, interior or global",
            ),
            ("--step", "RULE", "constant:V, diminishing:V, dynamic[:GAMMA] or polyak[:RELAX]"),
            ("--order", "NAME", "of the ring: cyclic (default), shift or reshuffle"),
            ("--strings", "K", "of the ring: parts of a cycle that run at once (default 1)"),
            ("--holder", "P,L", "Hölder order and modulus, for dynamic steps"),
            ("--starts", "K", "starting points; the best is the result"),
            ("--seed", "S", "of all random draws (default 0)"),
        ],
        "stopping": [
            ("--tol", "T", "relative tolerance (default 1e-6); 0 turns off early stops"),
            ("--max-iter", "N", "cycles, steps or nodes, counted across resumes"),
            ("--time-limit", "SECONDS", "for this invocation; also HH:MM:SS"),
        ],
        "output": [
            ("--out", "FILE", "the run file (default: run.h5, run-1.h5, ...)"),
            ("--overwrite", None, "replace the run file if it exists"),
            ("--resume", None, "continue the run file if it exists, else start it"),
            ("--checkpoint-every", "SECONDS", "default 60"),
            ("--record-every", "N", "iterations between rows of the trajectory"),
            ("--record-x", None, "keep the iterates in the trajectory"),
            ("--json", None, "print the summary as one JSON object"),
            ("--verbose", None, "also print the presolve, the choice of method and each iteration"),
        ],
    }
    for title, flags in groups.items():
        group = parser.add_argument_group(title)
        for flag, value, purpose in flags:
            if value is None:
                group.add_argument(flag, action="store_true", default=None, help=purpose)
            else:
                group.add_argument(flag, metavar=value, help=purpose)
    parser.epilog = (
        "Exit codes: 0 an answer or the iteration limit; 1 infeasible, unbounded or stalled; "
        "2 bad input; 74 the run file could not be written; 75 stopped and can be resumed."
    )


def _report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", nargs="+", metavar="RUN.h5", help="several are overlaid")
    parser.add_argument("--html", metavar="FILE", help="write a self-contained page")
    parser.add_argument("--png", metavar="FILE", help="write the plots as one picture")
    parser.add_argument("--csv", metavar="FILE", help="write the trajectory")
    parser.add_argument("--solution-csv", metavar="FILE", help="write the solution")
    parser.add_argument(
        "--answer-csv", metavar="FILE", help="write the variables, components and constraints"
    )


def _generate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("spec", metavar="SPEC", help="such as mcdpe:productions=1000,budget=60")
    parser.add_argument("file", metavar="FILE", help="ending in .h5, .json or .toml")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")


def _init(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", metavar="KIND", help=", ".join(STARTERS))
    parser.add_argument("file", metavar="FILE", help="the file to write")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
