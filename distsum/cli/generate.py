"""`distsum generate`."""

import argparse
from pathlib import Path

from distsum.core.errors import located
from distsum.files.inputs import refuse_input
from distsum.files.kinds import Kind, require_kind
from distsum.files.problems import load, save


def generate(parsed: argparse.Namespace) -> int:
    problem, target = load(parsed.spec), Path(parsed.file)
    with located(parsed.file):
        refuse_input(target, problem._inputs)
        require_kind(target, "generate", Kind.TEXT_PROBLEM, Kind.HDF5_PROBLEM, Kind.DAMAGED_HDF5)
    save(problem, target, overwrite=parsed.overwrite)
    return 0
