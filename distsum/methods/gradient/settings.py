"""The thresholds of a descent.

The *slack* is tol times the value, the *size* is Σ|fᵢ|, and a variable's *reach* is a change of it
that counts as large: see gauge.py. Distances from the origin are in the variables' typical sizes.
"""

# Values.
TOLERANCES = 1e-13, 1e-3  # rounding allows no finer one, and a looser one saves nothing
NOISE = 1e-15  # of the size: the rounding in a value
STEP_NOISE = 4 * NOISE  # and in the change of the value over a step
SMALL_START = 1e-3  # a first value below this may be near a zero, so a second point is asked
CANCELLED = 1e-9  # of its terms: so small a value is a zero, and says nothing of the units
AT_BOUND = 1e-4  # of the slack: this near to the bound, no check is needed
PROGRESS = 0.01  # of the slack: a smaller fall, made or promised, is none
MOST_GROWTH = 1e3  # by which one variable's reach follows the size of the others

# The first-order check, by one long projected step.
CHECK_RESIDUAL = 10.0  # slacks, that the gradient's remainder may gain over the whole reach
CHECK_GAIN = 0.1  # slacks, that may be gained by moving onto the nearby constraints
CHECK_STIFFNESS = 1e3  # slacks: the step is a whole reach for a slope of this much
CHECK_LONGEST = 1e3  # reaches: a longer step would cost the projection its digits
CHECK_ROUNDING = 1e-11  # of the slope, that the projection may lose
CHECK_BLIND = 100.0  # slacks: with more rounding than this, one slope could hide another
# Where rounding stops a Newton descent, a step that is this undamped, and promises this share of
# the slack, stands for the check; unless the slopes are so many slacks that no digit is left.
UNDAMPED, NEGLIGIBLE, NO_DIGITS = 1e-2, 1e-3, 1e13

# A convex sum's bound is its tangent's least value on X, so it needs slopes that are all but level.
LEVEL = 1e-9  # of the size over a reach, and over √m: a remainder that counts as none
LEVEL_GAIN = 0.3  # of the slack, that the other remainders may gain between their bounds
POLISHES, NEWTON_POLISHES = 100, 20  # iterations that may follow a stationary point, for that

# Kinks.
FIRST_SMOOTHING = 0.1  # of the mean component
SHARPENING = 5.0  # each stage smooths this much less; with more, Newton steps lose their way
SHARP = 0.05  # of the slack: smoothing that changes the value by less is left
# A stage is solved once its step promises less than these shares of the blur and the smoothing.
STAGE_BLUR, STAGE_SMOOTHING = 0.1, 0.02

# Steps.
LONGEST_STEP = 100.0  # reaches, at which a line search begins at most
LONGEST_TARGET = 1e3  # reaches, for the point that a spectral step projects
SUFFICIENT_FALL = 1e-4  # Armijo's share of what the slope promises
MOST_TRIALS = 50  # which shorten a step to below rounding
BACKTRACK = 0.1, 0.5  # the least and the most of a trial step that the next one keeps
RECENT = 5  # values, the worst of which a spectral step must beat
SPECTRAL = 1e-12, 1e8  # the range of its length
LENGTHENING = 10.0  # of that, after a step that met no positive curvature
# Newton's damping falls after a full step, and rises after one cut to below this share.
DAMPING, EASING, STIFFENING, CUT_SHORT = (1e-9, 1e6), 0.2, 4.0, 0.2
FIRST_DAMPING = 0.1  # of the size, for a step of one reach
LEAST_CURVATURE = 0.03  # of the size over all the reaches: what a flat variable is given
LEAST_RIDGE = 1e-13  # keeps a scaled model positive definite under rounding
UPHILL = 1e-7  # of the largest slope: a QP's step that rises by more is wrong
TOWARD_AXIS, NEAREST_AXIS = 0.3, 1e-40  # of itself, and of its size: a factor's least after a step

# Rays and poles.
FARTHEST = 1e60  # beyond which a gradient vanishes by underflow
FAR = 1e8  # times the start's distance: a level ray out here is the way that x came
FIRST_PROBE = 8  # iterations before the first look; a look that finds nothing doubles the number
PROBE_AGAIN = 4  # iterations after a move along a ray
PROBE_GROWTH = 1e3  # of x, that calls for a look at the rays before it is due
CLOSING_IN = 0.01  # reaches: a Newton descent with shorter steps is not running off
POLES_AFTER = 20  # iterations; most descents have ended by then, and the look is costly
RAY_STEP, LONGEST_RAY_STEP = 9.0, 1e3  # times the ray; the first makes x ten times as large
RAY_NOISE = 100 * NOISE  # of the size: the rounding in a limit
LIMIT_REACHED = 0.1  # of the slack

# Starts.
ITERATIONS_A_START = 5000  # in the default limit
TIE = 1e-3  # of the slack: two ends that differ by less are equally good

# Fewer than the usual AGREEING starts do for an end at which no constraint binds, because most
# local optima are on the boundary.
AGREEING_INSIDE = 6
AGREEING_AT_KINKS = 4  # for norms, whose smoothing has led each start past small dips
NEAR_SPHERE = 1e-6  # of a ball's radius: an end this near to its surface counts as on it
