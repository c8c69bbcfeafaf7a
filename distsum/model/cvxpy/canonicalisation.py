"""Canonicalisation: CVXPY's expressions become linear functions of variables and curved nodes."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.geo_mean import GeoMean
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.expressions.leaf import Leaf

from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.model.cvxpy import affine_atoms, quadratic_forms, ratio_atoms
from distsum.model.cvxpy.evaluation import Evaluation
from distsum.model.cvxpy.graph import along, is_even_power, nonnegative_arguments, post_order, text
from distsum.model.cvxpy.linear import Linear
from distsum.model.cvxpy.nodes import AtomNode, Family, Node, Slots, TermNode
from distsum.model.cvxpy.reductions import Reduction
from distsum.model.cvxpy.variables import Variables

# Atoms that their class, `get_data` and arguments describe in full, so that copies can be joined.
_COMPARABLE = (cp.abs, cp.norm1, cp.norm_inf, cp.Pnorm, cp.max, cp.min, cp.maximum, cp.minimum)
_COMPARABLE_SMOOTH = (cp.entr, cp.log_sum_exp, cp.logistic, cp.quad_over_lin)


class Domain(NamedTuple):
    """Rows that must be ≥ 0 for a node to be defined."""

    linear: Linear
    node: Node


def subexpressions_of(problem: Any) -> list[Any]:
    """Return all that a cvxpy.Problem holds, each after its arguments. Refuse any but atoms."""
    roots = [problem.objective.expr, *(e for one in problem.constraints for e in one.args)]

    def arguments(expression: Any) -> list[Any]:
        if not isinstance(expression, Atom | Leaf):
            raise InputError(
                f"{text(expression)} is not supported; write its constraints in the problem"
            )
        return expression.args

    found = list(post_order(roots, arguments))
    for expression in found:
        expression.is_constant()  # CVXPY caches this, so in this order it never recurses far
    return found


def variables_of(expressions: list[Any]) -> list[Any]:
    """Return the variables among `subexpressions_of`, in the order of `Problem.variables`."""
    return list({e.id: e for e in expressions if isinstance(e, cp.Variable)}.values())


class Canonicaliser:
    """Reads expressions, each subexpression once.

    Attributes:
        constants: The values of the constant subexpressions.
        domains: The domains of the nodes read so far, which the program has not yet taken.
        inexact: For each inexact reduction that was applied, the first expression that needed it.
    """

    def __init__(self, slots: Slots, variables: Variables) -> None:
        self.slots, self._variables = slots, variables
        self.constants = Evaluation()
        self.domains: list[Domain] = []
        self.inexact: dict[Reduction, Any] = {}
        # Both hold the expression itself too, so that no other object takes its id.
        self._known: dict[int, tuple[Linear, Any]] = {}
        self._signed: dict[int, Any] = {}

    def read(self, expression: Any) -> Linear:
        """Return the rows of an expression.

        The reduction is exact. The domain of every atom is recorded as the atom is read, so it is
        kept even if a weight of 0, an index or a cancellation then drops the atom's value.
        """
        if id(expression) not in self._known:
            for one in post_order([expression], _variable_arguments, self._known):
                self._known[id(one)] = self._read(one), one
        return self._known[id(expression)][0]

    def stand_in(self, linear: Linear, shape: tuple[int, ...]) -> Any:
        """Return a CVXPY variable, without a value, that is read as these rows."""
        variable = cp.Variable(shape)
        self._known[id(variable)] = linear, variable
        return variable

    def term(
        self, family: Family, argument: Linear, source: Any, monotonicities: Any = None
    ) -> Linear:
        """Add a term's node, and return its entries. `monotonicities` replace the family's own."""
        if monotonicities is None:
            monotonicities = family.monotonicity
        node = TermNode(
            size=argument.m // family.k,
            source=source,
            curvature=family.curvature,
            nonnegative=family.kind != "log",
            native=bool(self.slots.fact(argument, "is_variable").all()),
            family=family,
            argument=argument,
            monotonicities=np.broadcast_to(monotonicities, argument.m),
        )
        key = family, node.monotonicities.tobytes()
        return self._add(node, key, [argument] if family.has_domain else [])

    def _add(self, node: Node, key: Any, domains: list[Linear]) -> Linear:
        entries = self.slots.add(node, key)
        if self.slots.nodes[-1] is node:
            self.domains += [Domain(linear, node) for linear in domains]
        return entries

    def _read(self, e: Any) -> Linear:
        of_nothing = e.args and all(one.is_constant() or not one.size for one in e.args)
        if e.is_constant() or of_nothing or not e.size:
            value = self.constants.constant(e)
            return Linear.constant(value.toarray() if scipy.sparse.issparse(value) else value)
        if isinstance(e, cp.Variable):
            return self._variables.entries(e)
        keeps_matrix = isinstance(e, QuadForm) or affine_atoms.is_matrix_product(e)
        arguments = [
            Linear.constant([]) if keeps_matrix and one.is_constant() else self.read(one)
            for one in e.args
        ]
        if isinstance(e, AffAtom) and e.is_atom_affine():
            linear = affine_atoms.applied(e, arguments, self.constants)
            return self._joined_squares(linear, e) if isinstance(e, Sum) else linear
        if (found := ratio_atoms.read(self.slots, self.constants, e, arguments)) is not None:
            return found
        return self._as_term(e, arguments) or self._as_atom(e, arguments)

    def _sign(self, expression: Any) -> float:
        """Return the sign that CVXPY knows an expression has, or 0."""
        for one in post_order([expression], done=self._signed):
            one.is_nonneg(), one.is_nonpos()  # CVXPY caches these, so they never recurse far
            self._signed[id(one)] = one
        return 1.0 if expression.is_nonneg() else -1.0 if expression.is_nonpos() else 0.0

    def _even_term(self, kind: str, e: Any, z: Linear, table: Array) -> Linear:
        """Return a norm or a sum of squares, which rises with z ≥ 0 and falls with z ≤ 0."""
        sign = self._sign(e.args[0]) if self.slots.curvatures(z).any() else 0.0
        return self.term(Family(kind, table.shape[1]), z[table], e, sign)

    def _as_term(self, e: Any, arguments: list[Linear]) -> Linear | None:
        z, shape = arguments[0], e.args[0].shape
        if isinstance(e, cp.log):
            return self.term(Family("log"), z + float(isinstance(e, cp.log1p)), e)
        if isinstance(e, cp.exp):
            return self.term(Family("exp"), z, e)
        if isinstance(e, Power):
            return self._power(e, z, float(self.constants.constant(e.p)))
        if isinstance(e, cp.Pnorm) and e.p == 2:
            return self._even_term("norm", e, z, along(shape, e.axis))
        if isinstance(e, cp.quad_over_lin) and e.args[1].is_constant():
            if not arguments[1].b[0] > 0:
                raise InputError(f"{text(e)} divides by a number that is not positive")
            squares = self._even_term("quadratic", e, z, along(shape, e.axis))
            return squares * (1 / arguments[1].b[0])
        if isinstance(e, QuadForm) and not self.slots.curvatures(z).any():
            return self._quadratic_form(e, z)
        if isinstance(e, GeoMean):
            return self._geometric_mean(e, z)
        return None

    def _power(self, e: Any, z: Linear, p: float) -> Linear:
        if p in (0, 1):
            return z if p else Linear.constant(np.ones(z.m))
        if p == 0.5 and (found := self._residuals(z)) is not None:
            return self.term(Family("norm", found[0].m // z.m), found[0], e, found[1])
        if p == 2 and (found := self._norm_residuals(z)) is not None:
            return self.term(Family("quadratic", found[0].m // z.m), found[0], e, found[1])
        if is_even_power(p):
            squares = self._even_term("quadratic", e, z, np.arange(z.m)[:, None])
            return squares if p == 2 else self.term(Family("power", 1, (p / 2,)), squares, e)
        return self.term(Family("power", 1, (p,)), z, e)

    def _quadratic_form(self, e: Any, z: Linear) -> Linear | None:
        P = self.constants.constant(e.args[1]).astype(float)
        P = scipy.sparse.csr_array(P) if scipy.sparse.issparse(P) else P
        if (factor := quadratic_forms.exact_factor(P)) is not None:
            sign, R = factor
        elif e.is_atom_convex() or e.is_atom_concave():
            sign = 1.0 if e.is_atom_convex() else -1.0
            R, exact = quadratic_forms.definite_part(P, sign)
            if not exact:
                self.inexact.setdefault(Reduction.DEFINITE_PART, e)
        else:
            return None
        if not R.shape[0]:
            return Linear.constant(0)
        return self.term(Family("quadratic", R.shape[0]), z.mapped(R), e) * sign

    def _geometric_mean(self, e: Any, z: Linear) -> Linear:
        # Before 1.9.3, CVXPY has no axis here, and drops entries of weight 0 from the argument.
        table = along(e.args[0].shape, getattr(e, "axis", None))
        table = table[:, getattr(e, "_keep", slice(None))]
        weights = np.array([float(w) for w in e.w])
        table, weights = table[:, weights > 0], weights[weights > 0]
        if len(weights) == 1:
            self.domains.append(Domain(z[table], Node(size=0, source=e)))
            return z[table]
        return self.term(Family("cobb_douglas", len(weights), tuple(weights.tolist())), z[table], e)

    def _as_atom(self, e: Any, arguments: list[Linear]) -> Linear:
        signs = [self._sign(one) for one in e.args]
        if not e.is_atom_convex() and not e.is_atom_concave():
            raise InputError(f"{text(e)} is neither convex nor concave, nor a ratio")
        node = AtomNode(
            size=e.size,
            source=e,
            curvature=1.0 if e.is_atom_convex() else -1.0,
            nonnegative=e.is_nonneg(),
            arguments=arguments,
            monotonicities=[
                1.0 if e.is_incr(k) else -1.0 if e.is_decr(k) else 0.0 for k in range(len(signs))
            ],
            signs=signs,
        )
        key = None
        if isinstance(e, _COMPARABLE + _COMPARABLE_SMOOTH):
            key = type(e), repr(e.get_data()), *(one.shape for one in e.args), *signs
        return self._add(node, key, [arguments[k] for k in nonnegative_arguments(e)])

    def _joined_squares(self, linear: Linear, e: Any) -> Linear:
        """Return a sum of squares as one term, so that its root can be read as a norm."""
        if linear.counts.max(initial=0) < 2 or (found := self._residuals(linear)) is None:
            return linear
        return self.term(Family("quadratic", found[0].m // linear.m), found[0], e, found[1])

    def _norm_residuals(self, linear: Linear) -> tuple[Linear, Array] | None:
        """Return `_residuals` for the squares of rows that are each a multiple of one norm."""
        if (linear.counts != 1).any() or linear.b.any():
            return None
        return self._residuals(linear * linear.A.data, "norm")

    def _residuals(self, linear: Linear, kind: str = "quadratic") -> tuple[Linear, Array] | None:
        """Return k residuals for each row whose squares add up to it, and their monotonicities.

        The result is None unless every row is a sum of squares and a constant, all ≥ 0.
        """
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


def _variable_arguments(expression: Any) -> list[Any]:
    if expression.is_constant():
        return []
    return [one for one in expression.args if not one.is_constant()]
