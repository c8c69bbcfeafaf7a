"""Assembly: rows of variables and terms become the solver's groups and sets.

Rows with the same structure go into one group, also if a Python loop built them one by one. Nothing
is reformulated here, so every step is exact.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from distsum.core.types import Array
from distsum.model.cvxpy.linear import Linear
from distsum.model.cvxpy.nodes import Family
from distsum.model.cvxpy.polyhedron import on_columns
from distsum.model.cvxpy.program import Constraint, Program
from distsum.model.terms import KINDS, Affine, CobbDouglas
from distsum.sets.shapes import Ball

_MOST_ATOMS = 8  # terms in a row; a longer sum is a group of its own, and one term of many rows


class Assembly:
    """Builds terms for a program to which nothing more will be added.

    Attributes:
        columns: The slots of the variables, in the order of x.
        n: Their number.
    """

    def __init__(self, program: Program) -> None:
        self._slots = slots = program.slots
        sizes = [node.size for node in slots.nodes]
        self._variable = np.repeat([node.is_variable for node in slots.nodes], sizes)
        self.columns, self.n = np.flatnonzero(self._variable), int(self._variable.sum())
        members = defaultdict(list)
        for node in program.arguments:
            members[node.family].append(node)
        self._families: list[tuple[Family, Linear]] = []
        # For each slot: its family, or −1; and its row among that family's.
        self._family, self._row = np.full(slots.width, -1), np.zeros(slots.width, int)
        for number, (family, nodes) in enumerate(members.items()):
            own = np.concatenate([node.first + np.arange(node.size) for node in nodes])
            self._family[own], self._row[own] = number, np.arange(len(own))
            self._families.append((family, Linear.stacked([program.arguments[n] for n in nodes])))

    def batches(self, *parts: Linear) -> Iterator[Array]:
        """Yield sets of rows that have equally many terms of each family, in each of the parts."""
        counts = np.hstack([self._counts(part) for part in parts])
        _, first, which = np.unique(counts, axis=0, return_index=True, return_inverse=True)
        for number in np.argsort(first):
            rows = np.flatnonzero(which.ravel() == number)
            long = counts[rows[0]].sum() > max(_MOST_ATOMS, len(rows))
            yield from rows[:, None] if long else [rows]

    def term(self, linear: Linear) -> Any:
        """Return the rows of one batch as a term, or as a sum of terms."""
        family, atoms = self._family[linear.A.indices], []
        for number in np.unique(family[family >= 0]):
            slots, weights = (a[family == number] for a in (linear.A.indices, linear.A.data))
            layers = 1 if linear.m == 1 else len(slots) // linear.m
            atoms += [(number, slots[j::layers], weights[j::layers]) for j in range(layers)]
        rest = linear.only(family < 0)
        if len(atoms) == 1 and not rest.A.nnz and len(atoms[0][1]) == linear.m:
            kind = self._families[atoms[0][0]][0].kind
            if kind == "quadratic" and (atoms[0][2] > 0).all():
                return self._atom(*atoms[0], rest.b)
        terms = [self._atom(*atom) for atom in atoms]
        terms = [term.sum() if linear.m == 1 else term for term in terms]
        if rest.A.nnz or rest.b.any() or not terms:
            terms.append(Affine(self._matrix(rest), rest.b))
        return sum(terms[1:], terms[0])

    def inequalities(
        self, rows: list[Constraint], labels: list[str], lower: Array
    ) -> tuple[list[Any], Array, Array | float]:
        """Return the curved rows as groups, or as a ball if they are one: every method takes that.

        Rows that the user wrote as `lower` limits stay so. The second result is their positions
        among all the rows, in their new order. The third is the derivative of each level, or of the
        radius, by the right-hand side 0 of its row, which converts multipliers.
        """
        every = Linear.stacked([one.linear for one in rows])
        numbers = np.flatnonzero((self._slots.curvatures(every) != 0) & (every.b > -np.inf))
        if not len(numbers):
            return [], numbers, 1.0
        if len(numbers) == 1 and (found := self._ball(every[numbers])) is not None:
            return [found[0]], numbers, found[1]
        sides = [side for side in (numbers[~lower[numbers]], numbers[lower[numbers]]) if len(side)]
        batches, groups = [side[own] for side in sides for own in self.batches(every[side])], []
        for batch in batches:
            own = every[batch]
            if lower[batch[0]]:
                group = self.term(-own + own.b) >= own.b
            else:
                group = self.term(own - own.b) <= -own.b
            groups.append(replace(group, _labels=tuple(labels[i] for i in batch)))
        numbers = np.concatenate(batches)
        return groups, numbers, 1 - 2.0 * lower[numbers]

    def _counts(self, linear: Linear) -> Array:
        """Return the number of terms of each family in each row."""
        counts = np.zeros((linear.m, len(self._families) + 1), int)
        np.add.at(counts, (linear.owners, self._family[linear.A.indices]), 1)
        counts[:, -1] = 0  # variables
        return counts

    def _arguments(self, number: int, slots: Array) -> tuple[Family, Linear]:
        family, arguments = self._families[number]
        return family, arguments[self._row[slots, None] * family.k + np.arange(family.k)]

    def _atom(self, number: int, slots: Array, weights: Array, constant: Any = 0) -> Any:
        """Return the term whose rows are these slots of one family, times their weights."""
        (family, z), m = self._arguments(number, slots), len(slots)
        if family.kind == "cobb_douglas":
            exponents, scale = np.tile(family.p, m), z.A.data.reshape(m, -1) ** np.array(family.p)
            powers = (Linear.of_slots(z.A.indices) * exponents).gathered(
                np.arange(z.m) // family.k, m
            )
            size, sign = np.abs(weights) * scale.prod(axis=1), np.sign(weights)
            term: Any = CobbDouglas(size, self._matrix(powers))
        elif family.kind in ("norm", "quadratic"):
            size = np.abs(weights) ** (1.0 if family.kind == "norm" else 0.5)
            z, sign = z * size.repeat(family.k), np.sign(weights)
            arrays: Any = self._matrix(z), z.b.reshape(m, -1)
            if family.kind == "quadratic":
                arrays = *arrays, constant
            term = KINDS[family.kind](*arrays)
        else:
            arrays = self._matrix(z), z.b, *family.p
            term, sign = KINDS[family.kind](*arrays), weights
        return term if (sign == 1).all() else term * sign

    def _matrix(self, linear: Linear) -> Any:
        return on_columns(linear, self.columns)

    def _ball(self, row: Linear) -> tuple[Ball, float] | None:
        """Return the ball ‖x − c‖ ≤ r and the derivative of r, if the row is one over all of x."""
        if row.A.nnz != 1 or row.A.data[0] < 0 or row.b[0] >= 0:
            return None
        family, z = self._arguments(self._family[row.A.indices[0]], row.A.indices)
        if family.monotonicity or z.m != self.n or (z.counts != 1).any():
            return None
        order, sizes = np.argsort(z.A.indices), np.abs(z.A.data)
        if not np.array_equal(z.A.indices[order], self.columns) or (sizes != sizes[0]).any():
            return None
        p = 1.0 if family.kind == "norm" else 0.5
        radius = (-row.b[0] / row.A.data[0]) ** p / sizes[0]
        return Ball((-z.b / z.A.data)[order], radius), p * radius / -row.b[0]
