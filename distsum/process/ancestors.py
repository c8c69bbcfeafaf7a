"""The processes above this one, as Linux shows them. Elsewhere there seem to be none."""

import os
from collections.abc import Iterator
from typing import NamedTuple

# The beginnings of programs' names: those that users type, and those that start ranks for them.
_TYPED = ("mpirun", "mpiexec", "prterun", "orterun")
_STARTING = (*_TYPED, "hydra_", "pmi_proxy", "prted", "orted", "slurmstepd", "palsd", "flux-shell")


class Process(NamedTuple):
    pid: int
    name: str
    parent: int
    has_terminal: bool  # a controlling one

    @property
    def is_launcher(self) -> bool:
        return self.name.startswith(_STARTING)

    @property
    def is_mpirun(self) -> bool:
        return self.name.startswith(_TYPED)

    def read(self, entry: str) -> str:
        try:
            with open(f"/proc/{self.pid}/{entry}", errors="replace") as file:
                return file.read()
        except OSError:
            return ""

    def standard_error(self) -> str:
        """A path, or a name such as pipe:[123]."""
        try:
            return os.readlink(f"/proc/{self.pid}/fd/2")
        except OSError:
            return ""


def lineage() -> Iterator[Process]:
    """This process, its parent, and so on."""
    pid = os.getpid()
    while stat := Process(pid, "", 0, False).read("stat"):
        name, _, rest = stat.partition("(")[2].rpartition(")")
        _, parent, _, _, terminal, *_ = rest.split()
        yield Process(pid, name, int(parent), terminal != "0")
        pid = int(parent)
