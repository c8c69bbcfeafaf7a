"""Small structured problems in whole numbers, and changes to them that keep the answer."""

from dataclasses import dataclass, field, replace

import numpy as np
import scipy.optimize
import scipy.sparse

import distsum as ds

SETS = ("box", "simplex", "transport", "budget", "rows only", "ties", "cone")
SUMS = ("ratio", "ratios", "norms", "norm and cost", "logs", "squares over affine", "inequalities")
RESIDUE = np.array([0.1 + 0.2 - 0.3, 1.1e-16, -2.2e-16, 4.4e-16])


@dataclass(frozen=True)
class Stated:
    """A group is a list of one or two terms (kind, A, b), and then its level, if any."""

    sense: str
    groups: list
    lb: np.ndarray
    ub: np.ndarray
    A_ub: np.ndarray
    b_ub: np.ndarray
    A_eq: np.ndarray
    b_eq: np.ndarray
    levels: list = field(default_factory=list)
    sparse: bool = False

    @property
    def linear(self):
        kinds = {kind for group in self.groups for kind, _, _ in group}
        return kinds == {"Affine"} and self.sense != "feasible"

    def problem(self):
        matrix = scipy.sparse.csr_array if self.sparse else np.asarray
        groups = []
        for k, group in enumerate(self.groups):
            terms = [getattr(ds, kind)(matrix(A) if A.ndim == 2 else A, b) for kind, A, b in group]
            built = terms[0] / terms[1] if len(terms) > 1 else terms[0]
            groups.append(built <= self.levels[k] if self.levels else built)
        rows = matrix(self.A_ub), self.b_ub, matrix(self.A_eq), self.b_eq
        build = {"min": ds.minimize, "max": ds.maximize, "feasible": ds.feasible}[self.sense]
        return build(groups, ds.Polyhedron(*rows, self.lb, self.ub))

    def ratios(self, x):
        def plain(kind, A, b):
            z = A @ x + b
            if kind in ("Affine", "Log"):
                return z if kind == "Affine" else np.log(z)
            return (z**2).sum(axis=1) ** (0.5 if kind == "Norm" else 1)

        values = [[plain(*term) for term in group] for group in self.groups]
        return [top / bottom[0] if bottom else top for top, *bottom in values]

    def value(self, x):
        values = self.ratios(x)
        if self.levels:
            values = [
                np.maximum(v - level, 0) for v, level in zip(values, self.levels, strict=True)
            ]
        return np.concatenate(values).sum()

    def violation(self, x):
        """Relative to the terms of each row."""
        misses = [self.lb - x, x - self.ub, [0.0]]
        for A, b, signs in ((self.A_ub, self.b_ub, [1]), (self.A_eq, self.b_eq, [1, -1])):
            misses += [sign * (A @ x - b) / (1 + abs(A) @ abs(x)) for sign in signs]
        return np.concatenate(misses).max()

    def with_terms(self, change):
        groups = [[(kind, *change(A, b)) for kind, A, b in group] for group in self.groups]
        return replace(self, groups=groups)


def draw(seed):
    """Consecutive seeds go through every pair of a set and a sum. Each has a best point."""
    rng = np.random.default_rng(seed)
    shape, kind = SETS[seed % len(SETS)], SUMS[seed // len(SETS) % len(SUMS)]
    inside, constraints = _set(rng, shape)
    n, m = len(inside), int(rng.integers(2, 4))

    def whole(low, high, *size):
        return rng.integers(low, high + 1, size) * (rng.random(size) < 0.7) * 1.0

    def positive(m):
        return whole(0, 4, m, n), rng.integers(1, 4, m) * 1.0

    def residuals(kind, m):
        A = whole(-3, 3, m, int(rng.integers(1, 4)), n)
        return kind, A, whole(-3, 3, *A.shape[:2]) - A @ inside.round()

    sense, levels = rng.choice(["min", "max"]), []
    if kind in ("ratio", "ratios"):
        m = 1 if kind == "ratio" else m
        groups = [[("Affine", whole(-5, 5, m, n), whole(-3, 3, m)), ("Affine", *positive(m))]]
    elif kind == "logs":
        sense = "max"
        groups = [[("Log", *positive(m))], [("Affine", whole(-1, 1, 1, n), np.zeros(1))]]
    elif kind == "squares over affine":
        sense, groups = "min", [[residuals("Quadratic", m), ("Affine", *positive(m))]]
    else:
        sense, groups = "min", [[residuals("Norm", 2 * m)]]
        if kind != "norms":
            groups.append([("Affine", whole(-4, 4, m, n), np.zeros(m))])
    stated = Stated(sense, groups, *constraints, sparse=bool(seed % 2))
    if kind == "inequalities":
        levels = [values + rng.choice([0, 0.5], len(values)) for values in stated.ratios(inside)]
        stated = replace(stated, sense="feasible", levels=levels)
    return stated


def _set(rng, shape):
    """A point, and (lb, ub, A_ub, b_ub, A_eq, b_eq) of a bounded set in x ≥ 0 that holds it."""
    n = 6 if shape == "transport" else int(rng.integers(2, 6))
    inside = rng.integers(0, 4, n) * 1.0
    lb, ub, none = np.zeros(n), np.full(n, np.inf), (np.zeros((0, n)), np.zeros(0))
    rows, equal, total = none, none, (np.ones((1, n)), np.array([inside.sum()]))
    if shape == "box":
        lb, ub = inside * rng.integers(0, 2, n), inside + rng.integers(0, 4, n)
    elif shape == "simplex":
        equal = total
    elif shape == "transport":  # with the one row too many that people write
        A = np.vstack([np.kron(np.eye(2), np.ones(3)), np.kron(np.ones(2), np.eye(3))])
        equal = A, A @ inside
    elif shape == "budget":
        rows = rng.integers(1, 4, (1, n)) * 1.0, np.array([3 * inside.sum()])
    elif shape == "cone":
        A = rng.integers(-2, 3, (n, n)) * 1.0
        A *= np.where(A @ inside > 0, -1, 1)[:, None]
        rows = np.vstack([A, total[0]]), np.append(np.zeros(n), total[1] + 1)
    else:
        A = rng.integers(-2, 3, (n + 1, n)) * 1.0
        b = A @ inside + (rng.integers(0, 3, n + 1) if shape == "rows only" else 0)
        rows = np.vstack([A, total[0]]), np.append(b, total[1] + 2)
        if shape == "rows only":
            lb = -ub
            rows = np.vstack([rows[0], -np.eye(n)]), np.append(rows[1], np.zeros(n))
    return inside, (lb, ub, *rows, *equal)


def opened(p, rng):
    """Without the limits that keep the set bounded."""
    rows = slice(0, -1 if (p.lb == 0).all() else None)
    return replace(p, ub=p.ub + np.inf, A_ub=p.A_ub[rows], b_ub=p.b_ub[rows])


def emptied(p, rng):
    """With a row that cuts the whole set off."""
    a = rng.integers(-2, 3, len(p.lb)) * 1.0
    rows = {"A_ub": p.A_ub, "b_ub": p.b_ub, "A_eq": p.A_eq, "b_eq": p.b_eq}
    least = scipy.optimize.linprog(a, **rows, bounds=np.column_stack([p.lb, p.ub])).fun
    limit = least - rng.choice([1, 1e-3])
    return replace(p, A_ub=np.vstack([p.A_ub, a]), b_ub=np.append(p.b_ub, limit))


def shifted(p, rng):
    """Some or all of the variables, by a number that is exact."""
    by = rng.choice([1e3, 1e6, -1e6, 2.0**24]) * (rng.random(len(p.lb)) < rng.choice([0.5, 1]))
    p = p.with_terms(lambda A, b: (A, b - A @ by))
    limits = {"b_ub": p.b_ub + p.A_ub @ by, "b_eq": p.b_eq + p.A_eq @ by}
    return replace(p, lb=p.lb + by, ub=p.ub + by, **limits)


def rescaled(p, rng):
    units = 1e6 ** rng.uniform(-1, 1, rng.choice([1, len(p.lb)]))
    ub, eq = (1e6 ** rng.uniform(-1, 1, len(b)) for b in (p.b_ub, p.b_eq))
    p = replace(p.with_terms(lambda A, b: (A / units, b)), lb=p.lb * units, ub=p.ub * units)
    p = replace(p, A_ub=p.A_ub / units * ub[:, None], b_ub=p.b_ub * ub)
    return replace(p, A_eq=p.A_eq / units * eq[:, None], b_eq=p.b_eq * eq)


def with_residue(p, rng):
    def dirty(array):
        return np.where(array == 0, rng.choice(RESIDUE, array.shape), array)

    p = p.with_terms(lambda A, b: (dirty(A), dirty(b)))
    return replace(p, A_ub=dirty(p.A_ub), A_eq=dirty(p.A_eq)) if rng.random() < 0.5 else p


def with_idle_limits(p, rng):
    far, n = rng.choice([1e9, 1e12, 1e20, 1e30]), len(p.lb)
    p = replace(p, lb=np.maximum(p.lb, -far), ub=np.minimum(p.ub, far))
    if rng.random() < 0.5:
        return p
    return replace(p, A_ub=np.vstack([p.A_ub, np.ones(n)]), b_ub=np.append(p.b_ub, far))


def with_rows_repeated(p, rng):
    """In another order, some twice, and perhaps each equality as two inequalities."""
    if rng.random() < 0.5:
        A, b = np.vstack([p.A_ub, p.A_eq, -p.A_eq]), np.concatenate([p.b_ub, p.b_eq, -p.b_eq])
        p = replace(p, A_ub=A, b_ub=b, A_eq=p.A_eq[:0], b_eq=p.b_eq[:0])

    def repeat(A, b):
        order = rng.permutation(np.append(np.arange(len(b)), np.arange(len(b))[::2]))
        factors = rng.choice([1, 0.1, 3], len(order))
        return A[order] * factors[:, None], b[order] * factors

    (A_ub, b_ub), (A_eq, b_eq) = repeat(p.A_ub, p.b_ub), repeat(p.A_eq, p.b_eq)
    return replace(p, A_ub=A_ub, b_ub=b_ub, A_eq=A_eq, b_eq=b_eq)


CHANGES = (shifted, rescaled, with_residue, with_idle_limits, with_rows_repeated)
