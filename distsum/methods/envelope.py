"""A test of whether the KKT matrix has a small factor, without factoring it.

The *envelope* of a symmetric matrix consists, in each row, of the positions from the first nonzero
to the diagonal. It contains all the fill-in of the factor, and the reverse Cuthill–McKee ordering
makes it narrow where that is possible (George and Liu 1981).
"""

from operator import itemgetter

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from distsum.prepare.presolved import PresolvedProblem

_MOST_ENTRIES = 2_000_000  # which take half a second to order
_DENSE_NODES = 50  # the rows and columns of highest degree, which an ordering can put last
_NARROW = 500  # the root mean square width of an envelope that counts as banded
_MOST_DENSITY = 0.02  # a denser pattern is not worth ordering


def is_banded(presolved: PresolvedProblem) -> bool:
    """Collective: tell whether the graph of the rows and the variables has a narrow envelope."""
    if presolved.block.entries + presolved.region.entries > _MOST_ENTRIES:
        return False
    pattern = _pattern(presolved)
    if pattern.nnz > _MOST_DENSITY * pattern.shape[0] * pattern.shape[1]:
        return False
    graph = scipy.sparse.block_array([[None, pattern], [pattern.T, None]], format="csr")
    lengths = np.diff(graph.indptr)
    kept = np.flatnonzero(lengths <= np.sort(lengths)[-_DENSE_NODES:][0])
    graph = graph[kept][:, kept]
    place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    first, owners = place.copy(), np.repeat(np.arange(len(kept)), np.diff(graph.indptr))
    np.minimum.at(first, owners, place[graph.indices])
    return bool(np.mean((place - first) ** 2.0) <= _NARROW**2)


def _pattern(presolved: PresolvedProblem) -> scipy.sparse.csr_array:
    """Collective: stack the patterns of X and of all terms, in the same order on any number of
    ranks.
    """
    own = []
    for part in presolved.block.parts:
        for j, (_, atom) in enumerate(part.atoms):
            A = atom.term.argument_matrix()
            if A is not None and part.reports(atom):
                own.append(((part.group, j, part.first), scipy.sparse.csr_array(A != 0)))
    terms = [A for _, A in sorted(presolved.team.pooled(own), key=itemgetter(0))]
    rows = [scipy.sparse.csr_array(A != 0) for A in (presolved.region.A_eq, presolved.region.A_ub)]
    return scipy.sparse.vstack([*rows, *terms], format="csr")
