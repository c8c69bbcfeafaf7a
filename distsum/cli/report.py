"""`distsum report`."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from distsum.analysis import export, terminal
from distsum.analysis.entries import Entry, read_entries
from distsum.analysis.summary import printable
from distsum.cli.targets import REPORTS, refuse_inputs, report_targets
from distsum.core.errors import InputError
from distsum.files.atomic import replacing


def report(parsed: argparse.Namespace) -> int:
    named = {flag: getattr(parsed, flag[2:].replace("-", "_")) for flag in REPORTS}
    named = {flag: name for flag, name in named.items() if name is not None}
    outputs = report_targets(named)
    entries = read_entries([Path(name) for name in parsed.runs])
    refuse_inputs(named, entries)
    if "--solution-csv" in outputs and all(entry.run.x is None for entry in entries):
        run = entries[0].run
        raise InputError(f"--solution-csv: {run.out} has no solution; its status is {run.status}")
    # Files come first, so that a reader who closes the pipe early (`| head`) still gets them.
    with np.errstate(all="ignore"):
        for flag, path in outputs.items():
            with replacing(path) as file:
                _writer(flag)(entries, file)
        text = terminal.text(entries)
    written = [f"wrote {printable(named[flag])}" for flag in outputs]
    print("\n".join([text, "", *written]).rstrip())
    return 0


def _writer(flag: str) -> Callable[[list[Entry], BinaryIO], None]:
    """matplotlib is slow to import, so only the outputs that draw do so."""
    if flag == "--html":
        from distsum.analysis.page import write_page

        return write_page
    if flag == "--png":
        from distsum.analysis.pictures import write_png

        return write_png
    if flag == "--answer-csv":
        return export.write_answer
    return export.write_trajectory if flag == "--csv" else export.write_solution
