"""Whether a factor of the problem's matrices is sure to be small, told without making one."""

from operator import itemgetter

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from distsum.model.terms.cobb_douglas import CobbDouglasRows
from distsum.prepare.presolved import PresolvedProblem

_MOST_ENTRIES = 2_000_000  # which are looked at in half a second
_LONG = 50  # rows and columns, which can come last in any order and are left out
_NARROW = 500  # the root of the envelope's mean squared width
_FILLED = 0.02  # of the places: with more, the ordering is not worth its time


def is_banded(presolved: PresolvedProblem) -> bool:
    """Collective: whether some order of the rows and variables keeps a narrow envelope."""
    if presolved.block.entries + presolved.region.entries > _MOST_ENTRIES:
        return False
    pattern = _pattern(presolved)
    if pattern.nnz > _FILLED * pattern.shape[0] * pattern.shape[1]:
        return False
    graph = scipy.sparse.block_array([[None, pattern], [pattern.T, None]], format="csr")
    lengths = np.diff(graph.indptr)
    kept = np.flatnonzero(lengths <= np.sort(lengths)[-_LONG:][0])
    graph = graph[kept][:, kept]
    place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    first, owners = place.copy(), np.repeat(np.arange(len(kept)), np.diff(graph.indptr))
    np.minimum.at(first, owners, place[graph.indices])
    return bool(np.mean((place - first) ** 2.0) <= _NARROW**2)


def _pattern(presolved: PresolvedProblem) -> scipy.sparse.csr_array:
    """The rows of X and of all the terms, in an order that does not depend on the ranks."""
    own = []
    for part in presolved.block.parts:
        for j, (_, (term, _, summed)) in enumerate(part.atoms):
            form = term.inner()
            A = term.exponents if isinstance(term, CobbDouglasRows) else form and form.A
            if A is not None and not (summed and part.numerator.first):
                own.append(((part.group, j, part.first), scipy.sparse.csr_array(A != 0)))
    terms = [A for _, A in sorted(presolved.team.pooled(own), key=itemgetter(0))]
    rows = [scipy.sparse.csr_array(A != 0) for A in (presolved.region.A_eq, presolved.region.A_ub)]
    return scipy.sparse.vstack([*rows, *terms], format="csr")
