"""The runs of a report, each under a label of its own."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from distsum._errors import InputError
from distsum.files.atomic import reading_hdf5
from distsum.runs.access import Run, open_run


@dataclass(frozen=True)
class Entry:
    label: str  # the user's text: each kind of output must escape it in its own way
    run: Run
    fingerprint: str

    @property
    def method(self) -> str:
        return " ".join(str(v) for key in ("method", "step") if (v := self.run.options.get(key)))


def read_entries(paths: list[Path]) -> list[Entry]:
    if (most := Counter(paths).most_common(1)[0])[1] > 1:
        raise InputError(f"{most[0]}: the run file is given twice")
    names, entries = Counter(path.name for path in paths), []
    for path in paths:
        run = open_run(path)
        with reading_hdf5(path) as file:
            fingerprint = str(file.attrs["fingerprint"])
        entries.append(Entry(path.name if names[path.name] == 1 else str(path), run, fingerprint))
    return entries


def same_problem(entries: list[Entry]) -> bool:
    return len({entry.fingerprint for entry in entries}) == 1
