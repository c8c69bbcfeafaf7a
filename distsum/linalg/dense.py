"""A dense symmetric matrix, factored by LAPACK.

SciPy's wrappers hold the interpreter's lock, so that no thread could watch the clock meanwhile.
A large matrix goes to the same routines by their addresses instead.
"""

import ctypes
from functools import partial

import numpy as np
from numba.extending import get_cython_function_address
from scipy.linalg import lapack

from distsum.core.types import Array
from distsum.process.control import run_interruptibly

LARGE = 2000  # rows, whose factorisation takes a tenth of a second
_BLOCK = 64  # columns of workspace


class Dense:
    """Takes the lower triangle, and overwrites it. A large one can raise Stopped."""

    def __init__(self, lower: Array) -> None:
        matrix, diagonal = lower.T, lower.diagonal()
        self._sign = 1.0 if (diagonal > 0).all() else -1.0 if (diagonal < 0).all() else 0.0
        if self._sign:
            self._factor, failed = _cholesky(self._sign * matrix)
            if not failed:
                return
        self._sign = 0.0
        self._factor, self._pivots = _bunch_kaufman(matrix)

    def positive(self) -> int:
        if self._sign:
            return len(self._factor) * (self._sign > 0)
        single = self._pivots > 0  # each 2×2 pivot has one eigenvalue of either sign
        return int((self._factor.diagonal()[single] > 0).sum() + (~single).sum() // 2)

    def solve(self, rhs: Array) -> Array:
        if self._sign:
            return self._sign * lapack.dpotrs(self._factor, rhs)[0]
        return lapack.dsytrs(self._factor, self._pivots, rhs)[0]


def _cholesky(matrix: Array) -> tuple[Array, int]:
    if len(matrix) < LARGE:
        return lapack.dpotrf(matrix, clean=0, overwrite_a=1)
    matrix = np.asfortranarray(matrix)
    return matrix, run_interruptibly(partial(_call, "dpotrf", matrix), blas=True)


def _bunch_kaufman(matrix: Array) -> tuple[Array, Array]:
    room = _BLOCK * len(matrix)
    if len(matrix) < LARGE:
        return lapack.dsytrf(matrix, lwork=room, overwrite_a=1)[:2]
    matrix, pivots = np.asfortranarray(matrix), np.empty(len(matrix), np.intc)
    work = np.empty(room), np.array([room], np.intc)
    run_interruptibly(partial(_call, "dsytrf", matrix, pivots, *work), blas=True)
    return matrix, pivots


def _call(name: str, matrix: Array, *others: Array) -> int:
    """name("U", n, matrix, n, *others, info), without the lock. Returns info."""
    size, info = np.array([len(matrix)], np.intc), np.zeros(1, np.intc)
    arguments: list[Array] = [np.frombuffer(b"U", np.uint8), size, matrix, size, *others, info]
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arguments))(address)
    routine(*(argument.ctypes.data for argument in arguments))
    return int(info[0])
