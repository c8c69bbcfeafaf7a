"""The kernel cache: a folder that many processes share, one entry for each kernel."""

import contextlib
import fcntl
import functools
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
from llvmlite.binding import get_host_cpu_name

from distsum.compiled.compiler import compile_kernel, shortcuts

_KERNEL_MARKS = (b"@Kernel", b"@helper", b"(Struct)", b"import numba", b"from numba")


@functools.cache
def cache_root() -> Path | None:
    """A writable folder named after all kernel sources: numba alone misses edits to callees."""
    package = Path(__file__).parent.parent
    tools = f"{numba.__version__} {bool(shortcuts())} {sys.version} {get_host_cpu_name()}"
    digest = hashlib.sha256(tools.encode())
    for path in sorted(package.rglob("*.py")):
        source = path.read_bytes()
        if any(mark in source for mark in _KERNEL_MARKS):
            # numba also compiles again for another path or date, and we must know, to say so.
            digest.update(source + f"{path} {path.stat().st_mtime_ns}".encode(errors="replace"))
    chosen = os.environ.get("DISTSUM_CACHE") or os.environ.get("NUMBA_CACHE_DIR")
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    candidates = [Path(chosen)] if chosen else []
    candidates.append(Path(home, "distsum"))
    for place in candidates:
        with contextlib.suppress(OSError):
            root = place / digest.hexdigest()[:16]
            root.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root).close()
            return root
    return None


def entry(root: Path, function: Callable[..., Any]) -> Path:
    return root / f"{function.__module__}.{function.__name__}"


@contextlib.contextmanager
def holding(folder: Path, *, wait: bool = True) -> Iterator[bool]:
    """Hold an entry, where the file system has locks. Gives False if another process has it."""
    with contextlib.ExitStack() as stack:
        free = True
        try:
            lock = stack.enter_context(open(f"{folder}.lock", "a"))
            fcntl.flock(lock, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            free = not isinstance(error, BlockingIOError)
        yield free


def load_or_compile(function: Callable[..., Any], signature: Any, folder: Path) -> Any:
    """A damaged entry fails in many ways (EOFError, pickle errors); so does a full disk."""
    for _ in range(2):
        try:
            return compile_kernel(function, signature, str(folder))
        except numba.NumbaError:
            raise
        except Exception:
            shutil.rmtree(folder, ignore_errors=True)
    return None
