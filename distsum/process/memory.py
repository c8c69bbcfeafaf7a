"""Refusing work that cannot fit in memory, before any of it is allocated."""

import os
import resource
from pathlib import Path

from distsum.core.errors import InputError

_ALWAYS_AVAILABLE = 1e8  # bytes; a smaller request is not worth reading the limits for


def node_memory() -> int:
    """Return the bytes that the job may use on this node: its memory, or a cgroup's limit."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    try:
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers in ("", "memory"):
                name = "memory.limit_in_bytes" if controllers else "memory.max"
                for folder in (Path(group), *Path(group).parents):
                    file = Path("/sys/fs/cgroup", controllers, *folder.parts[1:], name)
                    if file.exists() and (text := file.read_text().strip()).isdigit():
                        limits.append(int(text))
    except (OSError, ValueError):
        pass
    return min(limits)


def require(needed: float, what: str, remedy: str, *, on_node: float = 0) -> None:
    """Raise InputError if this process cannot have `needed` bytes, or this node `on_node`."""
    if max(needed, on_node) < _ALWAYS_AVAILABLE:
        return
    own_limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    checks = [(max(needed, on_node), node_memory(), "this node has")]
    if own_limit != resource.RLIM_INFINITY:
        checks.append((needed, own_limit, "a process may use (ulimit -v)"))
    for size, limit, whose in checks:
        if size > limit:
            raise InputError(
                f"{what} needs {size / 1e9:,.1f} GB of memory, but {whose} {limit / 1e9:,.1f} GB; "
                f"{remedy}"
            )
