"""The canonical forms (graph implementations) of the atoms that are not terms.

Each adds auxiliary variables and constraints, and returns rows whose least value under those is the
atom's, or whose greatest is if the atom is concave (Grant and Boyd, 2008). All are exact, and keep
the atom's domain; an exponential cone in one may then be approximated (see `cones`).
"""

import warnings
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.suppfunc import SuppFuncAtom
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone

from distsum.core.errors import InputError
from distsum.model.cvxpy.graph import along, post_order, text, with_arguments
from distsum.model.cvxpy.linear import Linear
from distsum.model.cvxpy.nodes import Family

if TYPE_CHECKING:
    from distsum.model.cvxpy.program import Program


def add(program: "Program", atom: Any, arguments: list[Linear]) -> Linear:
    """Add the canonical form of an atom of these affine arguments, and return its rows."""
    if isinstance(atom, cp.logistic):
        pairs = np.arange(2 * atom.size).reshape(2, -1).T
        with_zero = Linear.stacked([Linear.constant(np.zeros(atom.size)), arguments[0]])
        return _log_sum_exp(program, atom, with_zero[pairs], atom.size)
    if isinstance(atom, cp.log_sum_exp):
        table = along(atom.args[0].shape, atom.axis)
        return _log_sum_exp(program, atom, arguments[0][table], atom.size)
    if isinstance(atom, cp.huber):
        return _huber(program, atom, arguments[0])
    if isinstance(atom, cp.perspective):
        return _perspective(program, atom, arguments[0])
    return _by_cvxpy(program, atom, arguments)


def hides_its_domain(atom: Any) -> bool:
    """Return whether only the canonical form tells where an atom is finite."""
    return isinstance(atom, cp.perspective | SuppFuncAtom)


def _log_sum_exp(program: "Program", atom: Any, z: Linear, m: int) -> Linear:
    """Return t with Σⱼ exp(zⱼ − t) ≤ 1, for each of m runs of rows of z.

    The linear rows zⱼ − t ≤ 1 follow from that, and never bind. They keep the solver's start where
    no exponential overflows, however large z is.
    """
    t, runs = program.variables.fresh(m), np.arange(m).repeat(z.m // m)
    exponents = z - t[runs]
    shares = program.variables.fresh(z.m)
    program.at_most_zero(program.canonicaliser.term(Family("exp"), exponents, atom) - shares)
    program.at_most_zero(shares.gathered(runs, m) - 1.0)
    program.at_most_zero(exponents - 1.0)
    return t


def _huber(program: "Program", atom: Any, z: Linear) -> Linear:
    """Return u² + 2M·v with v ≥ |z − u|, which is least where u is z clipped to [−M, M].

    CVXPY's form has the square as a rotated cone of free variables, for which the solver often
    finds no certificate of infeasibility.
    """
    M = program.canonicaliser.constants.constant(atom.M).item()
    u, v = program.variables.fresh(z.m), program.variables.fresh(z.m)
    square = program.affine(program.canonicaliser.term(Family("quadratic"), u, atom), 1.0, str)
    # The bound on the square is redundant, but without it huber(z) ≤ 0, which has no interior,
    # often stalls. One on v would make a regression five times slower.
    program.at_most_zero(Linear.stacked([z - u - v, u - z - v, -square]))
    return square + v * (2 * M)


def _perspective(program: "Program", atom: Any, s: Linear) -> Linear:
    """Return s·f(x/s): the conic form of f, with every constant in it multiplied by s."""
    copies: dict[int, Any] = {}
    for one in post_order([atom.f], lambda e: [] if e.is_constant() else e.args):
        if one.is_constant() or not one.args:
            rows = None if one.is_constant() else program.canonicaliser.read(one)
            copies[id(one)] = _stand_in(program, one, rows)
        else:
            copies[id(one)] = with_arguments(one, [copies[id(argument)] for argument in one.args])
    with warnings.catch_warnings(action="ignore"):
        value, constraints = Dcp2Cone().canonicalize_tree(copies[id(atom.f)], False)
    for constraint in constraints:
        program.add(constraint, scale=s)
    return program.canonicaliser.read(value).homogenised(s)


def _by_cvxpy(program: "Program", atom: Any, arguments: list[Linear]) -> Linear:
    stand_ins = [_stand_in(program, *pair) for pair in zip(atom.args, arguments, strict=True)]
    alone = with_arguments(atom, stand_ins)
    if isinstance(atom, QuadForm):  # which is a term, now that its argument is affine
        return program.canonicaliser.read(alone)
    reduction = Dcp2Cone()
    if type(atom) not in reduction.cone_canon_methods:
        raise InputError(f"{text(atom)} is not supported")
    value, constraints = reduction.canonicalize_expr(alone, stand_ins, False)
    for constraint in constraints:
        program.add(constraint)
    return program.canonicaliser.read(value)


def _stand_in(program: "Program", argument: Any, rows: Linear | None) -> Any:
    """Return a leaf in place of an argument.

    CVXPY's canonicalisers then neither walk the argument again nor see values from an earlier
    solve, from which they would compute a start, and on which that of `sum_largest` fails.
    """
    if rows is None or argument.is_constant():
        return cp.Constant(program.canonicaliser.constants.constant(argument))
    return program.canonicaliser.stand_in(rows, argument.shape)
