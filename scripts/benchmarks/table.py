"""What a row is given and what it yields, and how that is printed."""

import math
import os
import platform
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
_LIBRARIES = "numpy scipy numba h5py mpi4py mpich highspy clarabel qdldl"
_PEERS = "casadi cvxpy feral-solver pyscipopt suppy"


@dataclass(frozen=True)
class Setting:
    folder: Path  # scratch, emptied after the row
    quick: bool = False
    peers: bool = True

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full


@dataclass(frozen=True)
class Line:
    """One comparison. Its ratio is a speed-up, theirs / ours, unless the target is `within`."""

    work: str
    ours: float
    peer: str = ""
    theirs: float = math.nan
    speedup: float | None = None  # the target: at least this many times as fast
    within: float | None = None  # the target: at most this many times theirs
    unit: str = "s"
    cut_off: bool = False  # the peer did not finish, so the ratio is a lower bound
    unfinished: bool = False  # distsum did not, so the ratio is an upper bound
    note: str = ""

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours if self.within is None else self.ours / self.theirs

    @property
    def verdict(self) -> str:
        if math.isnan(self.ratio):
            return ""
        if self.within is not None:
            return "met" if 0 < self.ratio <= self.within else "missed"
        if self.speedup is None:
            return ""
        if self.ratio >= self.speedup and not self.unfinished:
            return "met"
        return "not shown" if self.cut_off and not self.unfinished else "missed"

    def cells(self) -> list[str]:
        ratio = target = ""
        if not math.isnan(self.ratio):
            sign = "≥ " if self.cut_off else "≤ " if self.unfinished else ""
            ratio = f"{sign}{figure(self.ratio)}× {'as fast' if self.within is None else 'of it'}"
        if self.speedup is not None:
            target = f"≥ {self.speedup:g}×"
        elif self.within is not None:
            target = f"≤ {self.within:.3g}×"
        ours = self._amount(self.ours, self.unfinished)
        theirs = self._amount(self.theirs, self.cut_off)
        return [self.work, self.peer, ours, theirs, ratio, target, self.verdict, self.note]

    def _amount(self, value: float, stopped: bool) -> str:
        if math.isnan(value):
            return ""
        text = duration(value) if self.unit == "s" else f"{figure(value)} {self.unit}"
        return f"cut off at {text}" if stopped else text


HEADINGS = ("Work", "Against", "distsum", "Peer", "Ratio", "Target", "Verdict", "Note")


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def duration(seconds: float) -> str:
    for unit, size in (("s", 1.0), ("ms", 1e-3), ("µs", 1e-6)):
        if abs(seconds) >= size:
            return f"{figure(seconds / size)} {unit}"
    return f"{figure(seconds * 1e9)} ns"


def markdown(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in (headings, ["---"] * len(headings), *rows))


def machine() -> dict[str, str]:
    processor, info = platform.processor(), Path("/proc/cpuinfo")
    for line in info.read_text().splitlines() if info.exists() else ():
        if line.startswith("model name"):
            processor = line.partition(":")[2].strip()
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    hardware = f"{processor}, {os.cpu_count()} cores, {memory / 1e9:.0f} GB, {platform.system()}"
    versions = [f"Python {platform.python_version()}"]
    for name in ("distsum", *_LIBRARIES.split(), *_PEERS.split()):
        versions += [f"{name} {found.version}" for found in metadata.distributions(name=name)][:1]
    return {
        "Hardware": f"{hardware}; one BLAS thread",
        "Load average at the start": f"{os.getloadavg()[0]:.2f}",
        "Versions": ", ".join(versions),
    }
