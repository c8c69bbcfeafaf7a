"""Finding and refining certificates. The audit, in `driver/audit`, decides whether they hold.

certificate          What a method hands in, and the constraints' part of the Lagrangian
multipliers          Fitting Lagrange multipliers to a point
farkas               Newton's method that makes a rough Farkas certificate exact
empty_region         The search for a Farkas certificate of the linear constraints and balls
infeasibility        Farkas certificates of nonlinear inequalities, and of a level of a ratio
weighted_residuals   The unknowns and the Newton step of such a nonlinear certificate
recession            Rays and poles along which the objective keeps falling
common_zero          Points at which every ratio is 0/0
"""
