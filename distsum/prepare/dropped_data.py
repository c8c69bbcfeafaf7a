"""Whether the small coefficients that presolve has dropped were data after all.

`small_coefficients` judges an entry at the typical size of its variable, and scaling ignores tiny
entries. So both go wrong together for a variable in huge units, or a row in tiny ones. The test
here uses what they leave out: how far each variable can really go.
"""

import numpy as np
from scipy.sparse import csr_array

from distsum.compiled.products import product_size
from distsum.core.tolerances import NONLINEAR_FEASIBILITY, SMALL_COEFFICIENT
from distsum.core.types import Array
from distsum.model.terms.rows import Form
from distsum.prepare.original import OriginalProblem
from distsum.prepare.preparation import PresolveSettings
from distsum.prepare.sample import sample_of
from distsum.prepare.scaling import Scaling

_NO_BOUND = 1e20  # the usual stand-in for infinity


def dropped_data(literal: OriginalProblem, cleaned: OriginalProblem, scale: Array) -> bool:
    """Collective: tell whether some dropped entry can change its row beyond the tolerance.

    A variable can go as far as its bounds, and without bounds it keeps its typical size. If all its
    entries are tiny, it may be in huge units or unused. It is taken for the former where the rows
    bound it. A row of nothing but small coefficients is exempt.
    """
    before, after = (_forms(problem) for problem in (literal, cleaned))
    largest = np.zeros(len(scale))
    for position, (A, _) in enumerate(before):
        A = abs(csr_array(A))
        if position < 2:  # a constraint on one variable is a bound, and says nothing of its units
            A = A[np.flatnonzero((A > 0).sum(axis=1) > 1)]
        np.maximum.at(largest, A.indices, A.data)
    in_huge_units = np.max(literal.team.allgather(largest), axis=0) < SMALL_COEFFICIENT
    # A small coefficient in a row would imply a huge bound, which counts only for a variable in
    # huge units.
    bounds = np.abs(np.where(in_huge_units, literal.region.implied_box, cleaned.region.implied_box))
    reach = np.maximum(np.where(bounds < _NO_BOUND, bounds, 0.0).max(axis=0), scale)
    matters = False
    for (A, b), (kept, _) in zip(before, after, strict=True):
        if kept is A:
            continue
        terms, dropped = product_size(kept, scale), A - kept
        lost = product_size(dropped, reach)
        is_all_small = product_size(A, np.ones(len(scale))) + np.abs(b) < SMALL_COEFFICIENT
        own_units = product_size(dropped, reach * in_huge_units) > NONLINEAR_FEASIBILITY
        lost_much = lost > NONLINEAR_FEASIBILITY * (terms + np.abs(b))
        matters |= bool(np.where(is_all_small, own_units, lost_much).any())
    return literal.team.any(matters)[0]


def settings_that_keep_all(original: OriginalProblem) -> PresolveSettings:
    """Collective: return settings under which every coefficient counts, also for the scaling."""
    region, origin = original.region, np.zeros(original.region.n)
    scaling = Scaling(sample_of(original), region.n, literal=True)
    return PresolveSettings(origin, scaling.sizes(region, origin, None)[0], cleaned=False)


def _forms(problem: OriginalProblem) -> list[Form]:
    """Return the inequalities, the equalities, and then the arguments of this rank's terms."""
    region = problem.region
    inner = (atom.term.inner() for part in problem.block.parts for _, atom in part.atoms)
    rows = [Form(region.A_ub, region.b_ub), Form(region.A_eq, region.b_eq)]
    return rows + [form for form in inner if form is not None]
