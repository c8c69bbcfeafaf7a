"""Random native problems in two variables, judged on a grid by NumPy code of their own.

Every expression is written once, as a function of a module-like object `m` and of x and y. It is
evaluated with `Native` for distsum, and with `Plain` for the judge. The grids have dyadic points,
so they meet the edges of domains and the lines x = y and x + y = 1 exactly.
"""

import warnings
from typing import NamedTuple

import numpy as np

import distsum as ds

SOLVED = ("optimal", "stationary", "not_attained", "feasible")
FAULTS = ("false claim", "wrong dual", "crash", "refused")


class Verdict(NamedTuple):
    """`kind` is one of FAULTS; "stalled"; "right"; or "skipped", if there is no reference."""

    kind: str
    detail: str = ""


RIGHT = Verdict("right")


class Native:
    log, log1p, exp = map(staticmethod, (ds.log, ds.log1p, np.exp))

    @staticmethod
    def power(z, p):
        return z**p

    @staticmethod
    def norm(u, v):
        return ds.Norm(np.vstack([u.A, v.A]), np.concatenate([u.b, v.b]))

    @staticmethod
    def mean(x, y):
        if x.b.any():  # a Cobb-Douglas term cannot be shifted
            raise ds.InputError("no offset")
        return ds.CobbDouglas(1, [[0.5, 0.5]])


class Plain:
    """NaN outside a domain. A root's argument may be negative by `edge`."""

    exp, norm = np.exp, np.hypot

    def __init__(self, edge=0.0):
        self.edge = edge

    def log(self, z):
        return np.log(np.where(z > 0, z, np.nan))

    def log1p(self, z):
        return np.log1p(np.where(z > -1, z, np.nan))

    def power(self, z, p):
        if p > 0 and p == int(p):
            return z**p
        return np.where(z > 0 if p < 0 else z >= -self.edge, np.maximum(z, 0), np.nan) ** p

    def mean(self, x, y):
        return self.power(x, 0.5) * self.power(y, 0.5)


AFFINE = (
    lambda m, x, y: x,
    lambda m, x, y: y,
    lambda m, x, y: x + y,
    lambda m, x, y: x - y,
    lambda m, x, y: 2 - y,
    lambda m, x, y: x - y - 1,
    lambda m, x, y: 0.3 * x + 0.7 * y - 0.1,
)
NEVER_NEGATIVE = (
    lambda m, x, y: abs(x - 0.5),
    lambda m, x, y: m.norm(x, y),
    lambda m, x, y: m.norm(x - 1, y - 0.5) ** 2,
    lambda m, x, y: m.exp(x - y),
    lambda m, x, y: m.mean(x, y),
    lambda m, x, y: m.exp(x) + m.exp(-y),
    *(lambda m, x, y, p=p: m.power(x + 0.5 * y, p) for p in (-1, 0.5, 1.5, 2)),
)
OTHERS = (
    lambda m, x, y: m.log(x),
    lambda m, x, y: m.log(x + y),
    lambda m, x, y: m.power(x, 3),
    lambda m, x, y: 1 - m.power(x, 2),
    lambda m, x, y: m.power(x, 0.5) + m.log(y),
    lambda m, x, y: 0 * m.power(x, 0.5) + y,
)
TERMS = AFFINE + NEVER_NEGATIVE + OTHERS
OUTERS = (
    *[lambda m, r: r] * 6,
    lambda m, r: m.log(r),
    lambda m, r: m.log1p(r),
    lambda m, r: abs(r),
    *(lambda m, r, p=p: m.power(r, p) for p in (-1, -0.5, 0.5, 1.5, 2, 3)),
)
WEIGHTS = (1.0, 1.0, 1.0, 1.0, -2.0, 0.5, 0.0)
LEVELS = (-30.0, -1.0, 0.0, 0.0, 0.5, 0.6, 1.0, 2.5, 1e3)
BOXES = (
    ((-2, 1), (3, 2)),
    ((0, 0), (2, 2)),
    ((0, 0), (1, 1)),
    ((-1, -1), (1, 1)),
    ((-1, 0), (0, 1)),
    ((0.5, 0.25), (2, 1.5)),
)
# Further constraints g ≤ 0, or g = 0 if the flag is set.
SETS = (
    (lambda m, x, y: x + y - 1, True),
    (lambda m, x, y: x - y, True),
    (lambda m, x, y: x - y, False),
    (lambda m, x, y: 0.25 - y, False),
    (lambda m, x, y: m.norm(x - 0.75, y - 0.75) - 0.5, False),
    (lambda m, x, y: m.norm(x + 0.5, y) - 0.25, False),
    (lambda m, x, y: m.exp(x) - 2 * y, False),
)
_GRID_POINTS = 32  # in each unit of length
_VIOLATION, _GAP = 2e-5, 1e-4  # that the judge allows, relative to max(|value|, 1)


class Function(NamedTuple):
    """weight·outer(numerator/denominator), by the indices of its pieces."""

    numerator: int
    denominator: int | None
    outer: int
    weight: float

    @classmethod
    def drawn(cls, rng):
        def term(share_affine):
            return int(rng.integers(len(AFFINE if rng.random() < share_affine else TERMS)))

        denominator = term(0.7) if rng.random() < 0.65 else None
        return cls(term(0.3), denominator, int(rng.integers(len(OUTERS))), rng.choice(WEIGHTS))

    def __call__(self, m, x, y):
        r = TERMS[self.numerator](m, x, y)
        if self.denominator is not None:
            below = TERMS[self.denominator](m, x, y)
            r = r / (below if m is Native else np.where(below == 0, np.nan, below))
        f = OUTERS[self.outer](m, r)
        return f if self.weight == 1 else self.weight * f

    def is_behind(self, x, y, others):
        """Mask the points that the reading "in front of the camera" may leave out."""
        if self.denominator is None:
            return np.zeros(x.shape, bool)
        depth = TERMS[self.denominator](Plain(), x, y)
        return (depth < 0) & (depth[others] > 0).any()


class Case(NamedTuple):
    """Minimise `objective` or cost·(x, y) subject to levels. Without either, only meet them."""

    box: tuple
    offset: float
    sets: list
    levels: list  # of (function, relation, level)
    cost: np.ndarray | None = None
    objective: Function | None = None

    def problem(self, shift=0.0):
        """Return the problem, with `shift` added to the first level."""
        x, y = ds.Affine(np.eye(2), -self.offset)
        box, limits = ds.Box(*np.add(self.box, self.offset)), []
        for k, (function, relation, level) in enumerate(self.levels):
            limits.append(_compared(function(Native, x, y), relation, level + shift * (k == 0)))
        sets = [
            _compared(SETS[k][0](Native, x, y), "==" if SETS[k][1] else "<=", 0) for k in self.sets
        ]
        if self.objective is not None:
            return ds.minimize(self.objective(Native, x, y), over=[box, *limits, *sets])
        if self.cost is None:
            return ds.feasible(limits, over=[box, *sets])
        return ds.minimize(self.cost[0] * x + self.cost[1] * y, over=[box, *limits, *sets])

    def values(self, m, x, y):
        if self.objective is not None:
            return self.objective(m, x, y)
        return 0 * x if self.cost is None else self.cost[0] * x + self.cost[1] * y

    def excesses(self, m, x, y):
        """Return the violations of the sets and then of the levels; NaN outside a domain."""
        found = [
            abs(g(m, x, y)) if equal else g(m, x, y) for g, equal in (SETS[k] for k in self.sets)
        ]
        for function, relation, level in self.levels:
            over = (function(m, x, y) - level) / max(abs(level), 1)
            found.append({"<=": over, ">=": -over, "==": abs(over)}[relation])
        return np.array([0 * x, *found])

    def best_on_grid(self):
        (x0, y0), (x1, y1) = self.box
        axes = (np.arange(a * _GRID_POINTS, b * _GRID_POINTS + 1) for a, b in ((x0, x1), (y0, y1)))
        x, y = np.array(np.meshgrid(*axes)) / _GRID_POINTS
        met, values = self.excesses(Plain(), x, y) <= 0, self.values(Plain(), x, y)
        valid, in_sets = (
            met.all(axis=0) & np.isfinite(values),
            met[: len(self.sets) + 1].all(axis=0),
        )
        for function, relation, _ in self.levels:
            if relation != "==":
                valid &= ~function.is_behind(x, y, in_sets)
        if self.objective is not None:
            valid &= ~self.objective.is_behind(x, y, in_sets)
        return values[valid].min(initial=np.inf)


def _compared(g, relation, level):
    return g <= level if relation == "<=" else g >= level if relation == ">=" else g == level


def _surroundings(rng):
    """Return a box, an offset and some further constraints."""
    sets = rng.choice(len(SETS), rng.choice([0, 0, 1, 1, 2]), replace=False).tolist()
    return BOXES[rng.integers(len(BOXES))], rng.choice([0.0, 0.0, 0.0, 1.0, 1024.0]), sets


def _cost(rng):
    """Return a cost with ties and zeros among its kinds, or None for a feasibility problem."""
    if rng.random() < 0.25:
        return None
    return rng.integers(-1, 2, 2) * 1.0 if rng.random() < 0.5 else rng.normal(size=2).round(1)


def level_case(seed):
    """Return a linear objective, or none, under one or two functions with levels."""
    rng, levels = np.random.default_rng(seed), []
    for _ in range(rng.choice([1, 1, 1, 2])):
        function, relation = (
            Function.drawn(rng),
            rng.choice(["<=", ">=", "=="], p=[0.45, 0.45, 0.1]),
        )
        if relation == "==" and rng.random() < 0.9:  # any other equality is refused
            pieces = rng.integers(len(AFFINE), size=2).tolist()
            function = Function(*pieces, 0, function.weight)
        levels.append((function, relation, rng.choice(LEVELS)))
    return Case(*_surroundings(rng), levels, _cost(rng))


def share_case(seed):
    """Return levels on two ratios over x + y, which are both 0/0 at a corner of the box."""
    rng, total = np.random.default_rng(seed), 2
    numerators = rng.choice([0, 1, 3, len(AFFINE) + 1, len(AFFINE) + 4], 2, replace=False)
    relations = {len(AFFINE) + 1: ["<="], len(AFFINE) + 4: [">="]}  # the convex side
    levels = [
        (
            Function(k, total, 0, 1.0),
            rng.choice(relations.get(k, ["<=", ">=", ">=", "=="])),
            rng.choice([0.0, 0.25, 0.4, 0.5, 0.6, 0.75, 1.0, 1.25]),
        )
        for k in numerators.tolist()
    ]
    return Case(BOXES[1], _surroundings(rng)[1], [2] * (rng.random() < 0.2), levels, _cost(rng))


def objective_case(seed):
    """Return one function to minimise, on a box that may cross the edge of its domain."""
    rng = np.random.default_rng(seed)
    return Case(*_surroundings(rng), [], objective=Function.drawn(rng))


def judge(case, prices=True):
    """Compare distsum's answer with the grid. What is not quasi-convex may be refused."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            result = ds.solve(case.problem(), time_limit=20)
        except ds.InputError as error:
            return Verdict("skipped", str(error))
        except Exception as error:
            return Verdict("crash", repr(error))
        if "only its positive side" in result.message and result.status == "stalled":
            return Verdict("skipped", result.message)  # in effect a refusal
        if result.status not in (*SOLVED, "infeasible", "unbounded"):
            return Verdict("stalled", f"{result.status}: {result.message}")
        if fault := _false_claim(case, result):
            return Verdict("false claim", f"{result.status} at {result.x}, but {fault}")
        return _judge_price(case, result) if prices else RIGHT


def _false_claim(case, result):
    best = case.best_on_grid()
    if result.status == "infeasible":
        return None if best == np.inf else f"the grid has {best}"
    x, y = result.x - case.offset
    plain = Plain(edge=1e-12 * max(case.offset, 1))  # constraints can hold x on an edge
    if not (excess := case.excesses(plain, x, y).max()) <= _VIOLATION:
        return f"a constraint is missed by {excess}"
    if result.status == "unbounded":
        return None if _has_pole(case) else "the objective has no pole"
    if not result.violation <= 1e3 * _VIOLATION:
        return f"its violation is {result.violation}"
    value = case.values(plain, x, y)
    if not abs(value - result.fun) <= _GAP * max(abs(value), 1):
        return f"the objective is {value} there, not {result.fun}"
    is_global = result.status == "optimal" or case.objective is None
    if is_global and value > best + _GAP * max(abs(best), 1):
        return f"the grid has {best}, which is below {value}"
    return None


def _has_pole(case):
    """Tell whether the objective has a piece that can be infinite on a box."""
    function = case.objective
    singular = range(len(AFFINE) + 6, len(TERMS))
    return function is not None and (
        function.denominator is not None or function.outer >= 6 or function.numerator in singular
    )


def _judge_price(case, result):
    """The price of the first level must lie between the slopes of the value on its two sides."""
    if result.multipliers is None or not case.levels:
        return RIGHT
    if case.levels[0][1] == "==":  # which is priced as a row of A_eq
        return RIGHT
    price, step = result.multipliers["inequalities"][0], 1e-4
    try:
        ends = [ds.solve(case.problem(k * step), tol=1e-9) for k in (-1, 0, 1)]
    except ds.InputError:
        return RIGHT
    if any(end.status not in SOLVED for end in ends):
        return RIGHT
    slopes = np.diff([end.fun for end in ends]) / step
    allowed = 0.02 + 0.05 * np.abs(slopes).max()
    if slopes.min() - allowed <= price <= slopes.max() + allowed:
        return RIGHT
    return Verdict("wrong dual", f"the price is {price}, and the slopes are {slopes}")


CASES = {"native-levels": level_case, "shares": share_case, "objectives": objective_case}
JUDGES = {
    name: lambda seed, case=case: judge(case(seed), prices=seed % 2 == 0)
    for name, case in CASES.items()
}
