"""The terms: the functions of x from which numerators and denominators are made.

    base          `Term`, which users write, and which holds all rows
    rows          `TermRows`, the rows that one rank holds, through which the solver sees a term
    single_index  what all functions of one affine function share, and `Affine`
    univariate    `Log`, `Exp` and `Power`, and any other φ(a·x + b)
    residuals     `Norm` and `Quadratic`
    cobb_douglas  `CobbDouglas`
    combined      weighted sums of terms
    custom        a user's Python functions
    naming        the matching of labelled arrays

Code outside model/ uses only the interfaces in `base` and `rows`, and never tests a term's class.
"""

from distsum.model.terms.base import Term
from distsum.model.terms.cobb_douglas import CobbDouglas
from distsum.model.terms.combined import spread
from distsum.model.terms.residuals import Norm, Quadratic
from distsum.model.terms.single_index import Affine
from distsum.model.terms.univariate import Exp, Log, Power

__all__ = ["KINDS", "Affine", "CobbDouglas", "Exp", "Log", "Norm", "Power", "Quadratic", "spread"]

# The terms that a problem file can hold, by their names there.
KINDS: dict[str, type[Term]] = {
    term._kind: term for term in (Affine, CobbDouglas, Norm, Quadratic, Log, Power, Exp)
}
