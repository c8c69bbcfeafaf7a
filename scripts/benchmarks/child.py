"""The far end of `processes`. It imports next to nothing, since it is part of what is measured."""

import os
import pickle
import sys


def _rank() -> int:
    return int(os.environ.get("PMI_RANK") or os.environ.get("OMPI_COMM_WORLD_RANK") or 0)


def call(question: str, reply: str) -> None:
    with open(question, "rb") as file:
        result = pickle.load(file)()
    if _rank() == 0:
        with open(reply, "wb") as file:
            pickle.dump(result, file)


def peak(folder: str, *arguments: str) -> None:
    """A process inherits its parent's peak, so a rank must be the child of a small one."""
    pid = os.posix_spawn(sys.executable, [sys.executable, *arguments], os.environ)
    _, status, usage = os.wait4(pid, 0)
    with open(os.path.join(folder, f"peak-{_rank()}"), "w") as file:
        print(usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024), file=file)
    sys.exit(os.waitstatus_to_exitcode(status))


if __name__ == "__main__":
    {"call": call, "peak": peak}[sys.argv[1]](*sys.argv[2:])
