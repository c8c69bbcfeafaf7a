"""One subproblem of a partition, stated as a problem of its own in the user's variables."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from distsum.core.types import Array
from distsum.inputs.arrays import whole
from distsum.model.group import Group
from distsum.model.problem import Problem
from distsum.model.terms import Affine
from distsum.model.terms.base import Term
from distsum.prepare.partition import Partition
from distsum.prepare.preparation import moved_region
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.region import FeasibleRegion


class Members:
    """The ascending indices that have each label, as `members[label]`."""

    def __init__(self, labels: Array, count: int) -> None:
        self._order = np.argsort(labels, kind="stable")
        self._cuts = np.searchsorted(labels[self._order], np.arange(count + 1))

    def __getitem__(self, label: int) -> Array:
        return self._order[self._cuts[label] : self._cuts[label + 1]]


class Subproblems:
    """Builds any subproblem on the calling rank, without communication."""

    def __init__(self, presolved: PresolvedProblem, partition: Partition) -> None:
        self.variables = Members(partition.variables, partition.count)
        self.rows = Members(partition.rows, partition.count)
        self.nonlinear = Members(partition.nonlinear, partition.count)
        self._components = Members(partition.components, partition.count)
        self._original, self._cost = presolved.preparation.original, partition.cost
        self._region = moved_region(presolved.region, -presolved.preparation.origin)

    def problem(self, k: int) -> Problem:
        """Return subproblem k, with the sense of the whole problem."""
        original, columns = self._original, self.variables[k]
        groups = _groups_at(original.problem, self._components[k], columns)
        if self._cost[columns].any() or not groups:
            groups.append(Group(Affine(original.sign * self._cost[None, columns])))
        problem = Problem(original.problem.sense, groups, None, None, None)
        problem._region = _region_at(self._region, self.rows[k], columns)
        if original.nonlinear is not None:
            constraints = original.nonlinear.problem
            problem._inequalities = _groups_at(constraints, self.nonlinear[k], columns)
        return problem


def _groups_at(problem: Problem, components: Array, columns: Array) -> list[Group]:
    """Return the components with these ascending indices, as functions of these variables."""
    cuts, groups = np.searchsorted(components, problem._offsets), []
    for group, offset, (first, end) in zip(
        problem._groups, problem._offsets[:-1], pairwise(cuts), strict=True
    ):
        if first < end:
            own = group._with_rows(components[first:end] - offset)
            numerator, denominator = _term_at(own._numerator, columns), own._denominator
            denominator = denominator and _term_at(denominator, columns)
            groups.append(replace(own, _numerator=numerator, _denominator=denominator))
    return groups


def _term_at(term: Term, columns: Array) -> Term:
    def narrowed(name: str, matrix: Any) -> Any:
        matrix = whole(name, matrix)
        if isinstance(matrix, np.ndarray):
            return np.take(matrix, columns, -1)
        return whole(name, matrix[:, columns])

    term = term._with_matrices(narrowed)  # a copy, as are its summands
    for one in (term, *(summand for summand, _ in term._weighted)):
        one.n, one._names = len(columns), Term._names  # the default, which is no names
    return term


def _region_at(region: FeasibleRegion, rows: Array, columns: Array) -> FeasibleRegion:
    def block(A: Any, own: Array) -> Any:
        if not len(own):
            return np.empty((0, len(columns)))
        return whole("A", A[own][:, columns])

    first_inequality = len(region.b_eq)
    equal, unequal = (
        rows[rows < first_inequality],
        rows[rows >= first_inequality] - first_inequality,
    )
    return FeasibleRegion(
        lb=region.lb[columns],
        ub=region.ub[columns],
        A_ub=block(region.A_ub, unequal),
        b_ub=region.b_ub[unequal],
        A_eq=block(region.A_eq, equal),
        b_eq=region.b_eq[equal],
    )
