"""Compiling by numba's public interface; or sooner by shortcuts.py, where that is known to fit."""

import functools
import os
from collections.abc import Callable
from typing import Any

import numba
from numba.extending import register_jitable

from distsum.core.errors import InputError

# Reordering lets sums vectorise; the order still depends on the length alone. NaN and infinity
# keep their meaning, and division never raises.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_CONFIG: Any = numba.config


@functools.cache
def shortcuts() -> Any:
    """The module, or None."""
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
    """Its `py_func` is the function itself."""
    # Left as a call, it would bind to the helper's own copy in a process that has compiled it and
    # to the kernel's copy in one that loads the cache, and the two may round differently.
    options = _OPTIONS | {"forceinline": True}
    if shortcuts():
        return shortcuts().helper(function, options)
    vars(function)["py_func"] = function
    return register_jitable(**options)(function)


def compile_kernel(function: Callable[..., Any], signature: Any, cache: str | None = None) -> Any:
    """`cache` is the folder to keep it in, or to load it from."""
    previous, _CONFIG.CACHE_DIR = _CONFIG.CACHE_DIR, cache or _CONFIG.CACHE_DIR
    try:
        if shortcuts():
            return shortcuts().kernel(function, signature, _OPTIONS, cache is not None)
        return numba.cfunc(signature, cache=cache is not None, **_OPTIONS)(function)
    finally:
        _CONFIG.CACHE_DIR = previous
