"""Random expressions that may be minimised on the box [0.2, 3]ⁿ, each with its NumPy statement."""

import numpy as np
import scipy.sparse
from random_problems import draw_term, plain

import distsum as ds

BOX = ds.Box(0.2, 3)
CONVEX = ["Affine", "Norm", "Quadratic", "Power:2", "Power:-1", "Exp"]
CONCAVE = ["Affine", "Log", "Power:0.5", "CobbDouglas"]


def term(rng, names, m, n):
    name = names[rng.integers(len(names))]
    kind, fields = draw_term(rng, "Affine" if name == "Exp" else name, m, n)
    if name == "Exp":
        A, b = fields["A"] / n, fields["b"]
        return ds.Exp(A, b), lambda x: np.exp(A @ x + b)
    given = dict(fields)
    if kind in ("Affine", "Log") and rng.random() < 0.5:
        given["A"] = scipy.sparse.csr_array(given["A"])
    return getattr(ds, kind)(**given), lambda x: plain(kind, fields, x)


def positive(rng, names, m, n):
    """A positive sum of terms of one curvature."""
    form = rng.integers(5)
    s, f = term(rng, names, 3 if form == 4 and m == 1 else m, n)
    w = rng.uniform(0.5, 2, s.m)
    if form == 0:
        return s, f
    if form == 1:
        return w * s + 1, lambda x: w * f(x) + 1
    if form == 4 and m == 1:
        return (s / w).sum(), lambda x: (f(x) / w).sum(keepdims=True)
    t, g = term(rng, names, m, n)
    return s * 2 + t * w, lambda x: 2 * f(x) + w * g(x)


def draw_expression(seed, n=3):
    rng = np.random.default_rng(seed)
    m, rising = int(rng.integers(1, 4)), bool(seed % 2)
    # A ratio that is quasi-convex, or else one that is quasi-concave.
    top, above = positive(rng, CONVEX if rising else CONCAVE, m, n)
    bottom, below = positive(rng, CONCAVE if rising else CONVEX, rng.choice([1, m]), n)
    g, r = (top, above) if seed % 11 == 0 else (top / bottom, lambda x: above(x) / below(x))
    outers = [
        (g, r, 1),
        (ds.log(g), lambda x: np.log(r(x)), 1),
        (ds.log1p(g), lambda x: np.log1p(r(x)), 1),
        (ds.log(2 + 3 * g).sum(), lambda x: np.log(2 + 3 * r(x)).sum(keepdims=True), 1),
        (g**2, lambda x: r(x) ** 2, 1),
        ((2 * g) ** 0.5, lambda x: (2 * r(x)) ** 0.5, 1),
        (g**-1.5, lambda x: r(x) ** -1.5, -1),
        (ds.log1p(g) ** 3, lambda x: np.log1p(r(x)) ** 3, 1),
    ] if seed % 11 else [(g, r, 1), (ds.log(g), lambda x: np.log(r(x)), 1)]  # fmt: skip
    e, f, direction = outers[seed // 2 % len(outers)]
    w = rng.uniform(0.5, 2, e.m) * direction * (1 if rising else -1)
    return w * e, lambda x: w * f(x)
