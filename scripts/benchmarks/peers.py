"""The other solvers, each at its best settings. Each is imported only when it is used.

A peer's clock leaves out the building of its model, and any watching of its iterates.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np

from benchmarks.checks import TOLERANCE, Array, require
from benchmarks.problems import Halfspaces, LinearRatios, Mcdpe, NormRatios, PackingLp, SumOfNorms


@dataclass(frozen=True)
class Answer:
    name: str
    x: Array | None
    seconds: float
    cut_off: bool = False
    bound: float = -math.inf
    process_seconds: float = math.nan


def fastest(answers: list[Answer]) -> Answer:
    """The first to finish; if none did, the shortest wait, which bounds them all."""
    return min(answers, key=lambda answer: (answer.cut_off, answer.seconds))


def numpy_ring(p: Mcdpe, v: float, cycles: int) -> Answer:
    """The paper's Algorithm 1 as one would first write it."""
    began, x = perf_counter(), p.x0.copy()
    for k in range(cycles):
        length = v / (1 + 0.1 * k)
        for exponents, costs, fixed in zip(p.exponents, p.C, p.c, strict=True):
            ascent = exponents / x - costs / (costs @ x + fixed)
            x += length / math.sqrt(ascent @ ascent) * ascent
            require(x.min() > 0 and (p.A @ x <= p.b).all(), "the NumPy loop left the set")
    return Answer("NumPy loop", x, perf_counter() - began)


class _Finish:
    """Stops a peer at its first iterate that is good enough, sooner than its own test could."""

    def __init__(self, p: Mcdpe, best: float) -> None:
        self._p, self._goal = p, best * (1 - TOLERANCE)
        self.x: Array | None = None
        self.watching = 0.0

    def reached(self, x: Array) -> bool:
        began = perf_counter()
        if self._p.value(x) >= self._goal and self._p.violation(x) <= TOLERANCE:
            self.x = x.copy()
        self.watching += perf_counter() - began
        return self.x is not None


def slsqp(p: Mcdpe, best: float) -> Answer:
    from scipy.optimize import Bounds, minimize

    finish, jacobian = _Finish(p, best), -p.A

    def negated(x: Array) -> tuple[float, Array]:
        value, gradient = p.value_and_gradient(x)
        return -value, -gradient

    def watch(x: Array) -> None:
        if finish.reached(x):
            raise StopIteration

    rows = {"type": "ineq", "fun": lambda x: p.b - p.A @ x, "jac": lambda x: jacobian}
    settings = {"bounds": Bounds(1e-9), "constraints": rows, "callback": watch}
    began = perf_counter()
    options = {"ftol": 1e-14, "maxiter": 2000}
    result = minimize(negated, p.x0, jac=True, method="SLSQP", options=options, **settings)
    seconds = perf_counter() - began - finish.watching
    return Answer("SLSQP", result.x if finish.x is None else finish.x, seconds)


def ipopt(p: Mcdpe, best: float, hessian: str, limit: float) -> Answer:
    import casadi as ca

    (rows, n), finish = p.A.shape, _Finish(p, best)

    class Watch(ca.Callback):
        def get_n_in(self) -> int:
            return ca.nlpsol_n_out()

        def get_sparsity_in(self, i: int) -> Any:
            sizes = {"x": n, "lam_x": n, "g": rows, "lam_g": rows, "f": 1, "lam_p": 0}
            return ca.Sparsity.dense(sizes[ca.nlpsol_out(i)])

        def eval(self, arguments: list[Any]) -> list[int]:
            return [int(finish.reached(arguments[0].full().ravel()))]

    watch = Watch()
    watch.construct("watch", {})
    x, none = ca.MX.sym("x", n), ca.MX.sym("p", 0)
    E, C, A = ca.DM(p.exponents), ca.DM(p.C), ca.DM(p.A)
    costs = C @ x + p.c
    ratios = ca.DM(p.scale) * ca.exp(E @ ca.log(x)) / costs
    settings = {
        "hessian_approximation": hessian,
        "jac_d_constant": "yes",
        "bound_relax_factor": 0.0,  # the logarithm needs x > 0
        "tol": 1e-12,  # the watch ends the run
        "max_wall_time": limit,
        "print_level": 0,
        "sb": "yes",
    }
    options = {"ipopt": settings, "print_time": False, "iteration_callback": watch}
    options["jac_g"] = ca.Function("jac_g", [x, none], [A @ x, ca.MX(A)])
    if hessian == "exact":
        # ∇²Rᵢ = Rᵢ(gᵢgᵢᵀ + uᵢuᵢᵀ − diag(Eᵢ/x²)), with uᵢ = Cᵢ/costᵢ and gᵢ = Eᵢ/x − uᵢ.
        U = ca.diag(1 / costs) @ C
        G, weights = E @ ca.diag(1 / x) - U, ca.diag(ratios)
        H = ca.diag(E.T @ ratios / x**2) - G.T @ (weights @ G) - U.T @ (weights @ U)
        factor, multipliers = ca.MX.sym("factor"), ca.MX.sym("multipliers", rows)
        inputs = [x, none, factor, multipliers]
        options["hess_lag"] = ca.Function("hess_lag", inputs, [ca.triu(factor * H)])
    solver = ca.nlpsol("mcdpe", "ipopt", {"x": x, "f": -ca.sum1(ratios), "g": A @ x}, options)
    began = perf_counter()
    last = solver(x0=p.x0, lbx=0, ubg=p.b)["x"].full().ravel()
    seconds = perf_counter() - began - finish.watching
    late = solver.stats()["return_status"] == "Maximum_WallTime_Exceeded"
    return Answer(
        f"IPOPT, {hessian} Hessian", last if finish.x is None else finish.x, seconds, late
    )


def clarabel(model: Any, x: Any, limit: float, **settings: Any) -> Answer:
    accuracy = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), TOLERANCE)
    model.solve("CLARABEL", time_limit=limit, max_threads=1, **accuracy | settings)
    seconds = model.solver_stats.solve_time
    return Answer("CVXPY with Clarabel", x.value, seconds, seconds >= limit)


def _residuals(A: Array, b: Array, x: Any) -> Any:
    """One matrix expression with a row for each cone, which CVXPY compiles fastest."""
    from scipy.sparse import csr_array

    return (csr_array(A.reshape(-1, A.shape[2])) @ x + b.ravel()).reshape(b.shape, order="C")


def clarabel_feasibility(p: NormRatios, limit: float) -> Answer:
    import cvxpy as cp

    x = cp.Variable(len(p.x0))
    cones = cp.SOC(cp.multiply(p.level, p.C @ x + p.d), _residuals(p.A, p.b, x), axis=1)
    # The supernodal factorisation suits dense rows.
    return clarabel(cp.Problem(cp.Minimize(0), [cones]), x, limit, direct_solve_method="faer")


def clarabel_norms(p: SumOfNorms, limit: float) -> Answer:
    import cvxpy as cp

    x = cp.Variable(p.A.shape[2])
    total = cp.sum(cp.norm(_residuals(p.A, p.b, x), axis=1))
    return clarabel(cp.Problem(cp.Minimize(total)), x, limit)


def _suppy_methods(p: Halfspaces) -> Iterator[tuple[str, Callable[[], Any]]]:
    """Its methods for one-sided rows, the likely winners first so that they cap the others.

    ARM needs two-sided rows. One sweep of ART3+ takes time quadratic in the number of rows.
    """
    from suppy import feasibility as f

    m, A, b = len(p.b), p.A, p.b
    groups = np.array_split(np.arange(m), 10)
    weights = [np.bincount(group, minlength=m) / len(group) for group in groups]
    by_blocks = partial(f.BlockIterativeExtrapolatedLandweberHyperslab, A, np.full(m, -np.inf), b)
    outer = {
        f"extrapolated Landweber in {count} blocks": partial(
            by_blocks, [len(block) for block in np.array_split(b, count)]
        )
        for count in (100, 1000, 10)
    }
    outer["extrapolated Landweber"] = partial(f.ExtrapolatedLandweberHalfspace, A, b)
    outer["adaptive Landweber"] = partial(f.AdaptiveStepLandweberHalfspace, A, b)
    inner = {
        "sequential AMS": partial(f.SequentialAMSHalfspace, A, b),
        "simultaneous AMS": partial(f.SimultaneousAMSHalfspace, A, b),
        "block-iterative AMS": partial(f.BlockIterativeAMSHalfspace, A, b, weights),
        "string-averaged AMS": partial(f.StringAveragedAMSHalfspace, A, b, groups),
    }
    for methods, keyword in ((outer, "relaxation"), (inner, "algorithmic_relaxation")):
        for (name, method), relax in itertools.product(methods.items(), (1.5, 1.9, 1.0)):
            yield f"{name}, relaxation {relax}", partial(method, **{keyword: relax})


def suppy(p: Halfspaces, limit: float) -> Answer:
    answers = []
    for name, build in _suppy_methods(p):
        began = perf_counter()
        method, x = build(), p.x0.copy()
        seconds, done = perf_counter() - began, False
        while seconds < limit and not done:
            began = perf_counter()
            x = method.project(x)
            seconds += perf_counter() - began
            done = p.violation(x) <= TOLERANCE
        answers.append(Answer(f"SupPy, {name}", x, seconds, not done))
        limit = min(limit, seconds)
    return fastest(answers)


def highs(p: Halfspaces | PackingLp, solver: str, limit: float) -> Answer:
    import highspy
    from scipy.sparse import csr_array

    (m, n), A, h = p.A.shape, csr_array(p.A), highspy.Highs()
    h.resetGlobalScheduler(True)  # or HiGHS refuses one thread after an earlier solve with more
    options = {"output_flag": False, "threads": 1, "solver": solver, "time_limit": limit}
    options["primal_feasibility_tolerance"] = TOLERANCE
    if isinstance(p, Halfspaces):  # dense rows give presolve nothing, and no vertex is needed
        options |= {"presolve": "off", "run_crossover": "off"}
    for name, value in options.items():
        h.setOptionValue(name, value)
    if isinstance(p, Halfspaces):
        h.addVars(n, np.full(n, -np.inf), np.full(n, np.inf))
    else:
        h.addVars(n, np.zeros(n), np.ones(n))
        h.changeColsCost(n, np.arange(n), p.c)
    h.addRows(m, np.full(m, -np.inf), p.b, A.nnz, A.indptr[:-1], A.indices, A.data)
    began = perf_counter()
    h.run()
    seconds = perf_counter() - began
    late = h.getModelStatus() == highspy.HighsModelStatus.kTimeLimit
    return Answer(f"HiGHS, {solver}", np.array(h.getSolution().col_value), seconds, late)


def scip(p: LinearRatios, gap: float, limit: float) -> Answer:
    """Numerator = ratio × denominator, all bounded: the fastest of the formulations tried."""
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    x = [model.addVar(ub=most) for most in (p.b[:, None] / p.A).min(axis=0)]

    def dot(row: Array) -> Any:
        return pyscipopt.quicksum(a * xj for a, xj in zip(row.tolist(), x, strict=True))

    for row, side in zip(p.A, p.b, strict=True):
        model.addCons(dot(row) <= side)
    ratios = []
    for N, n0, D, d0 in zip(p.N, p.n0, p.D, p.d0, strict=True):
        extremes = np.append(N / D, n0 / d0)  # a ratio of sums lies among its terms' ratios
        top, bottom = model.addVar(lb=n0), model.addVar(lb=d0)
        ratios.append(model.addVar(lb=extremes.min(), ub=extremes.max()))
        model.addCons(top == dot(N) + n0)
        model.addCons(bottom == dot(D) + d0)
        model.addCons(ratios[-1] * bottom == top)
    model.setObjective(pyscipopt.quicksum(ratios))
    return optimised_by_scip(model, x, gap, limit)


def optimised_by_scip(model: Any, x: list, gap: float, limit: float) -> Answer:
    model.setParams({"limits/gap": gap, "limits/time": limit})
    began = perf_counter()
    model.optimize()
    seconds = perf_counter() - began
    found = np.array([model.getVal(xj) for xj in x]) if model.getNSols() else None
    return Answer("SCIP", found, seconds, model.getStatus() == "timelimit", model.getDualbound())
