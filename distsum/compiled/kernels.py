"""Kernels and their helpers, compiled on first use."""

import contextlib
import ctypes
import functools
import gc
import inspect
import logging
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from distsum.compiled.cache import cache_root, entry, holding, load_or_compile
from distsum.compiled.compiler import compile_helper, compile_kernel, require_compiler
from distsum.compiled.structs import c_type, numba_type
from distsum.process.control import Control

log = logging.getLogger("distsum")
Function = TypeVar("Function", bound=Callable[..., Any])


def helper(function: Function) -> Function:
    """A function that kernels call by name. It is compiled into each of them."""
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
        """The kernel as a Python callable. Pass structs and arrays by address."""
        return self._prototype(self.address)


_expected: list[Kernel] = []


def expect(*kernels: Kernel) -> None:
    """Name kernels that the run will need: a rank compiles these while it waits for another."""
    _expected[:] = kernels


def _compile(function: Callable[..., Any], signature: Any) -> Any:
    require_compiler()
    with Control.not_solving(), _without_garbage_collection():
        root = cache_root()
        if root is not None:
            folder = entry(root, function)
            if not any(folder.glob("*/*.nbc")):
                _announce("later runs reuse them")
                with holding(folder, wait=False) as first:
                    if first and (kernel := load_or_compile(function, signature, folder)):
                        return kernel
                while _expected:
                    other = _expected.pop()
                    with holding(entry(root, other._function), wait=False) as free:
                        pass
                    if free and other._function is not function:
                        other.address  # noqa: B018
            with holding(folder):
                if kernel := load_or_compile(function, signature, folder):
                    return kernel
        _announce("no writable cache folder, so every run does this; set DISTSUM_CACHE")
        return compile_kernel(function, signature)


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
