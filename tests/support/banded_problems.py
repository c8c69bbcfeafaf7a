"""Made-up polyhedra whose rows tie neighbouring variables, around a known point."""

import numpy as np
import scipy.sparse as sp


def band(rng, m, n, signs=(-1, 1)):
    """Four entries a row, near the diagonal."""
    columns = (np.arange(m)[:, None] * n // m + rng.integers(-12, 12, (m, 4))) % n
    values = rng.uniform(0.2, 1, 4 * m) * rng.choice(signs, 4 * m)
    return sp.csr_array((values, (np.repeat(np.arange(m), 4), columns.ravel())), (m, n))


def polyhedron(rng, n):
    """The arguments of a Polyhedron without bounds, and a point of it between 0.5 and 2."""
    x, E, U = rng.uniform(0.5, 2, n), band(rng, n // 4, n), band(rng, n // 2, n)
    return {"A_eq": E, "b_eq": E @ x, "A_ub": U, "b_ub": U @ x + rng.random(n // 2)}, x


def emptied(rng, rows, margin):
    """With one more row, which misses a combination of many others by the margin."""
    y = rng.random(len(rows["b_ub"])) * (rng.random(len(rows["b_ub"])) < 0.2)
    z = rng.normal(size=len(rows["b_eq"]))
    row, limit = y @ rows["A_ub"] + z @ rows["A_eq"], y @ rows["b_ub"] + z @ rows["b_eq"]
    A, b = sp.vstack([rows["A_ub"], -row[None]]), np.append(rows["b_ub"], -limit - margin)
    return rows | {"A_ub": A, "b_ub": b}
