"""Sums of independent subproblems, which can be stated together or each alone."""

from collections.abc import Callable

import numpy as np
import scipy.sparse

import distsum as ds

# A subproblem takes a function that places its matrices among all the variables, and returns its
# maximised components and its constraints. Its variables lie in [0, 1].
Place = Callable[[np.ndarray], object]
Piece = tuple[int, Callable[[Place], tuple[list, list]]]


def rates(seed: int, users: int = 4, weight: float = 1.0) -> Piece:
    G = np.random.default_rng(seed).exponential(size=(users, users))
    own, others = G * np.eye(users), G * (1 - np.eye(users))
    return users, lambda at: (
        [weight * ds.log1p(ds.Affine(at(own)) / ds.Affine(at(others), 0.01))],
        [],
    )


def ratios(seed: int, m: int = 3, n: int = 5, shift: float = 0.0) -> Piece:
    """Linear ratios with an equality and two inequalities. `shift` is added to each ratio."""
    rng = np.random.default_rng(seed)
    N, D, A = rng.uniform(-1, 1, (m, n)), rng.uniform(0, 1, (m, n)) ** 3, rng.uniform(0, 1, (3, n))
    b = A @ np.full(n, 0.3)
    return n, lambda at: (
        [ds.Affine(at(N + shift * D), 0.1 * shift) / ds.Affine(at(D), 0.1)],
        [ds.Affine(at(A[:2])) <= b[:2] + 0.1, ds.Affine(at(A[2:])) == b[2:]],
    )


def efficiencies(seed: int, n: int = 3) -> Piece:
    rng = np.random.default_rng(seed)
    gains, costs = np.diag(rng.uniform(2, 20, n)), rng.uniform(0, 1, (n, n))
    return n, lambda at: ([ds.Log(at(gains), 1.0) / ds.Affine(at(costs), 0.2)], [])


def production(seed: int, n: int = 3) -> Piece:
    rng = np.random.default_rng(seed)
    exponents, costs = rng.dirichlet(np.ones(n), 2), rng.uniform(0.1, 1, (2, n))
    return n, lambda at: (
        [ds.CobbDouglas(np.ones(2), at(exponents)) / ds.Affine(at(costs), 0.3)],
        [ds.Affine(at(np.ones((1, n)))) <= 1.5],
    )


def limited_rates(seed: int) -> Piece:
    """Rates under a limit on the norm of the powers."""
    n, state = rates(seed, 3)
    return n, lambda at: (state(at)[0], [ds.Norm(at(np.eye(n)[None]), np.zeros((1, n))) <= 0.8])


def shared_denominator(seed: int, n: int = 3) -> Piece:
    rng = np.random.default_rng(seed)
    gains, cost = rng.uniform(1, 9, (2, n)), rng.uniform(0.5, 1, (1, n))
    return n, lambda at: ([ds.Log(at(gains), 1.0) / ds.Affine(at(cost), 0.2)], [])


def concave(seed: int, n: int = 3) -> Piece:
    gains = np.random.default_rng(seed).uniform(1, 2, (2, n))
    return n, lambda at: ([ds.Log(at(gains), 1.0)], [ds.Affine(at(np.ones((1, n)))) <= 1.0])


def without_components(total: float = 1.0) -> Piece:
    """Two variables with one equality, which is infeasible for a total above 2."""
    return 2, lambda at: ([], [ds.Affine(at(np.ones((1, 2)))) == total])


def together(pieces: list[Piece], *, sparse: bool = False, price: float = 0.0) -> ds.Problem:
    """Return the sum, less `price` for each unit of x, with its variables shuffled."""
    n = sum(size for size, _ in pieces)
    order, first, components, constraints = np.random.default_rng(0).permutation(n), 0, [], []
    for size, state in pieces:

        def place(A: np.ndarray, columns: np.ndarray = order[first : first + size]) -> object:
            wide = np.zeros((*A.shape[:-1], n))
            wide[..., columns] = A
            return scipy.sparse.csr_array(wide) if sparse and A.ndim == 2 else wide

        own, limits = state(place)
        components, constraints, first = own + components, constraints + limits, first + size
    if price or not components:
        components.append(ds.Affine(np.full((1, n), -price)))
    return ds.maximize(components, over=[ds.Box(0, 1), *constraints])


def optimum(pieces: list[Piece], price: float = 0.0) -> float:
    """Return the sum of the subproblems' optima, each proved alone."""
    results = [ds.solve(together([piece], price=price), "global", tol=1e-7) for piece in pieces]
    assert all(result.status == "optimal" for result in results)
    return sum(result.fun for result in results)


def cells(count: int, users: int = 4, *, linked: bool = False) -> ds.Problem:
    """Return radio cells that do not hear each other; if `linked`, with a limit on all powers."""
    G = np.random.default_rng(1).exponential(size=(count, users, users))
    own, others = (
        scipy.sparse.block_diag(list(part), format="csr")
        for part in (G * np.eye(users), G * (1 - np.eye(users)))
    )
    budget = [ds.Affine(np.ones((1, count * users))) <= 0.9 * count * users] if linked else []
    rate = ds.log1p(ds.Affine(own) / ds.Affine(others, 0.01))
    return ds.maximize(rate, over=[ds.Box(0, 1), *budget])


def large(count: int = 3) -> list[Piece]:
    """Return subproblems that are large enough for `auto` to give each a run of its own."""
    return [ratios(seed, m=1, n=500 + 10 * seed) for seed in range(count)]


def mixed() -> list[Piece]:
    """Return subproblems of unequal kind, size and value, of which the last two are convex."""
    unequal = [rates(1), rates(2, 6, 0.01), rates(9, 5, 10.0), ratios(3), ratios(4, 4, 8)]
    other_terms = [efficiencies(5), production(6), shared_denominator(7)]
    return [*unequal, *other_terms, concave(8), without_components()]
