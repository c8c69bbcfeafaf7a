"""The runs of a report, each under a label of its own."""

import json
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from distsum.core.errors import InputError
from distsum.runs.access import Run, read_run


@dataclass(frozen=True)
class Entry:
    label: str  # the user's text: each kind of output must escape it in its own way
    run: Run
    fingerprint: str
    inputs: list[str] | None = None  # as the run file has them

    @property
    def method(self) -> str:
        return " ".join(str(v) for key in ("method", "step") if (v := self.run.options.get(key)))


def read_entries(paths: list[Path]) -> list[Entry]:
    if (most := Counter(paths).most_common(1)[0])[1] > 1:
        raise InputError(f"{most[0]}: the run file is given twice")
    names, entries = Counter(path.name for path in paths), []
    for path in paths:
        run, header = read_run(path)
        if run.bound is not None:  # the audit may have proved more than the last row knew
            run.trajectory.bound[-1:] = run.bound
        label = path.name if names[path.name] == 1 else str(path)
        entries.append(Entry(label, run, json.dumps(header.fingerprint), header.inputs))
    return entries


def same_problem(entries: list[Entry]) -> bool:
    return len({entry.fingerprint for entry in entries}) == 1
