"""The other solvers on sparse_problems.py, each in the best formulation that we found."""

from time import perf_counter

import numpy as np
import scipy.optimize
import scipy.sparse as sp

from benchmarks.checks import TOLERANCE
from benchmarks.peers import Answer, clarabel
from benchmarks.sparse_problems import Network, Plants, Scene

# Errors of a pixel are a thousandth of the rows' terms.
_FINE = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), 1e-9)


def clarabel_network(p: Network, limit: float) -> Answer:
    """In units of the largest supply, with each link's load as a share of its capacity."""
    import cvxpy as cp

    unit = np.abs(p.supply).max()
    flows = cp.Variable(p.total.shape[1], nonneg=True)
    load = sp.diags_array(unit / p.capacity) @ p.total @ flows
    if p.times is None:
        cost = cp.sum(cp.inv_pos(1 - load)) - len(p.capacity)
    else:
        cost = (p.times * p.capacity / unit) @ (load + 0.03 * load**5)
    model = cp.Problem(cp.Minimize(cost), [p.conservation @ flows == p.supply / unit])
    # At the common tolerance its value is off by ten times as much.
    return clarabel(model, unit * flows, limit, tol_feas=TOLERANCE / 100)


def ipopt_plants(p: Plants, limit: float) -> Answer:
    """Each plant's revenue and cost are variables, which keeps the Hessian sparse."""
    import casadi as ca

    k, n = p.revenue.shape
    x, revenue, cost = ca.SX.sym("x", n), ca.SX.sym("revenue", k), ca.SX.sym("cost", k)
    earned, spent, made, sold = (
        ca.DM(sp.csc_matrix(A)) @ x for A in (p.revenue, p.cost, p.made, p.sold)
    )
    rows = ca.vertcat(revenue - earned, cost - spent, sold, made)
    model = {"x": ca.vertcat(x, revenue, cost), "f": -ca.sum1(revenue / cost), "g": rows}
    settings = {"mu_strategy": "adaptive", "tol": TOLERANCE / 10, "max_wall_time": limit}
    settings |= dict.fromkeys(("jac_c_constant", "jac_d_constant", "sb"), "yes")
    settings |= {"print_level": 0, "bound_relax_factor": 0.0}
    solver = ca.nlpsol("plants", "ipopt", model, {"ipopt": settings, "print_time": False})
    equal, even = np.r_[np.zeros(k), p.fixed, p.demand], p.sold.T @ p.demand / k
    sides = {"lbg": np.r_[equal, np.full(k, -np.inf)], "ubg": np.r_[equal, p.capacity]}
    began = perf_counter()
    found = solver(x0=np.r_[even, p.revenue @ even, p.cost @ even + p.fixed], lbx=0, **sides)
    seconds = perf_counter() - began
    return Answer("IPOPT", found["x"].full().ravel()[:n], seconds, seconds >= limit)


def dinkelbach_scene(p: Scene, tolerance: float, limit: float) -> Answer:
    """The generalised Dinkelbach iteration: a cone program at each level, weighted by depths."""
    import cvxpy as cp

    x, worst, m = cp.Variable(p.depth.shape[1]), cp.Variable(), len(p.distance)
    unit = abs(p.offset).max()  # in pixels, Clarabel fails on the larger scenes
    depths, misses = p.depth @ x, (p.offset / unit @ x).reshape((m, 2), order="C")
    inside = [depths >= 1, cp.sum(depths) <= 10 * m]  # without the second, x grows without end
    level, weights, best, seconds = 0.0, np.ones(m), None, 0.0
    while seconds < limit:
        cones = cp.SOC(level / unit * depths + worst * weights, misses, axis=1)
        try:
            answer = clarabel(cp.Problem(cp.Minimize(worst), [cones, *inside]), x, limit, **_FINE)
        except cp.SolverError:  # near the optimum; the caller checks the last level
            break
        seconds += answer.seconds
        gain = np.inf if best is None else 1 - p.value(answer.x) / level
        best = answer.x if gain > 0 else best
        if gain <= tolerance:
            break
        level, weights = p.value(best), p.depth @ best
    return Answer("Dinkelbach with Clarabel", best, seconds, seconds >= limit)


def slsqp_point(p: Scene) -> Answer:
    """One call as people write it: from the origin, with differences for gradients."""
    in_front = {"type": "ineq", "fun": lambda x: p.depth @ x + p.distance - 1}
    began = perf_counter()
    found = scipy.optimize.minimize(
        p.value, np.zeros(3), method="SLSQP", constraints=in_front, tol=TOLERANCE / 1000
    )
    return Answer("SLSQP", found.x, perf_counter() - began)
