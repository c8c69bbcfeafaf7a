"""Random problems of every term and set, each with a plain NumPy statement to check it against."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize
import scipy.sparse

import distsum as ds


def plain(kind, fields, x):
    if kind == "CobbDouglas":
        return fields["scale"] * np.prod(np.maximum(x, 0) ** fields["exponents"], axis=1)
    inner = fields["A"] @ x + fields["b"]
    if kind == "Norm":
        return np.linalg.norm(inner, axis=1)
    if kind == "Quadratic":
        return (inner**2).sum(axis=1) + fields["c"]
    if kind == "Log":
        return np.log(inner)
    return inner ** fields.get("p", 1)


def draw_term(rng, name, m, n):
    """Every term but a signed affine one is positive for x ≥ 0."""
    kind, _, detail = name.partition(":")
    if kind == "CobbDouglas":
        exponents = rng.random((m, n))
        exponents *= rng.choice([1.0, 0.7]) / exponents.sum(axis=1, keepdims=True)
        return kind, {"scale": rng.uniform(1, 10, m), "exponents": exponents}
    if kind in ("Norm", "Quadratic"):
        k = int(rng.integers(1, 4))
        fields = {"A": rng.normal(size=(m, k, n)), "b": rng.normal(size=(m, k))}
        return kind, fields | ({"c": rng.uniform(0.2, 1, m)} if kind == "Quadratic" else {})
    if detail == "signed":
        return kind, {"A": rng.normal(size=(m, n)), "b": rng.normal(size=m)}
    fields = {"A": rng.random((m, n)), "b": rng.uniform(0.1, 1, m) + (kind == "Log")}
    return kind, fields | ({"p": float(detail)} if kind == "Power" else {})


GROUPS = {
    "min": [
        ["Affine:signed"], ["Norm"], ["Quadratic"], ["Log"], ["Power:0.5"], ["Power:-1"],
        ["Affine:signed", "Affine"], ["Norm", "Affine"], ["Quadratic", "Affine"],
        ["Power:2", "Affine"], ["Power:3", "Log"], ["Affine", "Log"], ["Affine", "Power:0.5"],
        ["Affine", "CobbDouglas"], ["Norm", "Power:0.5"], ["Quadratic", "CobbDouglas"],
    ],
    "max": [
        ["CobbDouglas"], ["Log"], ["Power:0.5"], ["Power:2"], ["Affine:signed", "Affine"],
        ["CobbDouglas", "Affine"], ["Log", "Affine"], ["Power:0.3", "Affine"],
        ["Affine", "Quadratic"], ["Log", "Power:1.5"], ["CobbDouglas", "Quadratic"],
    ],
}  # fmt: skip
KINDS = [(sense, names) for sense, groups in GROUPS.items() for names in groups]
SETS = ["box", "rows", "equalities", "degenerate", "ball", "ball and rows", "sparse"]


@dataclass
class Case:
    sense: str
    groups: list
    n: int
    inside: np.ndarray
    A_ub: np.ndarray
    b_ub: np.ndarray
    A_eq: np.ndarray
    b_eq: np.ndarray
    radius: float | None
    sparse: bool

    def value(self, x):
        total = 0.0
        for group in self.groups:
            top, *bottom = (plain(kind, fields, x) for kind, fields in group)
            total += (top / bottom[0] if bottom else top).sum()
        return total

    def violation(self, x):
        misses = [-x, x - 3, self.A_ub @ x - self.b_ub, abs(self.A_eq @ x - self.b_eq), [0]]
        if self.radius:
            misses.append([np.linalg.norm(x - self.inside) - self.radius])
        return np.concatenate(misses).max()

    def problem(self, rng=None, spread=1.0):
        """The problem in the variables x·units, with rows rescaled too; and those units."""
        rng = rng or np.random.default_rng(0)
        units = spread ** rng.uniform(-1, 1, 1 if self.radius else self.n) * np.ones(self.n)
        matrix = scipy.sparse.csr_array if self.sparse else np.asarray

        def term(kind, fields):
            fields = dict(fields)
            if kind == "CobbDouglas":
                fields["scale"] = fields["scale"] / np.prod(units ** fields["exponents"], axis=1)
            else:
                A = fields["A"] / units
                fields["A"] = matrix(A) if A.ndim == 2 else A
            return getattr(ds, kind)(**fields)

        def rows(A, b):
            factors = spread ** rng.uniform(-1, 1, len(b))
            return matrix(A / units * factors[:, None]), b * factors

        terms = [[term(*one) for one in group] for group in self.groups]
        groups = [t[0] / t[1] if len(t) > 1 else t[0] for t in terms]
        linear = *rows(self.A_ub, self.b_ub), *rows(self.A_eq, self.b_eq)
        over = [ds.Polyhedron(*linear, lb=0, ub=3 * units)]
        if self.radius:
            over.append(ds.Ball(self.inside * units, self.radius * units[0]))
        return (ds.minimize if self.sense == "min" else ds.maximize)(groups, over), units

    def reference(self, starts):
        """The best feasible value that SciPy's SLSQP finds, in the well-scaled variables."""
        sign = 1 if self.sense == "min" else -1
        constraints = [{"type": "ineq", "fun": lambda x: np.append(self.b_ub - self.A_ub @ x, 1)}]
        if len(self.b_eq):
            constraints.append({"type": "eq", "fun": lambda x: (self.A_eq @ x - self.b_eq)[:2]})
        if self.radius:
            room = lambda x: self.radius**2 - ((x - self.inside) ** 2).sum()  # noqa: E731
            constraints.append({"type": "ineq", "fun": room})
        values = []
        for start in starts:
            x = scipy.optimize.minimize(
                lambda x: sign * self.value(x),
                np.maximum(start, 1e-9),
                method="SLSQP",
                bounds=[(1e-12, 3)] * self.n,
                constraints=constraints,
                options={"ftol": 1e-13, "maxiter": 300},
            ).x
            if self.violation(x) <= 1e-9:
                values.append(sign * self.value(x))
        return sign * min(values, default=np.inf)


def draw_case(seed, most_n=8, most_m=6):
    """Consecutive seeds go through every pair of terms and every set."""
    rng = np.random.default_rng(seed)
    sense, names = KINDS[seed % len(KINDS)]
    shape, n = SETS[seed % len(SETS)], int(rng.integers(3, most_n + 1))
    chosen = [names] + [GROUPS[sense][rng.integers(len(GROUPS[sense]))]] * (rng.random() < 0.4)
    sizes = rng.integers(1, most_m + 1, len(chosen))
    groups = [
        [draw_term(rng, name, m, n) for name in g] for g, m in zip(chosen, sizes, strict=True)
    ]
    inside = rng.uniform(0.3, 1.5, n)
    A_ub = rng.normal(size=(0 if shape in ("box", "ball") else 2 * n, n))
    if shape == "sparse":
        A_ub *= rng.random(A_ub.shape) < 0.4
    b_ub = A_ub @ inside + rng.uniform(0.1, 1, len(A_ub))
    A_eq = rng.normal(size=(2 if shape in ("equalities", "degenerate") else 0, n))
    if shape == "degenerate":  # repeated and dependent rows, and several through one point
        b_ub[: n // 2] = A_ub[: n // 2] @ inside
        A_ub, b_ub = (
            np.vstack([A_ub, 2 * A_ub, A_ub[:2].sum(0)]),
            [*b_ub, *2 * b_ub, b_ub[:2].sum()],
        )
        A_eq = np.vstack([A_eq, A_eq.sum(axis=0)])
    radius = rng.uniform(0.3, 1.5) if "ball" in shape else None
    linear = A_ub, np.array(b_ub), A_eq, A_eq @ inside
    return Case(sense, groups, n, inside, *linear, radius, shape == "sparse")
