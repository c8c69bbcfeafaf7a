"""The canonicalisation of CVXPY's affine atoms, each as a linear map of its arguments' rows."""

import math
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.unary_operators import NegExpression

from distsum.core.errors import InputError
from distsum.model.cvxpy.evaluation import Evaluation
from distsum.model.cvxpy.graph import along, text, with_arguments
from distsum.model.cvxpy.linear import Linear

# These only move entries about, so they can be applied to the entries' numbers.
_MOVES = {"index", "special_index", "Promote", "broadcast_to", "reshape", "transpose"}
_MOVES |= {"Hstack", "Vstack", "Concatenate", "nonneg_wrap", "nonpos_wrap", "real", "conj"}


def applied(atom: Any, arguments: list[Linear], constants: Evaluation) -> Linear:
    """Return the rows of an affine atom, given those of its arguments.

    The common atoms are worked out here, which is many times quicker than asking CVXPY.
    """
    if type(atom).__name__ in _MOVES:
        return _moved(atom, arguments)
    if isinstance(atom, NegExpression):
        return -arguments[0]
    if isinstance(atom, Sum):
        targets, table = np.empty(arguments[0].m, int), along(atom.args[0].shape, atom.axis)
        targets[table] = np.arange(atom.size)[:, None]
        return arguments[0].gathered(targets, atom.size)
    if isinstance(atom, AddExpression | DivExpression | cp.multiply):
        return _elementwise(atom, broadcast(atom, arguments))
    if is_matrix_product(atom):
        return _product(atom, arguments, constants)
    return _by_gradient(atom, arguments, constants)


def broadcast(atom: Any, arguments: list[Linear]) -> list[Linear]:
    """Return the arguments of an elementwise atom, each with one row for each of its entries."""
    return [
        own if own.m == atom.size else own[np.broadcast_to(_numbers(one), atom.shape).ravel("F")]
        for one, own in zip(atom.args, arguments, strict=True)
    ]


def is_matrix_product(atom: Any) -> bool:
    """Return whether `applied` reads the constant factor itself, so that it can stay sparse."""
    return type(atom) is MulExpression and all(0 < one.ndim <= 2 for one in atom.args)


def _numbers(expression: Any, first: int = 0) -> Any:
    return first + np.arange(expression.size).reshape(expression.shape, order="F")


def _moved(atom: Any, arguments: list[Linear]) -> Linear:
    firsts = np.cumsum([0, *(one.m for one in arguments)])
    moved = atom.numeric([_numbers(one, at) for one, at in zip(atom.args, firsts, strict=False)])
    return Linear.stacked(arguments)[np.asarray(moved).ravel("F").astype(int)]


def _elementwise(atom: Any, arguments: list[Linear]) -> Linear:
    if isinstance(atom, AddExpression):
        if len(arguments) == 2:
            return arguments[0] + arguments[1]
        targets = np.tile(np.arange(atom.size), len(arguments))
        return Linear.stacked(arguments).gathered(targets, atom.size)
    left, right = arguments
    if isinstance(atom, DivExpression):
        if not right.b.all():
            raise InputError(f"{text(atom)} divides by 0")
        return left * (1 / right.b)
    return right * left.b if atom.args[0].is_constant() else left * right.b


def _product(atom: Any, arguments: list[Linear], constants: Evaluation) -> Linear:
    """Return vec(CX) = (I ⊗ C)·vec X, or vec(XC) = (Cᵀ ⊗ I)·vec X."""
    (first, second), (left, right) = atom.args, arguments
    if first.is_constant():
        factor, copies = _matrix(constants.constant(first)), math.prod(second.shape[1:])
        return right.mapped(_kron(scipy.sparse.eye_array(copies), factor) if copies > 1 else factor)
    factor, copies = _matrix(constants.constant(second)), math.prod(first.shape[:-1])
    factor = factor.T if second.ndim == 2 else factor
    return left.mapped(_kron(factor, scipy.sparse.eye_array(copies)) if copies > 1 else factor)


def _matrix(value: Any) -> scipy.sparse.csr_array:
    return scipy.sparse.csr_array(value.reshape(1, -1) if value.ndim == 1 else value, dtype=float)


def _kron(left: Any, right: Any) -> Any:
    return scipy.sparse.kron(left, right, format="csr")


def _by_gradient(atom: Any, arguments: list[Linear], constants: Evaluation) -> Linear:
    """Return the atom's tangent at 0, which for an affine atom is the atom itself."""
    stand_ins = [
        cp.Constant(constants.constant(one))
        if one.is_constant()
        else cp.Variable(one.shape, value=np.zeros(one.shape))
        for one in atom.args
    ]
    alone = with_arguments(atom, stand_ins)
    at_zero, jacobians = alone.value, alone.grad
    total = Linear.constant(at_zero.toarray() if scipy.sparse.issparse(at_zero) else at_zero)
    for one, own in zip(stand_ins, arguments, strict=True):
        if not one.is_constant():
            jacobian = jacobians[one]
            if not scipy.sparse.issparse(jacobian):
                jacobian = np.reshape(jacobian, (one.size, -1))
            total += own.mapped(scipy.sparse.csr_array(jacobian.T))
    return total
