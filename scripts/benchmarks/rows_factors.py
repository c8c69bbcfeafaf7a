"""The factorisation of `interior`'s Newton matrices, by other libraries that could do it."""

from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

import distsum as ds
from benchmarks import checks, sparse_problems, timing
from benchmarks.checks import Array
from benchmarks.table import Line, Setting

_SOLVES = 3  # for each factorisation, as in a usual iteration; each refines the last
_ITERATION = 5  # whose matrix is taken
_MISS = 1e-6  # of the right-hand side, by which a solution may miss it

Factor = Callable[[], Callable[[Array], Array]]  # with the ordering known; returns its solver


def newton_matrix(problem: Any) -> tuple[sp.csr_array, Factor]:
    """With distsum's own way to factor it."""
    from distsum.methods.interior import solver

    with mock.patch.object(solver, "NewtonSystem", wraps=solver.NewtonSystem) as newton:
        ds.solve(problem.model(), "interior", max_iter=_ITERATION, starts=1)
    system = newton.call_args.args[0]
    matrix, factors = system._matrix.copy(), system._factors

    def factor() -> Callable[[Array], Array]:
        factors.factor(matrix.data)
        return factors.solve

    return matrix, factor


def seconds(name: str, matrix: sp.csr_array, factor: Factor) -> float:
    """Of one iteration's linear algebra."""
    wanted = matrix @ np.ones(matrix.shape[0])

    def iteration() -> Array:
        solve, solution = factor(), np.zeros(len(wanted))
        for _ in range(_SOLVES):
            solution += solve(wanted - matrix @ solution)
        return solution

    iteration()
    taken, solution = timing.median(iteration)
    miss = np.abs(matrix @ solution - wanted).max() / np.abs(wanted).max()
    checks.require(miss < _MISS, f"{name} misses the right-hand side by {miss:.1e}")
    return taken


def _qdldl(matrix: sp.csr_array) -> Factor:
    import qdldl

    upper = sp.triu(sp.csc_matrix(matrix), format="csc")
    solver = qdldl.Solver(upper, upper=True)
    return lambda: (solver.update(upper, upper=True), solver.solve)[1]


def _feral(matrix: sp.csr_array) -> Factor:
    import feral

    own = feral.from_scipy(sp.csc_matrix(matrix), symmetric="full")
    solver = feral.Solver(parallel=False)
    return lambda: (solver.factor(own), solver.solve)[1]


def _superlu(matrix: sp.csr_array) -> Factor:
    """It cannot keep an ordering, so it is given QDLDL's, and told not to pivot."""
    import qdldl

    order = qdldl.Solver(sp.csc_matrix(matrix)).factors()[2]
    ordered, back = sp.csc_array(matrix[order][:, order]), np.argsort(order)

    def factor() -> Callable[[Array], Array]:
        factors = splu(ordered, "NATURAL", 0.0, options={"SymmetricMode": True})
        return lambda wanted: factors.solve(wanted[order])[back]

    return factor


def libraries(setting: Setting) -> Iterator[Line]:
    works = {"Delay, 25 nodes and origins": sparse_problems.network(25, 25, roads=False)}
    if not setting.quick:
        works["Roads, 250 nodes, 35 origins"] = sparse_problems.network(250, 35, roads=True)
        works["200 plants"] = sparse_problems.plants(200)
        works["Delay, a grid of 100 × 100"] = sparse_problems.grid(100, 100)
        works["Delay, a grid of 20 × 20 × 20"] = sparse_problems.grid(20, 20, 20)
    peers = {"QDLDL alone": _qdldl, "FERAL": _feral, "SuperLU": _superlu}
    for work, problem in works.items():
        matrix, factor = newton_matrix(problem)
        line = f"One factorisation and {_SOLVES} solves: {work}", seconds("distsum", matrix, factor)
        if not setting.peers:
            yield Line(*line)
            continue
        for name, peer in peers.items():
            yield Line(*line, name, seconds(name, matrix, peer(matrix)))


def factor_entries(matrix: sp.csr_array) -> int:
    """Those of a plain sparse LDLᵀ."""
    import qdldl

    return qdldl.Solver(sp.csc_matrix(matrix)).factors()[0].nnz
