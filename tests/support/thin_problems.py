"""Made-up systems of inequalities with a chosen margin: thin if it is positive, and else empty.

Each is built around a point and weights at which the shortfalls' gradients cancel, so that
−margin is the least that the tight inequalities can all be missed by.
"""

import numpy as np
import scipy.sparse as sp

import distsum as ds


def _balanced(rng, count, n):
    """Unit vectors with a positive combination that is zero."""
    normals = rng.normal(size=(count, n))
    normals[-1] = -rng.uniform(0.5, 2, count - 1) @ normals[:-1]
    return normals / np.linalg.norm(normals, axis=1, keepdims=True)


def _planted(seed, m, n, tight):
    """A point, the gradients there, and each inequality's room beyond the margin."""
    rng = np.random.default_rng(seed)
    normals, room = rng.normal(size=(m, n)) / n**0.5, rng.uniform(0.1, 1, m)
    chosen = rng.choice(m, tight, replace=False)
    normals[chosen], room[chosen] = _balanced(rng, tight, n), 0.0
    return rng, rng.normal(size=n), normals, room


def planes(margin, m=200, n=12, tight=7, seed=0):
    _, x, A, room = _planted(seed, m, n, tight)
    return [ds.Affine(A) <= A @ x + room + margin]


def _residuals(rng, x, normals, k=3):
    """Matrices and offsets of norms that are 1 at x, with these gradients."""
    A = rng.normal(size=(len(normals), k, len(x))) / len(x) ** 0.5
    A[:, 0] = normals
    return A, np.eye(1, k) - A @ x


def norms(margin, m=200, n=12, tight=7, seed=0):
    rng, x, normals, room = _planted(seed, m, n, tight)
    return [ds.Norm(*_residuals(rng, x, normals)) <= 1 + room + margin]


def quadratics(margin, m=200, n=12, tight=7, seed=0):
    rng, x, normals, room = _planted(seed, m, n, tight)
    return [ds.Quadratic(*_residuals(rng, x, normals / 2)) <= 1 + room + margin]


def cameras(margin, m=200, n=12, tight=7, seed=0):
    """Norm / Affine, with no constraint on the denominators."""
    rng, x, normals, room = _planted(seed, m, n, tight)
    C = 0.3 * rng.normal(size=(m, n)) / n**0.5
    top = ds.Norm(*_residuals(rng, x, normals + C))
    return [top / ds.Affine(C, 1 - C @ x + room + margin) <= 1]


def exponentials(margin, m=200, n=12, tight=7, seed=0):
    """Weighted sums of two terms under a logarithm."""
    rng, x, normals, room = _planted(seed, m, n, tight)
    apart = rng.normal(size=(m, n)) / n**0.5
    A, B = normals + apart, normals - apart
    total = 0.5 * ds.Exp(A, -A @ x) + 0.5 * ds.Exp(B, -B @ x)
    return [rng.uniform(1, 3) * ds.log(total / (1 + room + margin)) <= 0]


def mixed(margin, m=200, n=12, tight=7, seed=0):
    """Planes from below, norms and quadratics, which conflict only all together."""
    rng, x, normals, room = _planted(seed, m, n, tight)
    a, b, c = (slice(k, None, 3) for k in range(3))
    return [
        ds.Affine(sp.csr_array(-normals[a])) >= -normals[a] @ x - room[a] - margin,
        ds.Norm(*_residuals(rng, x, normals[b])) <= 1 + room[b] + margin,
        ds.Quadratic(*_residuals(rng, x, normals[c] / 2)) <= 1 + room[c] + margin,
    ]


def beams(limit, side=14, unit=1.0, seed=0):
    """Blurred beams must cover a ring and spare its centre: ill-conditioned, with x ≥ 0."""
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 3 * side)] * 2), -1).reshape(-1, 2)
    angles = np.random.default_rng(seed).uniform(0, np.pi, side).repeat(side)
    across = grid @ [np.cos(angles), np.sin(angles)] - np.tile(np.linspace(-0.8, 0.8, side), side)
    A = np.exp(-((across * side / 2) ** 2))
    A, radius = sp.csr_array(A * (A > 1e-3)), np.linalg.norm(grid, axis=1)
    target = (radius > 0.35) & (radius < 0.6)
    return [
        ds.Affine(A[target]) >= unit,
        ds.Affine(A) <= unit * np.where(radius < 0.15, limit, 1.15),
    ]


KINDS = {one.__name__: one for one in (planes, norms, quadratics, cameras, exponentials, mixed)}
