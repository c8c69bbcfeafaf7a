"""The lifted problem, and how a presolved problem is turned into one.

`problem` evaluates the lifted problem, and is all that an iteration needs; `functions` holds its
nonlinear parts. `lifting` builds it with `builder`, from the coefficients that `groups` gathers and
the affine forms that `forms` merges. `atoms` is the only file that knows the classes of terms.
"""
