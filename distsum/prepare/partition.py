"""The independent subproblems of a sum, found from the incidence of its components and variables.

Two variables are *linked* if one component or one constraint depends on both. The subproblems are
the connected components of that graph. A linear component links nothing, since it is a sum over its
variables: the linear components are added into one cost vector, which each subproblem has a share
of. The convex subproblems are then merged into one, as a single solve proves them all.

A `Partition` is a label for each variable, component and constraint, so a border of shared
variables and linking rows would be one more label.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array, vstack
from scipy.sparse.csgraph import connected_components

from distsum.core.types import Array, Matrix
from distsum.inputs.arrays import whole
from distsum.model.group import Group
from distsum.model.problem import Problem
from distsum.prepare.curvature import is_convex
from distsum.prepare.evaluator import evaluate_part
from distsum.prepare.interval_bounds import component_bounds
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem

LINEAR = -1  # the label of a linear component, which is spread over the subproblems


@dataclass(frozen=True, eq=False)
class Partition:
    """The subproblem that each item belongs to. It is the same on all ranks, however many.

    The nonconvex subproblems are numbered by their lowest variables, and the convex one is last.
    The minimised objective is the sum of the labelled components, plus cost·x + constant in the
    user's variables.
    """

    count: int
    nonconvex: int  # how many of them are not proved convex
    variables: Array
    components: Array
    rows: Array  # of the presolved region, with the equalities first
    nonlinear: Array  # of the nonlinear constraints
    entries: Array  # for each subproblem, the nonzeros of its incidence matrix
    cost: Array
    constant: float

    @cached_property
    def variable_counts(self) -> Array:
        return np.bincount(self.variables, minlength=self.count)

    @cached_property
    def has_local_optima(self) -> Array:
        """A mask of the subproblems that are nonconvex sums, and not one quasi-convex component."""
        summands = self.totals(np.ones(len(self.components)))
        summands += np.bincount(self.variables, self.cost != 0, self.count) > 0
        return (summands > 1) & (np.arange(self.count) < self.nonconvex)

    def totals(self, of_components: Array) -> Array:
        """Add up one number for each component by subproblem, leaving out the linear components."""
        labelled = self.components != LINEAR
        return np.bincount(self.components[labelled], of_components[labelled], self.count)

    def values(self, presolved: PresolvedProblem, y: Array) -> Array:
        """Collective: return the objective of each subproblem at a presolved point."""
        with presolved.team.together():
            own = [evaluate_part(part, y, presolved.callbacks).f for part in presolved.block.parts]
        costs = self.cost * (y + presolved.preparation.origin)
        return self._with_costs(presolved, own, costs)

    def lower_bounds(self, presolved: PresolvedProblem) -> Array:
        """Collective: return for each subproblem the sum of its components' own lower bounds."""
        lb, ub = presolved.region.implied_box
        corner = np.where(self.cost > 0, lb, np.where(self.cost < 0, ub, 0.0))
        costs = self.cost * (corner + presolved.preparation.origin)
        with presolved.team.together():
            own = [component_bounds(part, presolved.activity) for part in presolved.block.parts]
        return self._with_costs(presolved, own, costs)

    def _with_costs(self, presolved: PresolvedProblem, own: list[Array], costs: Array) -> Array:
        values = np.concatenate(presolved.team.allgather(presolved.block.joined(own)))
        return self.totals(values) + np.bincount(self.variables, costs, self.count)


_found: WeakKeyDictionary[PresolvedProblem, Partition | None] = WeakKeyDictionary()


def partition_of(presolved: PresolvedProblem) -> Partition | None:
    """Collective: return the partition if at least two subproblems are nonconvex, or else None.

    With fewer there is nothing to gain: one joint solve finds the optimum of a convex sum, a
    minimax or a system of inequalities. A ball or a CustomSet links all the variables, and what a
    Custom term depends on is unknown.
    """
    if presolved not in _found:
        is_sum = not (presolved.feasibility or presolved.is_minimax or presolved.pseudoconvex)
        is_transparent = presolved.region.polyhedral and not presolved.block.custom
        _found[presolved] = _find(presolved) if is_sum and is_transparent else None
    return _found[presolved]


def _find(presolved: PresolvedProblem) -> Partition | None:
    team, region, n, groups = (
        presolved.team,
        presolved.region,
        presolved.n,
        presolved.problem._groups,
    )
    parts = [part for part in presolved.block.parts if not _is_linear(groups[part.group])]
    if team.any(_first_rows_link_all(parts, presolved))[0]:
        return None
    own = _stacked(map(_incidence, parts), n)
    rows = _stacked((csr_array(A != 0) for A in (region.A_eq, region.A_ub)), n)
    nonlinear = _stacked(
        map(_incidence, presolved.nonlinear.parts if presolved.nonlinear else ()), n
    )
    labels = _connected(_stacked((own, rows, nonlinear), n))
    if team.any(labels.max() == 0)[0]:
        return None
    if team.size > 1:  # the sets that the ranks have found are links in their turn
        labels = _connected(_stacked(map(_membership, team.allgather(labels)), n))

    # Convexity is known for a whole part, and where parts are cut depends on the ranks.
    with team.together():
        curved = [part.group for part in parts if not is_convex(part, presolved.activity)]
    group_of = np.repeat(np.arange(len(groups)), np.diff(presolved.problem._offsets))
    is_labelled = ~np.array([_is_linear(group) for group in groups])[group_of]
    anchors = np.concatenate(team.allgather(_anchors(own)))
    needs_search = np.isin(group_of[is_labelled], team.pooled(curved)) & (anchors >= 0)
    searched = np.unique(labels[anchors[needs_search]])
    if len(searched) < 2:
        return None
    numbers = np.full(labels.max() + 1, len(searched))
    numbers[searched] = np.arange(len(searched))
    variables = numbers[labels]
    count = int(variables.max()) + 1

    # A constant has the anchor −1, and so joins the subproblem of the last variable.
    components = np.full(presolved.m, LINEAR)
    components[is_labelled] = variables[anchors]
    entries = sum(team.allgather(np.bincount(variables[own.indices], minlength=count)))
    entries += np.bincount(variables[np.append(rows.indices, nonlinear.indices)], minlength=count)
    with team.together():
        cost, constant = _linear_objective(presolved.problem)
    return Partition(
        count=count,
        nonconvex=len(searched),
        variables=variables,
        components=components,
        rows=variables[_anchors(rows)],
        nonlinear=variables[_anchors(nonlinear)],
        entries=np.asarray(entries),
        cost=cost,
        constant=constant,
    )


def _is_linear(group: Group) -> bool:
    is_bare = group._denominator is None and not group._outers
    return is_bare and group._numerator._affine_form() is not None


def _linear_objective(problem: Problem) -> tuple[Array, float]:
    """Return c and c₀ of the sum c·x + c₀ of the linear components, as it is minimised."""
    cost, constant, sign = np.zeros(problem.n), 0.0, -1.0 if problem._maximised else 1.0
    for group in filter(_is_linear, problem._groups):
        form = group._numerator._affine_form()
        assert form is not None
        weights = sign * (np.ones(group.m) if group._weight is None else group._weight)
        cost += weights @ csr_array(whole("A", form.A))
        constant += float((weights * whole("b", form.b)).sum())
    return cost, constant


def _first_rows_link_all(parts: list[Part], presolved: PresolvedProblem) -> bool:
    """Tell whether the first component or row has every variable, as in most dense problems."""
    region, n = presolved.region, presolved.n
    if any(A.shape[0] and _columns_of_first(A, 1, n).all() for A in (region.A_eq, region.A_ub)):
        return True
    linked = np.zeros(n, bool)
    for _, atom in parts[0].atoms if parts else ():
        A = atom.term.argument_matrix()
        assert A is not None
        linked |= _columns_of_first(A, A.shape[0] // atom.term.m, n)
    return bool(linked.all())


def _columns_of_first(A: Matrix, rows: int, n: int) -> Array:
    """Return a mask of the columns with a nonzero in so many leading rows."""
    if isinstance(A, np.ndarray):
        return np.asarray(A[:rows].any(axis=0))
    mask, end = np.zeros(n, bool), A.indptr[rows]
    mask[A.indices[:end][A.data[:end] != 0]] = True
    return mask


def _incidence(part: Part) -> csr_array:
    """Return a boolean matrix with a row for each component, and a column for each variable."""
    m, n = part.numerator.m, part.numerator.n
    total = csr_array((m, n), dtype=bool)
    for _, atom in part.atoms:
        A = atom.term.argument_matrix()
        assert A is not None
        nonzero = csr_array(A != 0)
        columns, starts = nonzero.indices, nonzero.indptr[:: A.shape[0] // atom.term.m]
        if atom.summed:
            # All components have these variables. It is enough that the group's first row links
            # them, and that each other row has one of them.
            columns = np.unique(columns)
            lengths = np.full(m, min(len(columns), 1))
            lengths[0] = len(columns) if part.reports(atom) else lengths[0]
            starts = np.append(0, np.cumsum(lengths))
            columns = np.append(columns[: lengths[0]], np.repeat(columns[:1], m - 1))
        rows = csr_array((np.ones(len(columns), bool), columns, starts.copy()), shape=(m, n))
        rows.sum_duplicates()
        total = total + rows
    return total


def _stacked(matrices: Iterable[csr_array], n: int) -> csr_array:
    filled = [matrix for matrix in matrices if matrix.shape[0]]
    if len(filled) > 1:
        return vstack(filled, format="csr")
    return filled[0] if filled else csr_array((0, n), dtype=bool)


def _connected(links: csr_array) -> Array:
    """Label the variables that rows of this matrix connect, in the order of their lowest ones."""
    m, n = links.shape
    starts = np.append(np.zeros(n, links.indptr.dtype), links.indptr)
    graph = csr_array((np.ones(links.nnz), links.indices, starts), shape=(n + m, n + m))
    labels = connected_components(graph, connection="weak")[1][:n]
    _, lowest, labels = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(lowest))[labels]


def _membership(labels: Array) -> csr_array:
    """Return the matrix whose row k marks the variables with the label k."""
    return csr_array((np.ones(len(labels), bool), (labels, np.arange(len(labels)))))


def _anchors(links: csr_array) -> Array:
    """Return one variable of each row, or −1 for an empty row."""
    firsts = np.append(links.indices, -1)[links.indptr[:-1]]
    return np.where(np.diff(links.indptr) > 0, firsts, -1)
