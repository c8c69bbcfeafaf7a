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

# Primal feasibility, in the audit.
PRIMAL_FEASIBILITY: Final = 4e-9  # of a linear row or a ball
NONLINEAR_FEASIBILITY: Final = 2e-7  # of a nonlinear constraint
# A row whose variables are all near 0 has no terms to speak of. It may be violated by CANCELLATION
# times its size at the largest variable, but never by more than this absolute amount.
ABSOLUTE_FEASIBILITY: Final = 1e-8

# Dual feasibility, in the audit: a reduced cost counts as zero below this share of its terms, on a
# variable that has no bound to absorb it. A certificate of infeasibility must reach CANCELLATION.
DUAL_FEASIBILITY: Final = 1e-8
