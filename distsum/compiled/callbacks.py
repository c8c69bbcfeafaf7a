"""Python functions called from kernels, and their failures.

An exception cannot cross compiled code. It is kept here, a flag that the kernels watch is raised,
and Python raises it again once the kernel has returned.
"""

import ctypes
import math
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np

from distsum.compiled.structs import c_type
from distsum.core.errors import DistsumError, FunctionError
from distsum.core.types import Array


class Callbacks:
    """One rank's Python functions that kernels call, and the first exception that any raised."""

    def __init__(self, rank: int = 0) -> None:
        self.rank = rank
        self.failed = np.zeros(1, np.int64)
        self._error: BaseException | None = None
        self._alive: list[Any] = []

    def kernel(self, function: Callable[..., float], *parameters: Any) -> int:
        """Return an address at which kernels can call `function`. After a failure it gives NaN."""

        def guarded(*arguments: Any) -> float:
            if self._error is None:
                try:
                    return function(*arguments)
                except BaseException as error:
                    self._error, self.failed[0] = error, 1
            return math.nan

        callback = ctypes.CFUNCTYPE(ctypes.c_double, *map(c_type, parameters))(guarded)
        self._alive.append(callback)
        return ctypes.cast(callback, ctypes.c_void_p).value or 0

    def take_error(self) -> DistsumError | None:
        """Clear the stored exception, and return it if it is a DistsumError.

        The caller must share that with the other ranks. Any other exception is raised here.
        """
        error, self._error, self.failed[0] = self._error, None, 0
        if error is None or isinstance(error, DistsumError):
            return error
        raise error

    def check(self) -> None:
        if (error := self.take_error()) is not None:
            raise error

    @staticmethod
    def view(address: int, length: int) -> Array:
        """Return the float64 numbers at an address as an array, without a copy."""
        memory: Any = (ctypes.c_double * length).from_address(address)
        return np.frombuffer(memory)

    def run(self, what: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call a user's function; whatever it raises, sys.exit too, becomes a FunctionError."""
        try:
            return function(*arguments)
        except BaseException as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            raise self.fault(
                what, f"raised {type(error).__name__}: {error} ({frame.filename}:{frame.lineno})"
            ) from error

    def vector(self, what: str, n: int, function: Callable[..., Any], *arguments: Any) -> Array:
        """Call a user's function that must return n finite numbers."""
        returned = self.run(what, function, *arguments)
        try:
            values = np.array(returned, np.float64).ravel()
        except (TypeError, ValueError):
            raise self.fault(what, f"returned {returned!r:.60}, not {n} numbers") from None
        if values.size != n:
            raise self.fault(what, f"returned {values.size} numbers, not {n}")
        if not np.isfinite(values).all():
            raise self.fault(what, "returned NaN or infinity")
        return values

    def fault(self, what: str, cause: str) -> FunctionError:
        return FunctionError(f"rank {self.rank}: {what} {cause}")
