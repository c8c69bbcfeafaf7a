"""From the user's problem to the one that the methods solve.

`OriginalProblem` is the user's problem, with its components divided among the ranks. `Preparation`
chooses an origin and a scaling, presolves the linear constraints, and maps answers back
(postsolve). `PresolvedProblem` proves the signs and the curvature of the result, and is what a
method receives.
"""
