"""The CVXPY front end: a cvxpy.Problem becomes a `Problem` by a chain of reductions.

Importing this package imports CVXPY, so only `model/foreign.py` does, when such a problem arrives.
`reductions` lists every reformulation and says which are exact. The stages, in their order:

    canonicalisation   expression trees become linear functions of variables and curved nodes
                       (with graph, affine_atoms, ratio_atoms, quadratic_forms, linear and nodes)
    program            the epigraph reformulation of nodes that no term can state
                       (with canonical_forms and cones)
    constraints        the user's constraints; ratios are multiplied out
    objective          the objective's components (both with ratios, signs and conic)
    assembly           rows become groups of terms, and a polyhedron
    check              CVXPY's own values at the answer (with evaluation)

`translation` runs the stages, and puts the answer back into the cvxpy.Problem.
"""
