"""Kernels and their helpers, compiled on first use."""

import contextlib
import ctypes
import functools
import gc
import inspect
import logging
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from distsum.compiled.compiler import (
    cache_entry,
    cache_root,
    compile_helper,
    compile_kernel,
    load_or_compile,
    locked,
    require_compiler,
)
from distsum.compiled.structs import c_type, numba_type
from distsum.process.control import Control

log = logging.getLogger("distsum")
Function = TypeVar("Function", bound=Callable[..., Any])


def helper(function: Function) -> Function:
    """Decorate a function that kernels call by name. Each of them inlines it."""
    return compile_helper(function)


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
        """Return the kernel as a Python callable. Pass structs and arrays by address."""
        return self._prototype(self.address)


_expected: list[Kernel] = []


def expect(*kernels: Kernel) -> None:
    """Name kernels that the run will need: a rank compiles these while it waits for another."""
    _expected[:] = kernels


def _compile(function: Callable[..., Any], signature: Any) -> Any:
    """Load a kernel from the cache, or compile it.

    Of several ranks that need a missing kernel, the first to lock its entry compiles it. The others
    meanwhile compile the expected kernels that nobody has locked, and then load this one.
    """
    require_compiler()
    with Control.compiling(), _without_garbage_collection():
        root = cache_root()
        if root is not None:
            folder = cache_entry(root, function)
            if not any(folder.glob("*/*.nbc")):
                _announce("later runs reuse them")
                with locked(folder, wait=False) as first:
                    if first and (kernel := load_or_compile(function, signature, folder)):
                        return kernel
                while _expected:
                    other = _expected.pop()
                    with locked(cache_entry(root, other._function), wait=False) as free:
                        pass
                    if free and other._function is not function:
                        other.address  # noqa: B018 (reading the address compiles the kernel)
            with locked(folder):
                if kernel := load_or_compile(function, signature, folder):
                    return kernel
        _announce("no writable cache folder, so every run does this; set DISTSUM_CACHE")
        return compile_kernel(function, signature)


@functools.cache
def _announce(remark: str) -> None:
    log.warning("compiling the kernels that this problem needs (%s)", remark)


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause the cycle collector, which would keep scanning the compiler's millions of objects."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
