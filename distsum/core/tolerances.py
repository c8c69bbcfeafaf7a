"""The one table of tolerances: what the audit accepts, and what counts as rounding error.

A method must stop at a point that the audit accepts, so it derives its own tolerances from these,
as a stated fraction. Every tolerance is relative. "The terms" of a row a·x − b are Σⱼ|aⱼxⱼ| + |b|,
to which the rounding error of the row is proportional (Higham 2002, section 3.1).
"""

from typing import Final

EPSILON: Final = 2.0**-52  # the spacing of float64 at 1

# Rounding error, relative to the terms of the quantity, by how much arithmetic lies behind it.
ROUNDING: Final = 16 * EPSILON  # of one sum, or of data that the user computed
ACCUMULATED_ROUNDING: Final = 1e-13  # of a sum of functions, or of a refined linear solve
CANCELLATION: Final = 1e-11  # of the solution of an LP or a projection; less than this is a zero
# Absolute: a row whose entries and constant add up to less is only what rounding left of 0 = 0.
SMALL_COEFFICIENT: Final = ACCUMULATED_ROUNDING

# Primal feasibility, in the audit.
PRIMAL_FEASIBILITY: Final = 4e-9  # of a linear row or a ball
NONLINEAR_FEASIBILITY: Final = 2e-7  # of a nonlinear constraint
# Of a constraint as written. It has passed as a row or as a nonlinear constraint already, so this
# only has to catch what those hide, and leaves room for their own tolerances.
WRITTEN_FEASIBILITY: Final = 5 * NONLINEAR_FEASIBILITY
# A row whose variables are all near 0 has no terms to speak of. It may be violated by CANCELLATION
# times its size at the largest variable, but never by more than this absolute amount.
ABSOLUTE_FEASIBILITY: Final = 1e-8

# Dual feasibility, in the audit: a reduced cost counts as zero below this share of its terms, on a
# variable that has no bound to absorb it. A certificate of infeasibility must reach CANCELLATION.
DUAL_FEASIBILITY: Final = 1e-8

# Bounds, in the audit. A feasible point that beats a method's bound by this share of its value
# refutes the bound. Less is put down to the point's own tolerated violations.
BOUND_VIOLATION: Final = 1e-6
# The weighted residuals that prove a level out of reach must exceed this share of their terms. The
# margin cannot be wider: near a point of 0/0, the terms are far larger than the residuals.
LEVEL_MARGIN: Final = 2 * EPSILON
# At a point of 0/0 no margin exists. There the reduced costs that count as zero may use up this
# share of the distance from the level to the value, which itself is within the user's tolerance.
LEVEL_DOUBT: Final = 1e-2

# Stationarity, in the audit. A smaller gain than this share of the value is not looked for near x,
# whatever the user's tolerance: the tolerated violations of the constraints are worth as much.
LEAST_GAIN: Final = 1e-9
# The curvature of the audit's local model is this many times less than its estimate, which adds up
# terms that may cancel. Where the objective is linear it is less by the square, so that a reduced
# cost of 1e-5 of its terms is still followed.
CURVATURE_MARGIN: Final = 100.0

# Unboundedness, in the audit. The objective is evaluated at these multiples of a ray, or these
# fractions of the distance to a pole: equal steps in the logarithm, and so far out that no constant
# in the data still shows. Even ln t falls as much in the second step as in the first, and anything
# that has a limit falls by far less than this share of the first.
RAY_DISTANCES: Final = (1e20, 1e40, 1e60)
SUSTAINED_FALL: Final = 0.99
