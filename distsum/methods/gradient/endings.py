"""How a descent has ended. Checkpoints hold these numbers."""

RUNNING = 0
STATIONARY = 1  # the first-order check has passed
NOT_ATTAINED = 2  # f falls along a ray, and is within the tolerance of its limit there
UNBOUNDED = 3  # f falls without limit, along a ray or toward a pole
FEASIBLE = 4  # every inequality is met
STALLED = 5  # it makes no progress, and the check fails
OUTSIDE = 6  # f has no value at the start
INFEASIBLE = 7  # a certificate of infeasibility has been found
