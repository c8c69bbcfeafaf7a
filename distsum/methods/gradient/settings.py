"""The thresholds of `gradient`. They are our own heuristics, unless a source is named.

Three scales make them independent of the user's units (`Scales` in iterate.py):

- ε, the *value tolerance*, is tol·|f|.
- The *magnitude* is Σ|fᵢ|, to which the rounding error of f is proportional.
- The *typical size* sⱼ of a variable is a change of it that counts as large.

tests/methods/gradient/test_descent_safeguards.py shows what goes wrong without them.
"""

from distsum.core.tolerances import ACCUMULATED_ROUNDING

# Scales.

# The range to which tol is clipped. Rounding allows no finer one, and under a looser one the
# stationarity test would pass far from any optimum.
TOL_RANGE = ACCUMULATED_ROUNDING, 1e-3
# A first magnitude below this may only mean that the start is near a zero of f.
SMALL_MAGNITUDE = 1e-3
# When x grows, the typical sizes of the variables that stay small follow by at most this factor.
MAX_SIZE_GROWTH = 1e3

# Termination.

# The share of ε that each known error in f may use: the smoothing of kinks, the distance to the
# nearby constraints, and the distance to the limit along a ray.
ERROR_SHARE = 0.1
# A decrease of f, made or predicted, below this share of ε is no progress.
MIN_PROGRESS = 0.01
# Within this share of ε of a proved lower bound, x is optimal whatever its gradient is.
AT_BOUND = 1e-4
# The largest dual residual ‖s∘r‖, in units of ε, at a stationary point.
MAX_DUAL_RESIDUAL = 10.0
# The stationarity test steps by one typical size for a scaled gradient of this many ε.
TEST_STIFFNESS = 1e3
# If the rounding error of that test exceeds this many ε, one slope can hide another.
MAX_TEST_ROUNDING = 100.0
# A short Newton step is evidence of stationarity only if the damping is below this.
MAX_TRUSTED_DAMPING = 1e-2
# A scaled distance from the origin beyond which gradients underflow, so that x only looks
# stationary. IPOPT's diverging_iterates_tol has the same purpose.
DIVERGED = 1e60

# Iteration limits.

ITERATIONS_A_START = 5000  # in the default limit
MAX_NEWTON_ITERATIONS = 250  # a descent that needs more is creeping, as toward a point of 0/0
# Iterations without progress after which a descent has stalled: with Newton steps, and at most.
NEWTON_STALL, MAX_STALL = 30, 400

# Refinement of a stationary point of a convex sum, until its tangent proves a bound.

MAX_REFINEMENTS = 100
NEWTON_REFINEMENTS = 20  # the last of those, which are Newton steps even if these are dear
# A scaled reduced cost below this share of magnitude/√m counts as zero.
ZERO_REDUCED_COST = 1e-9
# The share of ε by which the other reduced costs may lower the bound.
BOUND_SHARE = 0.3

# Smoothing of kinks.

FIRST_SMOOTHING = 0.1  # δ, relative to the mean component
SMOOTHING_DIVISOR = 5.0  # with a larger one, Newton's method needs many steps for each δ
SOLVED_FOR_SMOOTHING = 0.02  # δ is reduced once a step predicts less decrease than this times δ

# Line search.

ARMIJO = 1e-4  # the usual share of the predicted decrease (Nocedal and Wright 2006, chapter 3)
BACKTRACKING_RANGE = 0.1, 0.5  # of the factor by which a rejected step is shortened
MAX_BACKTRACKS = 50  # so many halvings shorten a step to its rounding error
NONMONOTONE_MEMORY = 10  # M in Birgin, Martínez and Raydan (2000)

# Spectral steps.

SPECTRAL_RANGE = 1e-12, 1e8  # of the step length λ
SPECTRAL_GROWTH = 10.0  # of λ, after a step that met no positive curvature
# The least curvature, relative to magnitude/(n·sⱼ²), of a variable in which f is linear.
MIN_CURVATURE = 0.03
# A point that is more typical sizes away than this would cost its projection too many digits.
MAX_PROJECTION_DISTANCE = 1e3
# A Cobb-Douglas variable, whose slope is infinite at 0, keeps this share of itself in one step.
FRACTION_TO_BOUNDARY = 0.3

# Newton and L-BFGS steps.

# The damping μ adds μ·magnitude/sⱼ² to the diagonal of the Hessian.
FIRST_DAMPING, DAMPING_RANGE = 0.1, (1e-9, 1e6)
DAMPING_DECREASE, DAMPING_INCREASE = 0.2, 4.0  # after a full step, and after a shortened one
# The share of its largest entry that convexification may cost the eigenvalues of a Hessian. The
# shift that makes up for it also damps the step, so it is smaller than ACCUMULATED_ROUNDING.
EIGENVALUE_ROUNDING = 1e-14
LBFGS_MEMORY = 20  # pairs
MIN_SECANT_CURVATURE = 0.01  # the threshold of Powell's damping, relative to sᵀBs
MAX_NEWTON_VARIABLES = 1200  # a larger dense Hessian takes seconds a step
MAX_DENSE_LBFGS_VARIABLES = 200  # for more, projections are quicker than a dense QP
# Projected-gradient iterations on a quadratic model: of L-BFGS, and in place of a dense QP.
LBFGS_PROJECTIONS, QP_PROJECTIONS = 30, 500
MODEL_ACCURACY = 1e-6  # they end sooner once the squared residual has fallen by this factor

# When those steps take over. Costs are in multiplications, since the clock must decide nothing.

ITERATION_OVERHEAD = 2e5  # of Python, in one iteration
# A Newton step is taken from the start if it costs less than this. The second limit is for kinks
# and inequalities, on which spectral steps crawl.
CHEAP_NEWTON_STEP, CHEAP_NEWTON_STEP_IF_KINKED = 1e6, 2e8
# Otherwise spectral steps may first cost as much as a Newton descent, within this range.
SPECTRAL_ITERATIONS = 100, 300
FEW_SPECTRAL_ITERATIONS = 30  # where they crawl, and before L-BFGS, which costs little more

# Rays and poles.

FIRST_RAY_SEARCH, NEXT_RAY_SEARCH = 8, 4  # iterations from the start, and from a move along a ray
RAY_SEARCH_GROWTH = 1e3  # a growth of x by this factor calls for a search before it is due
# A search costs several iterations. Newton steps below this share of every typical size are
# converging and need none, and most descents end before the first search for a pole.
CONVERGING_STEP, FIRST_POLE_SEARCH = 0.01, 20
RAY_STEP = 9.0  # times the ray, which makes x about ten times as large
# So many times as far out as the start, a ray on which f is level to rounding is an asymptote.
FAR_OUT = 1e8

# Starts. Most local optima lie on the boundary of X. So fewer starts than usual need to agree on
# one at which no constraint is active, and fewer still if smoothing has led them past small dips.
AGREEING_IN_THE_INTERIOR, AGREEING_AT_KINKS = 6, 4

# Certificates.

LEVEL_SHARE = 0.9  # one ratio is proved by a level that lies this share of ε below its value
LEVEL_ACCURACY = 1e-2  # the share of tol to which the descent must work, for that proof to hold
# The iterations at which a certificate of infeasibility is tried early, and the effort for each
# iteration so far, with which an attempt costs about as much as the descent before it.
FARKAS_ITERATIONS, FARKAS_EFFORT = (32, 128, 512, 2048), 30
