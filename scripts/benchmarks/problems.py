"""The problems as plain arrays, each with its own NumPy evaluation and its distsum model."""

from __future__ import annotations  # so that a peer's process never loads the solver

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import distsum as ds
from benchmarks import checks
from benchmarks.checks import Array, excess


@dataclass(frozen=True)
class Mcdpe:
    """Maximise Σᵢ scaleᵢ ∏ⱼ xⱼ^exponentsᵢⱼ / (Cᵢx + cᵢ) over Ax ≤ b, x ≥ 0."""

    scale: Array
    exponents: Array
    C: Array
    c: Array
    A: Array
    b: Array
    x0: Array

    def model(self) -> ds.Problem:
        ratios = ds.CobbDouglas(self.scale, self.exponents) / ds.Affine(self.C, self.c)
        return ds.maximize(ratios, over=ds.Polyhedron(self.A, self.b, lb=0), x0=self.x0)

    def ratios(self, x: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self.scale * np.exp(self.exponents @ np.log(x)) / (self.C @ x + self.c)

    def value(self, x: Array) -> float:
        return float(self.ratios(x).sum())

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        costs = self.C @ x + self.c
        ratios = self.scale * np.exp(self.exponents @ np.log(x)) / costs
        return float(ratios.sum()), ratios @ self.exponents / x - (ratios / costs) @ self.C

    def violation(self, x: Array) -> float:
        return max(excess(self.A @ x, self.b), -x.min())

    def first_order_error(self, x: Array) -> float:
        """The relative gain that the KKT conditions leave open if each xⱼ may move by its size."""
        value, gradient = self.value_and_gradient(x)
        binding = self.A[self.b - self.A @ x <= 1e-7 * np.maximum(1.0, np.abs(self.b))] * x
        multipliers = np.linalg.lstsq(binding.T, gradient * x)[0].clip(min=0)
        return float(np.abs(gradient * x - multipliers @ binding).sum() / value)


def mcdpe(s: int, n: int, m: int, seed: int = 0) -> Mcdpe:
    """The paper's ranges, without a budget. The start is well inside the set."""
    rng = np.random.default_rng(seed)
    exponents = rng.random((m, n))
    exponents /= exponents.sum(axis=1, keepdims=True)
    B, p = rng.random((s, n)), rng.uniform(0, n / 2, s)
    x0 = np.full(n, 10 * (p / B.sum(axis=1)).max())
    return Mcdpe(rng.uniform(0, 10, m), exponents, rng.random((m, n)), rng.random(m), -B, -p, x0)


def budgeted_mcdpe(s: int, n: int, m: int, seed: int = 0) -> Mcdpe:
    """With Σx at most 1.1 times its least feasible value, and a strictly feasible start."""
    from scipy.optimize import linprog

    free = mcdpe(s, n, m, seed)
    least = linprog(np.ones(n), free.A, free.b)
    A, b = np.vstack([free.A, np.ones(n)]), np.append(free.b, 1.1 * least.fun)
    return replace(free, A=A, b=b, x0=least.x + 0.09 * least.fun / n)


@dataclass(frozen=True)
class NormRatios:
    """Find x with ‖Aᵢx + bᵢ‖ / (Cᵢx + dᵢ) ≤ levelᵢ."""

    A: Array
    b: Array
    C: Array
    d: Array
    level: Array
    x0: Array

    def model(self) -> ds.Problem:
        ratios = ds.Norm(self.A, self.b) / ds.Affine(self.C, self.d)
        return ds.feasible(ratios <= self.level, x0=self.x0)

    def violation(self, x: Array) -> float:
        norms = np.linalg.norm(self.A @ x + self.b, axis=1)
        denominators = self.C @ x + self.d
        return excess(norms / denominators, self.level) if denominators.min() > 0 else np.inf


def norm_ratios(m: int, n: int, margin: float, seed: int = 0) -> NormRatios:
    """Each level is 1 + margin times its ratio at a planted point, far from the start."""
    rng, k = np.random.default_rng(seed), 3
    planted = 10 * rng.standard_normal(n)
    A, residuals = rng.standard_normal((m, k, n)) / np.sqrt(n), rng.standard_normal((m, k))
    C, d = 0.01 * rng.standard_normal((m, n)) / np.sqrt(n), rng.uniform(1, 2, m)
    level = (1 + margin) * np.linalg.norm(residuals, axis=1) / (C @ planted + d)
    return NormRatios(A, residuals - A @ planted, C, d, level, np.zeros(n))


@dataclass(frozen=True)
class Halfspaces:
    """Find x with Ax ≤ b. A may be sparse."""

    A: Any
    b: Array
    x0: Array

    def model(self) -> ds.Problem:
        return ds.feasible(ds.Affine(self.A) <= self.b, x0=self.x0)

    def violation(self, x: Array) -> float:
        return excess(self.A @ x, self.b)

    def value(self, x: Array) -> float:
        return float((self.A @ x - self.b).clip(min=0).sum())


def halfspaces(m: int, n: int, seed: int = 0) -> Halfspaces:
    """Rows of about unit length, with slacks uniform in [0, 1] at a planted point."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((m, n))
    A /= np.sqrt(n)
    return Halfspaces(A, A @ rng.standard_normal(n) + rng.random(m), np.zeros(n))


def contradictory_halfspaces(m: int, n: int, seed: int = 0) -> Halfspaces:
    """Two rows exclude each other, so that sweeps never end."""
    problem = halfspaces(m, n, seed)
    problem.A[-1], problem.b[-1] = -problem.A[0], -problem.b[0] - 1
    return problem


def _sparse_rows(rng: np.random.Generator, m: int, n: int, per_row: int) -> Any:
    from scipy.sparse import csr_array

    # One column from each of per_row bands, so that a row's columns are distinct and in order.
    band = n // per_row
    columns = rng.integers(band, size=(m, per_row), dtype=np.int32)
    columns += band * np.arange(per_row, dtype=np.int32)
    starts = per_row * np.arange(m + 1, dtype=np.int32)
    return csr_array((rng.random(m * per_row), columns.ravel(), starts), shape=(m, n))


def sparse_halfspaces(m: int, n: int, per_row: int, seed: int = 0) -> Halfspaces:
    rng = np.random.default_rng(seed)
    A = _sparse_rows(rng, m, n, per_row)
    return Halfspaces(A, A @ rng.standard_normal(n) + rng.random(m), np.zeros(n))


@dataclass(frozen=True)
class LinearRatios:
    """Minimise Σᵢ (Nᵢx + n0ᵢ) / (Dᵢx + d0ᵢ) over Ax ≤ b, x ≥ 0."""

    N: Array
    n0: Array
    D: Array
    d0: Array
    A: Array
    b: Array

    def model(self) -> ds.Problem:
        ratios = ds.Affine(self.N, self.n0) / ds.Affine(self.D, self.d0)
        return ds.minimize(ratios, over=ds.Polyhedron(self.A, self.b, lb=0))

    def value(self, x: Array) -> float:
        return float(((self.N @ x + self.n0) / (self.D @ x + self.d0)).sum())

    def violation(self, x: Array) -> float:
        return max(excess(self.A @ x, self.b), -x.min())

    def repaired(self, x: Array) -> Array:
        """A point that is feasible exactly, since x = −1e-8 can be worth 1e-4 of the value."""
        x = x.clip(min=0)
        return x / max(1.0, (self.A @ x / self.b).max())


def linear_ratios(m: int, rows: int, n: int, seed: int) -> LinearRatios:
    draw = np.random.default_rng(seed).uniform
    terms = draw(0, 10, (m, n)), draw(0, 1, m), draw(0, 10, (m, n)), draw(0, 1, m)
    return LinearRatios(*terms, draw(0, 10, (rows, n)), draw(1, 10, rows))


@dataclass(frozen=True)
class PackingLp:
    """Minimise c·x over Ax ≤ b, 0 ≤ x ≤ 1, with a sparse A."""

    c: Array
    A: Any
    b: Array

    def model(self) -> ds.Problem:
        return ds.minimize(ds.Affine(self.c[None]), over=ds.Polyhedron(self.A, self.b, lb=0, ub=1))

    def value(self, x: Array) -> float:
        return float(self.c @ x)

    def violation(self, x: Array) -> float:
        return max(excess(self.A @ x, self.b), -x.min(), x.max() - 1)


def packing_lp(rows: int, n: int, seed: int = 0) -> PackingLp:
    rng = np.random.default_rng(seed)
    return PackingLp(-rng.random(n), _sparse_rows(rng, rows, n, 5), rng.uniform(0.5, 1, rows))


@dataclass(frozen=True)
class SumOfNorms:
    """Minimise Σᵢ ‖Aᵢx + bᵢ‖."""

    A: Array
    b: Array
    sparse: bool = True  # as Clarabel gets it

    def model(self) -> ds.Problem:
        from scipy.sparse import csr_array

        A = csr_array(self.A.reshape(self.b.size, -1)) if self.sparse else self.A
        return ds.minimize(ds.Norm(A, self.b))

    def value(self, x: Array) -> float:
        return float(np.linalg.norm(self.A @ x + self.b, axis=1).sum())

    def violation(self, x: Array) -> float:
        return 0.0


def total_variation(points: int, seed: int = 0) -> SumOfNorms:
    """Denoise a path in the plane that jumps now and then. Most norms are zero at the optimum."""
    rng = np.random.default_rng(seed)
    jumps = rng.standard_normal((points, 2)) * (rng.random((points, 1)) < 0.05)
    seen = jumps.cumsum(axis=0) + 0.2 * rng.standard_normal((points, 2))
    select = np.eye(2 * points).reshape(points, 2, 2 * points)
    A = np.concatenate([select, 2 * np.diff(select, axis=0)])
    return SumOfNorms(A, np.concatenate([-seen, np.zeros((points - 1, 2))]))


def checked_point(who: str, problem: Any, x: Array | None) -> Array:
    x = checks.point(who, x)
    checks.require_feasible(who, problem.violation(x))
    return x


def checked_value(who: str, problem: Any, x: Array | None, claimed: float | None = None) -> float:
    """The value of a feasible x, which must be what the solver claimed, if it claimed one."""
    value: float = problem.value(checked_point(who, problem, x))
    if claimed is not None:
        checks.require_close(f"{who}'s report", claimed, value, 1e-8)
    return value
