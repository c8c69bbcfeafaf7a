"""Compiling kernels on first use, through a cache that many processes can share."""

import contextlib
import ctypes
import fcntl
import functools
import gc
import hashlib
import inspect
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numba
from llvmlite.binding import get_host_cpu_name
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler

from distsum._control import Control
from distsum.compiled.structs import c_type, numba_type

log = logging.getLogger("distsum")
Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise; the order still depends on the length alone. NaN and infinity
# keep their meaning, and division never raises.
_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"reassoc", "contract"},
    "_nrt": False,
}
_KERNEL_MARKS = (b"@Kernel", b"@helper", b"(Struct)", b"import numba", b"from numba")


class _HelperCompiler(Compiler):
    """Leaves a helper as unoptimised LLVM code, for the kernel that links it to optimise once.

    numba would optimise it again at every level of a chain of calls. If numba renames this hook,
    only that saving is lost.
    """

    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        library = target.codegen().create_library("helper")
        library._optimize_final_module = lambda: None
        super().__init__(typing, target, library, *rest)


def helper(function: Function) -> Function:
    """A function that kernels call by name. It is compiled into each of them."""
    bare: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    # Left as a call, it would bind to the helper's own copy in a process that has compiled it and
    # to the kernel's copy in one that loads the cache, and the two may round differently.
    compiled = numba.njit(forceinline=True, pipeline_class=_HelperCompiler, **bare, **_OPTIONS)(
        function
    )
    # numba would compile it once more for each constant that it is called with.
    template = compiled.get_call_template
    compiled.get_call_template = lambda kinds, named: template(
        tuple(map(numba.types.unliteral, kinds)), named
    )
    return compiled


class Kernel:
    """A compiled function with the C signature of its annotations. Use as a decorator."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        *self._parameters, self._returns = inspect.get_annotations(function).values()

    @functools.cached_property
    def _prototype(self) -> Any:
        return ctypes.CFUNCTYPE(c_type(self._returns), *map(c_type, self._parameters))

    @functools.cached_property
    def _compiled(self) -> Any:
        signature = numba_type(self._returns)(*map(numba_type, self._parameters))
        return _compile(self._function, signature)

    @property
    def address(self) -> int:
        return self._compiled.address

    @functools.cached_property
    def run(self) -> Callable[..., Any]:
        """The kernel as a Python callable. Pass structs and arrays by address."""
        return self._prototype(self.address)


def _compile(function: Callable[..., Any], signature: Any) -> Any:
    with Control.not_solving(), _without_garbage_collection():
        root = _cache_root()
        if root is not None:
            folder = root / f"{function.__module__}.{function.__name__}"
            if not any(folder.glob("*/*.nbc")):
                _announce("later runs reuse them")
            with _one_process_at_a_time(folder):
                # A damaged entry fails in many ways (EOFError, pickle errors); so does a full disk.
                for _ in range(2):
                    try:
                        return _cached(function, signature, folder)
                    except numba.core.errors.NumbaError:
                        raise
                    except Exception:
                        shutil.rmtree(folder, ignore_errors=True)
        _announce("no writable cache folder, so every run does this; set DISTSUM_CACHE")
        return numba.cfunc(signature, **_OPTIONS)(function)


def _cached(function: Callable[..., Any], signature: Any, folder: Path) -> Any:
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, str(folder)
    try:
        kernel: Any = CFunc(function, (signature.args, signature.return_type), {}, dict(_OPTIONS))
        kernel.enable_caching()
        # Before it reads its cache, numba would load its whole compiler, which takes a third of a
        # second and which these kernels, using none of its run-time library, do not need.
        cache = kernel._cache
        cache.load_overload = getattr(cache, "_load_overload", cache.load_overload)
        kernel.compile()
        return kernel
    finally:
        config.CACHE_DIR = previous


@functools.cache
def _announce(remark: str) -> None:
    log.warning("compiling the kernels that this problem needs (%s)", remark)


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """The compiler makes millions of objects, and searching them for cycles slows it."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextlib.contextmanager
def _one_process_at_a_time(folder: Path) -> Iterator[None]:
    """Let one process fill an entry while the others wait, where the file system has locks."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            fcntl.flock(stack.enter_context(open(f"{folder}.lock", "a")), fcntl.LOCK_EX)
        yield


@functools.cache
def _cache_root() -> Path | None:
    """A writable folder named after all kernel sources: numba alone misses edits to callees."""
    package = Path(__file__).parent.parent
    digest = hashlib.sha256(f"{numba.__version__} {sys.version} {get_host_cpu_name()}".encode())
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
