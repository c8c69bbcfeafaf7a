"""From CVXPY's expression trees to linear functions of variables and curved nodes."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.quad_form import QuadForm, decomp_quad

from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.model.cvxpy import affine_atoms, ratio_atoms
from distsum.model.cvxpy.linear import Linear, Slots, text
from distsum.model.cvxpy.nodes import AtomNode, Family, TermNode, along
from distsum.model.cvxpy.variables import Variables


class Canonicaliser:
    """`domains` collects what is ≥ 0 by CVXPY's definitions, but not by the terms' own."""

    def __init__(self, slots: Slots, variables: Variables) -> None:
        self.slots, self._variables = slots, variables
        self.domains: list[tuple[Linear, Any]] = []
        self._known: dict[int, tuple[Linear, Any]] = {}  # the expression keeps its id taken

    def read(self, expression: Any) -> Linear:
        if id(expression) not in self._known:
            self._known[id(expression)] = self._read(expression), expression
        return self._known[id(expression)][0]

    def stand_in(self, linear: Linear, shape: tuple[int, ...]) -> Any:
        """A CVXPY expression that is read as these rows."""
        variable = cp.Variable(shape)
        self._known[id(variable)] = linear, variable
        return variable

    def term(
        self, family: Family, argument: Linear, source: Any, monotonicities: Any = None
    ) -> Linear:
        node = TermNode(
            size=argument.m // family.k,
            source=source,
            curvature=family.curvature,
            nonnegative=family.kind != "log",
            native=bool(self.slots.fact(argument, "is_variable").all()),
            family=family,
            argument=argument,
            monotonicities=np.broadcast_to(
                family.monotonicity if monotonicities is None else monotonicities, argument.m
            ),
        )
        return self.slots.add(node)

    def _read(self, e: Any) -> Linear:
        if isinstance(e, cp.Variable):
            return self._variables.entries(e)
        if e.is_complex():
            raise InputError(f"{text(e)} is complex; write its real and imaginary parts separately")
        if e.is_constant():
            return affine_atoms.constant_of(e)
        if not isinstance(e, Atom):
            raise InputError(f"{text(e)} is not supported; write its constraints in the problem")
        unread = [
            isinstance(e, QuadForm) or affine_atoms.is_matrix_factor(e, one) for one in e.args
        ]
        arguments = [
            Linear.constant([]) if skip and one.is_constant() else self.read(one)
            for one, skip in zip(e.args, unread, strict=True)
        ]
        if isinstance(e, AffAtom) and e.is_atom_affine():
            linear = affine_atoms.applied(e, arguments)
            return self._joined_squares(linear, e) if isinstance(e, Sum) else linear
        if (found := ratio_atoms.read(self, e, arguments)) is not None:
            return found
        return self._as_term(e, arguments) or self._as_reducible(e, arguments)

    def _as_term(self, e: Any, arguments: list[Linear]) -> Linear | None:
        z, inner = arguments[0], e.args[0]
        if isinstance(e, cp.log):
            return self.term(Family("log"), z + float(isinstance(e, cp.log1p)), e)
        if isinstance(e, cp.exp):
            return self.term(Family("exp"), z, e)
        if isinstance(e, ratio_atoms.Power):
            return self._power(e, z, float(affine_atoms.value_of(e.p)))
        if isinstance(e, cp.Pnorm) and e.p == 2:
            table = along(inner.shape, e.axis)
            return self.term(Family("norm", table.shape[1]), z[table], e, _sign(inner))
        if isinstance(e, cp.quad_over_lin) and e.args[1].is_constant() and arguments[1].b[0] > 0:
            table = along(inner.shape, e.axis)
            squares = self.term(Family("quadratic", table.shape[1]), z[table], e, _sign(inner))
            return squares * (1 / arguments[1].b[0])
        if isinstance(e, QuadForm) and e.is_dcp():
            size, above, below = decomp_quad(affine_atoms.value_of(e.args[1]))
            root = above if above.size else below
            if not root.size:
                return Linear.constant(0)
            squares = self.term(Family("quadratic", root.shape[1]), z.mapped(root.T), e)
            return squares * (size if above.size else -size)
        if isinstance(e, GeoMean) and len(e.w) == (table := along(inner.shape, e.axis)).shape[1]:
            return self.term(Family("cobb_douglas", len(e.w), tuple(map(float, e.w))), z[table], e)
        return None

    def _power(self, e: Any, z: Linear, p: float) -> Linear:
        if p in (0, 1):
            return z if p else Linear.constant(np.ones(z.m))
        if p == 0.5 and (found := self._residuals(z)) is not None:
            return self.term(Family("norm", found[0].m // z.m), found[0], e, found[1])
        if p == 2 and (norms := self._norms(z)) is not None:
            return self.term(Family("quadratic", norms[0].m // z.m), norms[0], e, norms[1])
        if p > 1 and math.log2(p).is_integer():  # the only powers that CVXPY takes as even
            squares = self.term(Family("quadratic"), z, e, _sign(e.args[0]))
            return squares if p == 2 else self.term(Family("power", 1, (p / 2,)), squares, e)
        if p > 1 and p.is_integer() and not e.args[0].is_nonneg():
            self.domains.append((z, e))
        return self.term(Family("power", 1, (p,)), z, e)

    def _as_reducible(self, e: Any, arguments: list[Linear]) -> Linear:
        if not e.is_atom_convex() and not e.is_atom_concave():
            raise InputError(f"{text(e)} is neither convex nor concave, nor a ratio")
        curvature, size = 1.0 if e.is_atom_convex() else -1.0, e.size
        return self.slots.add(
            AtomNode(
                size=size,
                source=e,
                curvature=curvature,
                nonnegative=e.is_nonneg(),
                arguments=arguments,
            )
        )

    def _joined_squares(self, linear: Linear, e: Any) -> Linear:
        """A sum of squares is one term, whose root is then a norm."""
        if linear.counts.max(initial=0) < 2 or (found := self._residuals(linear)) is None:
            return linear
        return self.term(Family("quadratic", found[0].m // linear.m), found[0], e, found[1])

    def _norms(self, linear: Linear) -> tuple[Linear, Array] | None:
        """`_residuals`, for rows that are each a multiple of one norm."""
        if (linear.counts != 1).any() or linear.b.any():
            return None
        return self._residuals(linear * linear.A.data, "norm")

    def _residuals(self, linear: Linear, kind: str = "quadratic") -> tuple[Linear, Array] | None:
        """Equally many arguments for each row, whose squares add up to it; and monotonicities."""
        if not linear.A.nnz or (linear.A.data < 0).any() or (linear.b < 0).any():
            return None
        constant = np.flatnonzero(linear.b)
        parts, targets = [Linear.constant(np.sqrt(linear.b[constant]))], [constant]
        monotonicities, owners = [np.zeros(len(constant))], linear.owners
        for node, places in self.slots.split(linear.A.indices):
            if not isinstance(node, TermNode) or node.family.kind != kind:
                return None
            k = node.family.k
            rows = ((linear.A.indices[places] - node.first)[:, None] * k + np.arange(k)).ravel()
            parts.append(node.argument[rows] * np.sqrt(linear.A.data[places]).repeat(k))
            targets.append(owners[places].repeat(k))
            monotonicities.append(node.monotonicities[rows])
        target = np.concatenate(targets)
        order, counts = np.argsort(target, kind="stable"), np.bincount(target, minlength=linear.m)
        table = np.full((linear.m, counts.max()), len(target))  # short rows are filled up with 0
        table[np.arange(counts.max()) < counts[:, None]] = order
        padded = Linear.stacked([*parts, Linear.constant(0)])
        return padded[table], np.concatenate([*monotonicities, [0.0]])[table].ravel()


def _sign(expression: Any) -> float:
    """An even function rises with an argument that is ≥ 0, and falls with one that is ≤ 0."""
    return 1.0 if expression.is_nonneg() else -1.0 if expression.is_nonpos() else 0.0
