"""Seeded problems whose shadow prices are checked against differences of the optimal value.

A price is right if it lies between the two one-sided differences, which differ where more
constraints bind than are needed. Every problem here is a minimisation.
"""

from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import scipy.sparse

import distsum as ds

STEP = 1e-3  # of a limit's size
ACCURACY = 1e-2  # of a typical price


class Priced(NamedTuple):
    """A family of problems, one for each vector of limits."""

    build: Callable  # from the limits to the problem
    limits: np.ndarray
    sizes: np.ndarray  # of a change of each limit that matters
    typical: np.ndarray  # the size of each limit's price
    read: Callable  # from `Result.multipliers` to the prices of the limits
    methods: tuple[str, ...] = ("auto", "interior")
    exact: Callable | None = None  # from the limits to the optimal value, as a Fraction


def faults(case: Priced, prices: np.ndarray, rng: np.random.Generator, most: int) -> list[str]:
    """Describe the wrong prices. Without an exact value, only `most` limits are differenced."""
    count = len(case.limits)
    chosen = range(count) if case.exact else rng.permutation(count)[:most]
    value = case.exact or (lambda limits: _solved_value(case.build(limits)))
    middle, found = value(case.limits), []
    for i in chosen:
        slopes = []
        for sign in (-1, 1):
            limits = case.limits.copy()
            limits[i] += sign * STEP * case.sizes[i]
            slopes.append(float((value(limits) - middle) / (limits[i] - case.limits[i])))
        allowed = ACCURACY * max(case.typical[i], abs(prices[i]))
        if np.isnan(slopes).any():
            continue
        if not min(slopes) - allowed <= prices[i] <= max(slopes) + allowed:
            found.append(f"limit {i} has the price {prices[i]:.6g}, and the differences {slopes}")
    return found


def _solved_value(problem) -> float:
    result = ds.solve(problem, tol=1e-9, starts=1)
    if result.status == "infeasible":
        return np.inf
    return result.fun if result.status in ("optimal", "stationary") else np.nan


def _read(*kinds: str) -> Callable:
    return lambda prices: np.concatenate([prices[kind] for kind in kinds])


def _least_cost(linear, square, demand, lb, ub):
    """Return the least Σ linear·p + square·p² with Σp = demand, in exact arithmetic."""
    plants = [tuple(map(Fraction, row)) for row in zip(linear, square, lb, ub, strict=True)]
    if not sum(p[2] for p in plants) <= demand <= sum(p[3] for p in plants):
        return np.inf

    def outputs(price, ties_run):
        for a, q, low, high in plants:
            runs = price > a or (price == a and ties_run)
            yield min(max((price - a) / (2 * q), low), high) if q else high if runs else low

    # The total output is piecewise linear in the price, between the plants' marginal costs.
    demand, previous = Fraction(demand), None
    for price in sorted({a + 2 * q * end for a, q, *ends in plants for end in ends}):
        least, most = (sum(outputs(price, ties_run)) for ties_run in (False, True))
        if most >= demand:
            if least > demand:
                before = sum(outputs(previous, True))
                price = previous + (price - previous) * (demand - before) / (least - before)
            pairs = zip(plants, outputs(price, False), strict=True)
            return price * demand + sum((a - price) * p + q * p * p for (a, q, *_), p in pairs)
        previous = price
    raise AssertionError("the demand is within the capacity")


def dispatch(rng: np.random.Generator, stated: str = "bounds") -> Priced:
    """Plants that differ in size by up to 10⁶ meet a demand. `stated` says how limits are written.

    Some draws have linear costs, equal costs, an offset, or a demand that leaves no plant, or only
    a small one, between its limits.
    """
    n = rng.integers(2, 9)
    capacity = 2.0 ** np.round(10 - rng.choice([3, 10, 20]) * rng.random(n))
    linear = np.round(rng.uniform(20, 60, n), rng.choice([-1, 1]))
    square = rng.uniform(2, 10, n) / capacity * (rng.random(n) < rng.choice([0, 0.7, 1, 1]))
    price = rng.uniform(linear.min(), linear.max() + 10)
    share = np.clip((price - linear) / np.maximum(2 * square * capacity, 1e-9), 0, 1)
    demand = (np.round(16 * share) / 16) @ capacity + rng.choice([0, 0.5]) * capacity.min()
    demand = np.clip(demand, capacity.min() / 2, capacity.sum() - capacity.min() / 2)
    offset = rng.choice([0, 0, 2.0**12]) * capacity * (stated != "curved")
    eye, ones = np.eye(n), np.ones(n)
    output = ds.Affine(eye, -offset)
    cost = linear @ output + ds.Quadratic(np.sqrt(square) * eye, -np.sqrt(square) * offset)

    def build(limits):
        total, lb, ub = limits[0] + offset.sum(), limits[1 : n + 1], limits[n + 1 :]
        if stated == "rows":
            over = ds.Polyhedron(np.r_[eye, -eye], np.r_[ub + offset, -lb - offset], ones, total)
        elif stated == "curved":
            squares = ds.Quadratic(eye[:, None], np.zeros((n, 1)))
            over = [ds.Polyhedron(A_eq=ones, b_eq=total, lb=lb), squares <= ub**2]
        else:
            over = ds.Polyhedron(A_eq=ones, b_eq=total, lb=lb + offset, ub=ub + offset)
        if stated == "minimax":
            return ds.minimax([cost, linear @ output / 2], over)
        return ds.minimize(cost, over)

    def read(prices):
        if stated == "rows":
            return np.r_[prices["A_eq"], -prices["A_ub"][n:], prices["A_ub"][:n]]
        if stated == "curved":
            return np.r_[prices["A_eq"], prices["lb"], 2 * capacity * prices["inequalities"]]
        return _read("A_eq", "lb", "ub")(prices)

    def exact(limits):
        return _least_cost(linear, square, limits[0], limits[1 : n + 1], limits[n + 1 :])

    limits, sizes = np.r_[demand, 0 * ones, capacity], np.r_[capacity.min(), capacity, capacity]
    # A small step keeps the differences from reaching past the smallest plant.
    sizes = np.minimum(sizes, 10 * capacity.min())
    methods = ("auto", "interior", "gradient") if stated in ("bounds", "rows") else ("auto",)
    return Priced(build, limits, sizes, np.full(2 * n + 1, 20.0), read, methods, exact)


def network(rng: np.random.Generator) -> Priced:
    """Plants supply the nodes of a ring with chords. Costs may tie, and lines cost nothing."""
    nodes = rng.integers(3, 8)
    tails = np.r_[np.arange(nodes), rng.integers(0, nodes, 2)]
    heads = (tails + np.r_[np.ones(nodes, int), rng.integers(1, nodes, 2)]) % nodes
    incidence = np.eye(nodes)[:, heads] - np.eye(nodes)[:, tails]
    A, lines = scipy.sparse.csr_array(np.c_[np.eye(nodes), incidence]), len(tails)
    output = ds.Affine(np.eye(nodes, nodes + lines))
    cost = rng.integers(1, 6, nodes) @ output
    if rng.random() < 0.6:
        cost = cost + rng.uniform(0.02, 0.3, nodes) @ output**2
    capacity = np.r_[np.full(nodes, 8.0), rng.choice([0.01, 1, 2, 9], lines)]

    def build(limits):
        lb = np.r_[np.zeros(nodes), -capacity[nodes:]]
        return ds.minimize(
            cost, ds.Polyhedron(A_eq=A, b_eq=limits[:nodes], lb=lb, ub=limits[nodes:])
        )

    limits = np.r_[rng.integers(0, 6, nodes), capacity]
    ones = np.ones(len(limits))
    return Priced(build, limits, ones, ones, _read("A_eq", "ub"), ("auto", "interior", "gradient"))


def simplex(rng: np.random.Generator) -> Priced:
    """A portfolio with caps, a group limit that is stated twice, and one that the caps imply."""
    n = rng.integers(4, 9)
    returns = rng.lognormal(0, 0.4, (12, n))
    growth = -ds.Log(returns)
    ratio = -ds.Affine(returns[0]) / ds.Norm(returns[1:] - 1, np.zeros(11))
    objective, weight = (growth, 1.0) if rng.random() < 0.6 else (ratio, 0.3)
    group, pair = 1.0 * (np.arange(n) < n // 2), 1.0 * (np.arange(n) >= n - 2)
    A_ub = np.array([group, 2 * group, pair])

    def build(limits):
        b_ub, b_eq, lb, ub = np.split(limits, [3, 4, 4 + n])
        return ds.minimize(objective, ds.Polyhedron(A_ub, b_ub, np.ones(n), b_eq, lb, ub))

    limits = np.r_[0.375, 0.75, 0.75, 1, np.zeros(n), np.full(n, 0.375)]
    ones, read = np.ones(len(limits)), _read("A_ub", "A_eq", "lb", "ub")
    return Priced(build, limits, ones, weight * ones, read, ("auto", "interior", "gradient"))


def allocation(rng: np.random.Generator) -> Priced:
    """A budget is shared by utilities wᵢ·ln xᵢ, whose weights differ by up to 10⁸, with caps."""
    n = rng.integers(2, 9)
    weights = 10 ** -(rng.choice([1, 4, 8]) * rng.random(n))
    caps = weights * rng.choice([0.5, 3, 1e9], n)

    def build(limits):
        over = ds.Polyhedron(np.ones(n), limits[0], lb=0, ub=limits[1:])
        return ds.minimize(-weights * ds.Log(np.eye(n)), over)

    def exact(limits):
        budget, ub = limits[0], limits[1:]
        capped = np.zeros(n, bool)
        for _ in range(n + 1):
            rest = (Fraction(budget) - sum(map(Fraction, ub[capped]))) / Fraction(
                weights[~capped].sum() or 1
            )
            capped |= weights * float(rest) > ub
        x = [Fraction(ub[i]) if capped[i] else rest * Fraction(weights[i]) for i in range(n)]
        logs = [(Decimal(one.numerator) / one.denominator).ln() for one in x]
        return -sum(Fraction(w) * Fraction(log) for w, log in zip(weights, logs, strict=True))

    limits = np.r_[np.minimum(caps, weights).sum(), caps]
    sizes, methods = np.r_[weights.min(), weights], ("auto", "interior", "gradient")
    return Priced(build, limits, sizes, np.ones(n + 1), _read("A_ub", "ub"), methods, exact)


def curved(rng: np.random.Generator) -> Priced:
    """A ball, an ellipsoid, a cone and a sum of exponentials, around a point near or far."""
    n, unit = rng.integers(2, 6), 10.0 ** rng.integers(-3, 4)
    centre = rng.choice([0, 1e3]) * unit * np.ones(n)
    B, C, E = rng.normal(size=(3, n, n)) / unit
    step = ds.Affine(np.eye(n) / unit, -centre / unit)
    objective = rng.normal(size=n) @ step
    if rng.random() < 0.5:
        objective = objective + ds.Norm(np.eye(n) / unit, -centre / unit - 3 * rng.normal(size=n))

    def build(limits):
        over = [
            ds.Ball(centre, limits[0]),
            ds.Quadratic(B, -B @ centre) <= limits[1],
            ds.Norm(C, -C @ centre) - step[0] <= limits[2],
            ds.Exp(E, -E @ centre).sum() <= limits[3],
        ]
        return ds.minimize(objective, over)

    sizes = np.array([unit, 1, 1, 1])
    limits = sizes * rng.uniform(0.5, 2, 4) + [0, 0, 0, n]
    return Priced(build, limits, sizes, 0.3 / sizes, _read("ball", "inequalities"))


def minimax(rng: np.random.Generator) -> Priced:
    """The largest of several distances or linear ratios, with two budgets and a box."""
    n, m = rng.integers(2, 6), rng.integers(2, 7)
    depths = ds.Affine(rng.uniform(0, 1, (m, n)), 1)
    if rng.random() < 0.5:
        components = ds.Norm([np.eye(n)] * m, -rng.uniform(0, 3, (m, n))) / depths
    else:
        components = ds.Affine(rng.normal(size=(m, n)), 3) / depths
    A_ub = rng.uniform(0, 1, (2, n))

    def build(limits):
        b_ub, lb, ub = np.split(limits, [2, 2 + n])
        return ds.minimax(components, ds.Polyhedron(A_ub, b_ub, lb=lb, ub=ub))

    limits = np.r_[rng.uniform(0.5, 2, 2), np.zeros(n), rng.choice([0.01, 1, 3], n)]
    ones = np.ones(len(limits))
    return Priced(build, limits, ones, 0.3 * ones, _read("A_ub", "lb", "ub"), ("auto",))


FAMILIES: dict[str, Callable[[np.random.Generator], Priced]] = {
    "dispatch": dispatch,
    "dispatch with rows": lambda rng: dispatch(rng, "rows"),
    "dispatch with curved limits": lambda rng: dispatch(rng, "curved"),
    "dispatch as a minimax": lambda rng: dispatch(rng, "minimax"),
    "allocation": allocation,
    "network": network,
    "simplex": simplex,
    "curved": curved,
    "minimax": minimax,
}


def check(family: str, seed: int, most: int = 3) -> list[str] | None:
    """Solve one draw by one of its methods, and return its faults; None if it has no prices."""
    rng = np.random.default_rng(seed)
    case = FAMILIES[family](rng)
    result = ds.solve(case.build(case.limits), case.methods[seed % len(case.methods)], starts=1)
    if result.multipliers is None:
        return None
    return faults(case, case.read(result.multipliers), rng, most)
