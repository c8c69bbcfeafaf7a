"""`gradient`: a feasible descent method on the whole sum, with all ranks at work at once.

Each rank adds up the gradients of its components, and one all-reduce joins them. Everything else
is replicated. Start reading at `Descent.iterate`, the loop over these ingredients:

    descent.py          the loop, and the continuation that removes the smoothing of kinks
    iterate.py          the state of one descent, and the scales by which "small" is measured
    directions.py       the interface of a search direction, and the spectral projected gradient
    second_order.py     Newton and L-BFGS directions, and when they take over
    quadratic_model.py  the minimisation of their quadratic model over X
    line_search.py      Armijo backtracking
    termination.py      the termination tests
    unboundedness.py    the detection of rays and poles along which f keeps falling
    settings.py         every threshold, with its reason
    method.py           the adapter to the multistart loop, the certificates and the log
"""

from distsum.methods.gradient.descent import Descent
from distsum.methods.gradient.iterate import Ending, Iterate
from distsum.methods.gradient.method import GradientSolver

__all__ = ["Descent", "Ending", "GradientSolver", "Iterate"]
