"""Random CVXPY problems, and judges of distsum's answers that share no code with it.

Each `judge_*` function takes a seed, and returns a `Verdict`.
"""

import itertools
import warnings

import cvxpy as cp
import numpy as np
from native_problems import RIGHT, SOLVED, Verdict

import distsum as ds


def _solve(problem, may_refuse=False):
    """Return distsum's result, or the verdict if there is no claim to judge."""
    try:
        result = ds.solve(problem, time_limit=20)
    except ds.InputError as error:
        if "could not be read" in str(error):
            return Verdict("crash", str(error))
        return Verdict("skipped" if may_refuse else "refused", str(error))
    except Exception as error:
        return Verdict("crash", repr(error))
    if result.status not in (*SOLVED, "infeasible", "unbounded"):
        return Verdict("stalled", f"{result.status}: {result.message}")
    return result


def _cvxpy_objects(problem, result):
    """Return what CVXPY's own methods find wrong with a claimed solution, or None."""
    value, size = problem.objective.value, max(1.0, np.abs(result.x).max())
    if result.status != "feasible" and not abs(value - result.fun) <= 1e-4 * max(1, abs(value)):
        return f"the objective is {value} at x, not {result.fun}"
    for constraint in problem.constraints:
        if not np.max(constraint.violation(), initial=0) <= 1e-5 * size:
            return f"x violates {constraint} by {constraint.violation()}"
    return None


# Convex functions of an affine vector z of three entries. Some are concave ones, negated.
CONVEX = {
    "affine": lambda z: z,
    "abs": cp.abs,
    "pos": cp.pos,
    "square": cp.square,
    "power 1.5": lambda z: z**1.5,
    "power 3": lambda z: z**3,
    "power 4": lambda z: z**4,
    "inv_pos": cp.inv_pos,
    "exp": cp.exp,
    "logistic": cp.logistic,
    "huber": lambda z: cp.huber(z, 0.7),
    "sqrt": lambda z: -cp.sqrt(z),
    "log": lambda z: -cp.log(z),
    "log1p": lambda z: -cp.log1p(z),
    "entr": lambda z: -cp.entr(z),
    "norm": cp.norm,
    "norm1": cp.norm1,
    "norm_inf": cp.norm_inf,
    "norm 3": lambda z: cp.norm(z, 3),
    "max": cp.max,
    "min": lambda z: -cp.min(z),
    "sum_squares": cp.sum_squares,
    "sum_largest": lambda z: cp.sum_largest(z, 2),
    "cvar": lambda z: cp.cvar(z, 0.5),
    "log_sum_exp": cp.log_sum_exp,
    "geo_mean": lambda z: -cp.geo_mean(z, [1, 2, 1]),
    "harmonic_mean": lambda z: -cp.harmonic_mean(z),
    "quad_over_lin": lambda z: cp.quad_over_lin(z[:2], z[2]),
    "quad_form": lambda z: cp.quad_form(z, np.array([[2.0, 1, 0], [1, 1, 1], [0, 1, 2]])),
    "kl_div": lambda z: cp.kl_div(z[0], z[1]),
    "norm of pos": lambda z: cp.norm(cp.pos(z)),
    "quad_form of abs": lambda z: cp.quad_form(cp.abs(z), np.eye(3) + 1),
    "exp of max": lambda z: cp.exp(cp.max(z)),
    "log of min": lambda z: -cp.log(cp.min(z)),
    "root of concave": lambda z: -cp.sqrt(4 - cp.square(z)),
    "inv_pos of root": lambda z: cp.inv_pos(cp.sqrt(z)),
}


def random_dcp(seed):
    """Return a DCP problem of 2 to 4 variables, which have bounds if the seed is even.

    Weights of 0 and indices drop entries, whose domains must hold all the same.
    """
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 5))
    x, centre = cp.Variable(n, name="x"), rng.uniform(-1, 1, n).round(1)

    def convex():
        plain = rng.random() < 0.4
        A = np.eye(n)[rng.integers(n, size=3)] if plain else rng.normal(size=(3, n)).round(1)
        z = A @ x + (rng.uniform(0.2, 2, 3) - A @ centre).round(1)
        f = CONVEX[rng.choice(list(CONVEX))](z)
        if f.size == 1:
            return f * rng.choice([0.0, 0.5, 1.0, 3.0], p=[0.1, 0.3, 0.3, 0.3])
        return [f, f[0], rng.choice([0.0, 1.0, 2.0], 3) @ f][rng.integers(3)]

    cost = rng.normal(size=n).round(1) @ x + sum(cp.sum(convex()) for _ in range(rng.integers(3)))
    constraints = []
    for _ in range(rng.integers(4)):
        f, x.value = convex(), centre
        constraints.append(f <= (f.value + rng.uniform(-0.7, 2, f.shape)).round(2))
    if rng.random() < 0.3:
        a = rng.normal(size=n).round(1)
        constraints.append(a @ x == a @ centre)
    if seed % 2 == 0:
        constraints += [x >= centre - rng.integers(1, 4, n), x <= centre + rng.integers(1, 4, n)]
    x.value = None
    return cp.Problem(cp.Minimize(cost) if rng.random() < 0.5 else cp.Maximize(-cost), constraints)


def _goal(problem):
    return 1 if isinstance(problem.objective, cp.Minimize) else -1


def _clarabel(problem):
    """Return the status and the value as minimised."""
    try:
        problem.solve(solver=cp.CLARABEL, use_quad_obj=False)
    except cp.SolverError:
        return "failed", np.nan
    return problem.status, problem.value * _goal(problem)


def _with_domains(problem):
    """Return the problem with the domains of its atoms written out as constraints."""
    expressions = [problem.objective.expr, *(one.expr for one in problem.constraints)]
    domains = [one for e in expressions for one in e.domain if one.is_dcp()]
    return cp.Problem(problem.objective, problem.constraints + domains)


def _refutes(result, problem, theirs, best):
    """Return whether, by CVXPY's values, x is feasible and beats the reference's optimum.

    Clarabel stops short of the edge of an open domain, and of some rays.
    """
    if result.x is None:
        return False
    (x,), problem = problem.variables(), _with_domains(problem)
    if result.status == "unbounded":  # its x is only where the ray begins, so ask for a lower one
        lower = _goal(problem) * problem.objective.expr <= best - max(1, abs(best))
        further = _solve(cp.Problem(cp.Minimize(cp.sum_squares(x)), [*problem.constraints, lower]))
        result = result if getattr(further, "x", None) is None else further
    for share in (1.0, 0.01):  # far along a ray, an exponential may overflow
        x.value = theirs + share * (result.x[: x.size] - theirs)
        feasible = all(np.max(one.violation()) <= 1e-9 for one in problem.constraints)
        if feasible and _goal(problem) * problem.objective.value < best - 1e-4 * max(1, abs(best)):
            return True
    return False


def judge_dcp(seed):
    """Compare the status, the value and the dual values with Clarabel's."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        problem, reference = random_dcp(seed), _with_domains(random_dcp(seed))
        status, best = _clarabel(reference)
        if status == "unbounded":  # which a conic solver also says of some infeasible problems
            anywhere = _clarabel(cp.Problem(cp.Minimize(0), reference.constraints))[0]
            status = "unbounded" if anywhere == "optimal" else anywhere
        # Clarabel also calls a problem solved whose value falls without limit as slowly as −log.
        far = status == "optimal" and not (
            np.abs(reference.variables()[0].value).max() < 1e4 and np.isfinite(best)
        )
        if far or status not in ("optimal", "infeasible", "unbounded"):
            return Verdict("skipped")
        result = _solve(problem)
        if isinstance(result, Verdict):
            return result
        if status == "optimal" and _refutes(
            result, random_dcp(seed), reference.variables()[0].value, best
        ):
            return Verdict("skipped")
        found = "optimal" if result.status in SOLVED else result.status
        if found != status:
            return Verdict(
                "false claim", f"{result.status} at {result.fun}, but {status} at {best}"
            )
        if status != "optimal":
            return RIGHT
        if fault := _cvxpy_objects(problem, result):
            return Verdict("false claim", fault)
        if abs(problem.value - reference.value) > 1e-4 * max(1, abs(best)):
            return Verdict("false claim", f"{result.status} at {result.fun}, not {reference.value}")
        return _judge_duals(problem, reference, best)


def _judge_duals(problem, reference, best):
    """Duals that differ from Clarabel's may be right too, if they are subgradients of the value."""
    theirs = [np.copy(one.dual_value) for one in reference.constraints]
    for k, constraint in enumerate(problem.constraints):
        if constraint.dual_value is None:
            continue
        difference = np.asarray(constraint.dual_value - theirs[k])
        if np.abs(difference).max() <= 1e-2 * max(1, np.abs(theirs[k]).max()):
            continue
        shift, changed = -1e-2 * difference / np.abs(difference).max(), reference.constraints
        equal = isinstance(constraint, cp.constraints.Equality)
        changed[k] = changed[k].expr == shift if equal else changed[k].expr <= shift
        status, value = _clarabel(cp.Problem(reference.objective, changed))
        promised = -np.sum(constraint.dual_value * shift)
        allowed = 1e-5 * max(1, abs(best)) + 1e-2 * abs(promised)
        if status == "optimal" and value < best + promised - allowed:
            return Verdict("wrong dual", f"constraints[{k}]: {constraint.dual_value}, {theirs[k]}")
    return RIGHT


def _power(z, p):
    """As CVXPY defines it: NaN for a negative base, unless p is 2 or 4."""
    return z**p if p in (2, 4) else np.where(z >= 0, z, np.nan) ** p


# Functions of one argument: in CVXPY, and in NumPy with NaN outside the domain.
SCALAR = {
    "identity": (lambda z: z, lambda z: z),
    "abs": (cp.abs, np.abs),
    "log": (cp.log, np.log),
    "log1p": (cp.log1p, np.log1p),
    "reciprocal": (lambda z: 1 / z, lambda z: 1 / z),
    **{
        f"power {p}": (lambda z, p=p: z**p, lambda z, p=p: _power(z, p))
        for p in (-2, -1, -0.5, 0.5, 1.5, 2, 3, 4)
    },
    "exp": (cp.exp, np.exp),
    "pos": (cp.pos, lambda z: np.maximum(z, 0)),
    "logistic": (cp.logistic, lambda z: np.logaddexp(0, z)),
    "entr": (cp.entr, lambda z: np.where(z == 0, 0, -z * np.log(z))),
    "huber": (cp.huber, lambda z: np.where(np.abs(z) < 1, z**2, 2 * np.abs(z) - 1)),
}
# Their arguments, for −2 ≤ x ≤ 3 and 1 ≤ y ≤ 2. `m` is the module: cvxpy or numpy.
INNER = {
    "x": lambda m, x, y: x,
    "x - y": lambda m, x, y: x - y + 0.5,
    "x / y": lambda m, x, y: x / y,
    "negative ratio": lambda m, x, y: (x + 3) / (y - 3),
    "ratio at 0/0": lambda m, x, y: (x + 2) / (x + y + 1),
    "convex / affine": lambda m, x, y: m.abs(x - 1) / y,
    "convex / concave": lambda m, x, y: (m.square(x) + 0.5) / m.sqrt(y),
    "concave / convex": lambda m, x, y: m.sqrt(x + 2) / m.exp(y - 1),
}
LEVELS = (-1.0, 0.0, 0.6, 1.0, 2.5, 1e3)
LEVEL_CASES = list(itertools.product(SCALAR, INNER, ("<=", ">="), LEVELS))
_GRID = np.meshgrid(np.linspace(-2, 3, 201), np.linspace(1, 2, 81))


def _judge_on_grid(problem, values, feasible, may_refuse):
    """`values` is the objective, which is minimised, and `feasible` a mask of the grid."""
    result = _solve(problem, may_refuse)
    if isinstance(result, Verdict):
        return result
    best = values[feasible & np.isfinite(values)].min(initial=np.inf)
    if result.status == "unbounded":
        return Verdict("false claim", "unbounded")
    if result.status == "infeasible":
        return RIGHT if best == np.inf else Verdict("false claim", f"infeasible, but {best} is met")
    if fault := _cvxpy_objects(problem, result):
        return Verdict("false claim", fault)
    if result.status == "optimal" and result.fun > best + 1e-4 * max(1, abs(best)):
        return Verdict("false claim", f"optimal at {result.fun}, but the grid has {best}")
    return RIGHT


def level_problem(seed):
    """Return min c·(x, y) subject to f(g(x, y)) ≤ or ≥ a level, and its two grids.

    Consecutive seeds go through all of LEVEL_CASES in a scattered order.
    """
    outer, inner, relation, level = LEVEL_CASES[seed * 7919 % len(LEVEL_CASES)]
    c = np.random.default_rng(seed).normal(size=2).round(1)
    x, y = cp.Variable(name="x", bounds=[-2, 3]), cp.Variable(name="y", bounds=[1, 2])
    f, on_grid = (
        SCALAR[outer][0](INNER[inner](cp, x, y)),
        SCALAR[outer][1](INNER[inner](np, *_GRID)),
    )
    feasible = np.isfinite(on_grid) & (on_grid <= level if relation == "<=" else on_grid >= level)
    problem = cp.Problem(
        cp.Minimize(c[0] * x + c[1] * y), [f <= level if relation == "<=" else f >= level]
    )
    return problem, c[0] * _GRID[0] + c[1] * _GRID[1], feasible


def judge_level(seed):
    """Compare with a grid. Only a constraint that is not DCP may be refused."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        problem, values, feasible = level_problem(seed)
        return _judge_on_grid(problem, values, feasible, may_refuse=not problem.is_dcp())


# Numerators and denominators, many of whose signs depend on the constraints.
AFFINE_PARTS = (
    lambda m, x, y: x + 0.5 * y,
    lambda m, x, y: x - y,
    lambda m, x, y: 2.2 - x,
    lambda m, x, y: y - 2.5,
    lambda m, x, y: y,
)
CONVEX_PARTS = (
    lambda m, x, y: m.abs(x - 1) + 0.3,
    lambda m, x, y: m.square(x - y) + 0.1,
    lambda m, x, y: m.exp(x) - 0.5,
    lambda m, x, y: m.maximum(x, y),
    *AFFINE_PARTS[:2],
)
CONCAVE_PARTS = (
    lambda m, x, y: m.minimum(x, y),
    lambda m, x, y: m.sqrt(x + 1),
    lambda m, x, y: m.log(x + y),
    lambda m, x, y: 5 - m.square(x),
    *AFFINE_PARTS,
)
# Sets g ≤ 0.
SETS = (
    lambda m, x, y: 0.2 - x,
    lambda m, x, y: x - y + 0.1,
    lambda m, x, y: m.square(x - 1) + m.square(y - 1.5) - 0.5,
    lambda m, x, y: m.abs(x - 1.2) + m.abs(y - 1) - 0.9,
    lambda m, x, y: m.exp(x) - 3 * y,
    lambda m, x, y: 0.3 - m.minimum(x, y),
    lambda m, x, y: 0.4 - x / y,
    lambda m, x, y: m.square(x + 1.5) - 0.2,
)


def ratio_problem(seed):
    """Return a problem with ratios in its objective, and perhaps in a constraint, and its grids."""

    def written(m, x, y):
        rng = np.random.default_rng(seed)

        def ratio():
            convex, concave = (rng.choice(one)(m, x, y) for one in (CONVEX_PARTS, CONCAVE_PARTS))
            return convex / concave if rng.random() < 0.6 else -(concave / convex)

        form, cost = rng.integers(4), ratio()
        if form == 1:
            cost = cost + ratio()
        elif form == 2:
            cost = m.maximum(cost, ratio())
        sets = [SETS[k](m, x, y) for k in rng.choice(len(SETS), rng.integers(1, 3), replace=False)]
        if form == 3:
            cost, sets = rng.normal() * x + y, [cost - rng.normal(), *sets]
        return cost, sets

    x, y = cp.Variable(name="x", bounds=[-2, 3]), cp.Variable(name="y", bounds=[1, 2])
    (cost, sets), (values, margins) = written(cp, x, y), written(np, *_GRID)
    problem = cp.Problem(cp.Minimize(cost), [g <= 0 for g in sets])
    return problem, values, (np.isfinite(margins) & (np.array(margins) <= 0)).all(axis=0)


def judge_ratio(seed):
    """Compare with a grid. A ratio may be refused, and one with a pole may be unbounded."""
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        problem, values, feasible = ratio_problem(seed)
        verdict = _judge_on_grid(problem, values, feasible, may_refuse=True)
        near_pole = np.nanmin(values[feasible], initial=0) < -20
        return RIGHT if verdict.detail == "unbounded" and near_pole else verdict


JUDGES = {"dcp": judge_dcp, "levels": judge_level, "ratios": judge_ratio}
