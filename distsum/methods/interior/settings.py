"""The parameters of the interior-point method. None has a unit: all sizes come from the iterate.

For most safeguards, tests/methods/interior/test_interior_safeguards.py has a problem that needs it.
Several that act far out along a ray are needed only on larger polyhedra, such as Netlib's 25fv47.
"""

from typing import NamedTuple

from distsum.core import tolerances

# Scales
NEGLIGIBLE = 1e-3  # of its typical size: the least size that a variable or a value is taken to have
# Beyond this many times the initial size of x, the barrier pulls back and x may be on a ray.
FAR = 100.0
ROUNDING = 3 * tolerances.ROUNDING  # of a lifted value, which passes through up to three sums

# Tolerances. Those of feasibility are fractions of the audit's, which must accept the answer.
ROW_TOLERANCE = tolerances.PRIMAL_FEASIBILITY / 4
ZERO_ROW_TOLERANCE = tolerances.CANCELLATION / 5  # of its norm, for a row whose variables are all 0
ABSOLUTE_TOLERANCE = 0.3 * tolerances.ABSOLUTE_FEASIBILITY
NONLINEAR_TOLERANCE = tolerances.NONLINEAR_FEASIBILITY / 10
DUAL_TOLERANCE = tolerances.DUAL_FEASIBILITY / 5
SIZE_CAP = 1e3, 1e-5  # in a row's terms, |w| counts as min(|w|, 1e3 + 1e-5·|w|)

# Termination
TARGET_ERROR = 0.2  # of tol: the error at which a solve stops
ACCEPTABLE_ERROR = 0.5  # of tol: an error that will do if the target cannot be reached
ACCEPTABLE_ITERATIONS = 6  # that may follow an acceptable iterate, for better multipliers
FINEST_TOLERANCE = 1e-12  # the least tol that is worked to
LEAST_VALUE = 1e-2  # of the initial size of f, or of 1: below this the target is absolute
PHASE_1_MARGIN = 0.05  # of the excess: the sᵀz below which the excess is taken to stay positive
PATIENCE = 40  # iterations within which an error must fall
PROGRESS = 0.8  # an error has fallen if it is below this share of its least value so far
MAX_ITERATIONS = 600  # from one initial point

# The initial point
BOUND_PUSH = 0.5  # of a typical slack or of the worst violation: the margin from the bounds
INITIAL_COMPLEMENTARITY = 10.0  # times what f could gain, to first order, over the variables' sizes
WARM_START = 0.1  # the freedom of a start that is to stay near its point
REFINEMENT = 1e-3  # the freedom of a start from a local optimum, which must not leave its basin
APPROACHED = 1e-2  # of its terms: with no row violated by more, the ratios mean something

# Multistart
START_RADIUS = 3.0  # times its size: how far a random start moves a variable without near bounds
FEW_RATIOS = 10  # up to which each ratio is favoured by a start of its own
LEAST_WEIGHT = 1e-2  # of a ratio in the weighted phase
WEIGHTED_TOLERANCE = 1e-2  # the relative error at which that phase ends

# The KKT system
PRIMAL_REGULARISATION = 1e-9  # ρ; much less loses free variables to rounding, much more slows them
DUAL_REGULARISATION = 1e-12  # δ, which leaves four digits to variables pivoted after their row
PIVOT_ROUNDING = 1e-15  # of a row's pivot, added to δ: what rounding leaves of a dependent row
REGULARISATION_BOOSTS = (1.0, 1e3)  # multiply ρ and δ in turn, after a breakdown
BREAKDOWN = 10.0  # times the right-hand side: a residual that shows the factors to be useless
FINEST_ACCURACY, COARSEST_ACCURACY = 1e-13, 1e-6  # the range of a solve's relative residual
ACCURACY_AT_TARGET = 1e-11  # within that range, it is this times sᵀz over the target
PREDICTOR_LOOSENESS = 1e3  # the predictor's solve may leave this many times that residual
REFINED_PREDICTOR = 1e-10  # while that residual is above this, the predictor is not refined at all
INFLATED_Y = 1e4  # times all other terms of the dual residual: a Jᵀy that is due to dependent rows

# Inertia correction
CONVEXIFY_DECAY, CONVEXIFY_GROWTH = 0.25, 6.0  # the factors on the last θ, and on one that failed
SHORT_STEP_AFTER_CORRECTION = 0.2  # after a corrected step shorter than this, θ starts higher
LEAST_CONVEXIFY = 1e-10
CONVEXIFIER_FLOOR = 0.1  # of the mean ratio: the least κ, for a ratio that passes through 0

# The barrier parameter
SIGMA_WHEN_CENTRED = 0.3  # the largest σ after a long step
ERROR_FLOOR = 1e-2  # of the dual error: the least sᵀz
DECREMENT_FLOOR = 0.1  # of the squared Newton decrement: the most that the dual floor asks
RECOVERY_FLOOR = 0.3  # of the dual error: the least sᵀz after a short step
MU_GROWTH = 10.0  # the largest factor by which μ grows in one iteration
TARGET_FLOOR = 0.5  # of the target: the least sᵀz while the dual error is larger

# The corrector
CENTRING_ONLY = 0.1  # of sᵀz: with a dual floor above this, the second-order term is left out
SECOND_ORDER_CAP = 0.25  # of sᵀz: the most that the second-order term may add to it
CENTRALITY_CORRECTORS = 3
CORRECTOR_AIM = (1.5, 0.15)  # a centrality corrector aims at the step 1.5·α + 0.15
CORRECTOR_GAIN = 1.05  # a centrality corrector is kept if it lengthens the step by this factor
CENTRAL_RANGE = (0.1, 10.0)  # times its target: where they bring each product s∘z

# The step
FRACTION_TO_BOUNDARY = 0.99
CONVEX_FRACTION_TO_BOUNDARY = 0.999  # for a convex sum without cones, which recentres at once
SHORT_STEP, LONG_STEP = 0.1, 0.9  # a step with α < 0.1 is blocked, and one with α > 0.9 is free
JAMMED_STEP, JAMMED_COST = 3e-3, 4  # a step with α < 0.003 counts as 4 iterations without progress
MODEL_ERROR_SHARE = (
    0.5  # η: the share of the promised decrease by which a function may exceed its model
)
BARRIER_BACKTRACK = 0.7
MAX_BACKTRACKS = 40
POOR_MODEL = 0.05  # backtracking to less than this share of a step raises the damping
DAMPING_RANGE, DAMPING_FACTORS = (1e-6, 1.0), (100.0, 0.1)  # after a poor model, and a good one
HOLDING_DAMPING = 1e-3  # holds x still on a ray, once nothing is left to gain along it

# Restoration and infeasibility
RESTORATION_AFTER = 10  # steps that do not halve the primal residual, after which it begins
RESTORATION_FREEDOM = 30.0  # it starts this much further from the bounds
PROOF_AFTER = 5  # after this many such steps, a certificate of infeasibility is looked for
DIVERGING_MULTIPLIERS = 1e12  # growth of sᵀz, while x is infeasible, at which a solve gives up

# Divergence
FAR_FOR_EXPONENTIAL = 5.0  # the norm of x from which an exponential may be at its limit
RAY_TEST_GROWTH = 30.0  # a ray is looked for beyond FAR, each time that x has grown by this factor
POLE_TEST_GROWTH = 1e6  # a pole is first looked for when ∇f has grown by this factor


# Minimax
class _Shares(NamedTuple):
    least: float
    usual: float
    most: float


FINAL_LEVEL = _Shares(0.15, 0.5, 0.9)  # of tol: how far below the best value the level ends
LEAST_LEVEL = 0.1  # of the initial size of f, or of 1: below this that tolerance is absolute
LEVEL_LEAD = 0.5  # until it is final, the level is kept 0.5·sᵀz below the largest component
# A move d of the level is halved until the ratios' limits change nearly linearly over it:
# |log(change over d / (2·change over d/2))| ≤ this.
LEVEL_NONLINEARITY = 0.2
FAR_LEVEL = 1e4  # the limit that the level sets for a ratio is at most this times its present value
EDGE_MARGIN = 0.1  # of the way to the least value of an outer function, which a move leaves
MANY_COMPONENTS = 200  # from which weighted centring and centrality correctors save time
CENTRING_POWER = 0.75  # of a row's multiplier, by which its centring weight grows
WORKING_SET_ERROR = 0.03  # of what the working set leaves out: the error at which it grows
ASTRAY = 1e3  # an error that grows by this factor ends the moves, and begins the rounds
ROUND_TOLERANCE = 0.1  # of what a round gains: the error at which it ends
MAX_ROUNDS = 30
