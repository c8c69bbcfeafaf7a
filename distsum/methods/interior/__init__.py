"""A sparse primal-dual interior-point method. To follow one iteration, start at `solver.Solver`.

The problem is to minimise a sum or a maximum of *components* φ(N/D) over X, the polyhedron and
balls of the user's constraints, and under any nonlinear inequalities. N and D are weighted sums of
*atoms*: affine forms a·x + b, or functions or norms of them. A *row* is one scalar constraint.

The problem is first *lifted*: each distinct affine form becomes a variable of its own, so that the
Hessian has only 2×2 blocks. A linear inequality is then a bound on its form's variable, a linear
equality fixes that variable, and a norm is the *head* s₀ of a second-order cone s₀ ≥ ‖tail‖. So

    minimise (a·x)/(b·x + 1)  subject to  p·x ≤ 2     has   w = (x, u, v, r),   f(w) = u/(v + 1),
    c(w) = (a·x − u, b·x − v, p·x − r),   and the one slack s = 2 − r.

In general that gives

    minimise f(w)   subject to   c(w) = 0,   s = Gw + h ∈ K,

where K is a product of half-lines (the bounds) and second-order cones. With the Jacobian J of c and
the multipliers y and z ∈ K, the KKT conditions of its barrier problem are

    ∇f(w) + Jᵀy − Gᵀ(z − μp) = 0      the dual residual
    c(w) = 0                          the primal residual
    s∘z = μ·(1, 0, …, 0)              complementarity, for each of the ν bounds and cones

The term μp vanishes with μ. It keeps the iterates from running off where f is flat (`newton`).

Every iterate is strictly inside K, but need not satisfy c(w) = 0. An iteration is one Newton step
on these equations, by the predictor-corrector method of Mehrotra (1992), while μ falls to 0.

All errors are measured in the units of f. The *complementarity* sᵀz = ν·μ and the *dual error*
(`iterate.Iterate`) add up to an estimate of what f can still gain, and the *target* is the value of
that sum at which the solve may stop; `termination` has the exact rule. Variables are scaled so that
1 is their typical size.

    solver          the loop, and the switches between phases and formulations
    iterate, state  the primal-dual point, and all else that passes between iterations
    newton          residuals, inertia correction, predictor and corrector
    kkt             the KKT system: its interface, and the sparse implementation
    barrier         the update of μ
    line_search     the step lengths
    termination     the tests of optimality and of progress
    restoration     feasibility restoration, phase 1 and the detection of infeasibility
    divergence      iterates that run off along a ray or into a pole
    minimax         the largest component, by Dinkelbach's method; `dinkelbach` moves its level
    base            what the three formulations share; `initial_point` starts them
    feasibility     the value and feasibility of x in the presolved problem
    duals           multipliers, duality gaps and certificates
    cones           K and its scaling, with the kernels of `nesterov_todd`
    reductions      every dot product, norm and extremum over the iterate
    formulation/    the lifting
    settings        the parameters
    method          the adapter to the multistart loop, the checkpoint and the verbose log
"""

from distsum.methods.interior.method import InteriorSolver

__all__ = ["InteriorSolver"]
