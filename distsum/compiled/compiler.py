"""Compiling kernels with numba, and the cache of compiled kernels on disk.

Compilation uses numba's public interface, or the quicker pipeline of shortcuts.py on the releases
where that is tested. The cache is a folder that many processes share, with one entry a kernel.
"""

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
from numba.extending import register_jitable

from distsum.core.errors import InputError

# Reassociation lets sums vectorise, in an order that depends only on their length. NaN and infinity
# keep their IEEE meaning, and division by zero never raises.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_CONFIG: Any = numba.config
# A source file that has one of these can affect compiled code.
_KERNEL_MARKS = (b"@Kernel", b"@helper", b"(Struct)", b"import numba", b"from numba")
_TOLERANCES = "tolerances.py"  # so can this one, since numba compiles a constant's value in


@functools.cache
def shortcuts() -> Any:
    """Return the module shortcuts.py if it can be used with this numba, and otherwise None."""
    if os.environ.get("DISTSUM_PLAIN_NUMBA") or _CONFIG.DISABLE_JIT:
        return None
    try:
        from distsum.compiled import shortcuts

        return shortcuts if shortcuts.fit() else None
    except (ImportError, AttributeError, TypeError, ValueError):
        return None


def require_compiler() -> None:
    if _CONFIG.DISABLE_JIT:
        raise InputError(
            "NUMBA_DISABLE_JIT is set, but distsum's kernels work on raw memory and cannot run as "
            "Python; unset it for this process"
        )


def compile_helper(function: Callable[..., Any]) -> Any:
    """Return a function that kernels can call. Its `py_func` is the plain Python function."""
    # A helper that is not inlined binds to its own copy in a process that has compiled it, and to
    # the kernel's copy in a process that loads the cache. The two may round differently.
    options = _OPTIONS | {"forceinline": True}
    if shortcuts():
        return shortcuts().helper(function, options)
    vars(function)["py_func"] = function
    return register_jitable(**options)(function)


def compile_kernel(function: Callable[..., Any], signature: Any, cache: str | None = None) -> Any:
    """Return the compiled C function. `cache` is a folder to load it from, or to store it in."""
    previous, _CONFIG.CACHE_DIR = _CONFIG.CACHE_DIR, cache or _CONFIG.CACHE_DIR
    try:
        if shortcuts():
            return shortcuts().kernel(function, signature, _OPTIONS, cache is not None)
        return numba.cfunc(signature, cache=cache is not None, **_OPTIONS)(function)
    finally:
        _CONFIG.CACHE_DIR = previous


@functools.cache
def cache_root() -> Path | None:
    """Return a writable cache folder, or None if there is none.

    The folder is named by a hash of all kernel sources and of the tools. numba itself checks only
    a kernel's own file, so it would miss an edit to a helper in another.
    """
    package = Path(__file__).parent.parent
    tools = f"{numba.__version__} {bool(shortcuts())} {sys.version} {get_host_cpu_name()}"
    digest = hashlib.sha256(tools.encode())
    for path in sorted(package.rglob("*.py")):
        source = path.read_bytes()
        if path.name == _TOLERANCES or any(mark in source for mark in _KERNEL_MARKS):
            # numba recompiles if a file's path or date changes. Hashing them too lets us foresee
            # that, and tell the user.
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


def cache_entry(root: Path, function: Callable[..., Any]) -> Path:
    return root / f"{function.__module__}.{function.__name__}"


@contextlib.contextmanager
def locked(folder: Path, *, wait: bool = True) -> Iterator[bool]:
    """Lock a cache entry during a block, and yield False if another process holds the lock.

    On a file system without locks, the block runs unlocked.
    """
    with contextlib.ExitStack() as stack:
        free = True
        try:
            lock = stack.enter_context(open(f"{folder}.lock", "a"))
            fcntl.flock(lock, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            free = not isinstance(error, BlockingIOError)
        yield free


def load_or_compile(function: Callable[..., Any], signature: Any, folder: Path) -> Any:
    """Return the kernel by way of its cache entry, or None if the entry cannot be used.

    A damaged entry or a full disk raises errors of many types. After any of them, the entry is
    deleted and tried once more.
    """
    for _ in range(2):
        try:
            return compile_kernel(function, signature, str(folder))
        except numba.NumbaError:
            raise
        except Exception:
            shutil.rmtree(folder, ignore_errors=True)
    return None
