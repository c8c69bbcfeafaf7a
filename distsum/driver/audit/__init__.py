"""The audit, which is the only place that gives a status.

The audit checks a method's point and certificate against the original problem, in the user's units
and in plain NumPy. It uses none of the methods' scaling or termination tests. Every test is
relative to the magnitude of the terms that it adds up, so that it means the same for any origin and
any units. Its tolerances are in `core/tolerances.py`.

    verdict       The entry point: from an outcome to a status and a message
    feasibility   Whether x meets the constraints
    written       Whether it does as they were written: no NaN, and no denominator of 0
    objective     The status of a feasible point of a problem with an objective
    first_order   The KKT conditions, and the dual bound of a convex sum
    duality       Farkas certificates: of infeasibility, and of a level that is out of reach
    paths         The objective along a ray, or on the way to a pole
    support       The names of the constraints that fail, or that a certificate rests on
"""
