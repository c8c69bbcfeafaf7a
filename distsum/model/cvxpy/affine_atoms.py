"""CVXPY's affine atoms, applied to linear functions of the slots."""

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
from distsum.inputs.arrays import dense
from distsum.model.cvxpy.linear import Linear, text
from distsum.model.cvxpy.nodes import along

# These only move entries about, so they can be applied to the entries' numbers.
_MOVES = {"index", "special_index", "Promote", "broadcast_to", "reshape", "transpose"}
_MOVES |= {"Hstack", "Vstack", "Concatenate"}


def applied(atom: Any, arguments: list[Linear]) -> Linear:
    """The common atoms are worked out here, which is many times quicker than asking CVXPY."""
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
    if type(atom) is MulExpression and all(0 < one.ndim <= 2 for one in atom.args):
        return _product(atom, *arguments)
    return _by_gradient(atom, arguments)


def broadcast(atom: Any, arguments: list[Linear]) -> list[Linear]:
    return [
        own if own.m == atom.size else own[np.broadcast_to(_numbers(one), atom.shape).ravel("F")]
        for one, own in zip(atom.args, arguments, strict=True)
    ]


def value_of(constant: Any) -> Any:
    """A constant expression's numbers, which may be a sparse matrix."""
    for parameter in constant.parameters():
        if parameter.value is None:
            raise InputError(f"the parameter {text(parameter)} has no value")
    value = constant.value
    if np.isnan(value.data if scipy.sparse.issparse(value) else value).any():
        raise InputError(f"{text(constant)} holds NaN")
    return value


def constant_of(expression: Any) -> Linear:
    value = value_of(expression)
    return Linear.constant(dense(value) if scipy.sparse.issparse(value) else value)


def is_matrix_factor(atom: Any, argument: Any) -> bool:
    """Whether `applied` reads this argument itself, so that a sparse matrix stays sparse."""
    plain = type(atom) is MulExpression and all(0 < one.ndim <= 2 for one in atom.args)
    return plain and argument.is_constant()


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


def _product(atom: Any, left: Linear, right: Linear) -> Linear:
    """vec(CX) = (I ⊗ C)·vec X, and vec(XC) = (Cᵀ ⊗ I)·vec X."""
    first, second = atom.args
    if first.is_constant():
        factor, copies = _matrix(first), math.prod(second.shape[1:])
        return right.mapped(_kron(scipy.sparse.eye_array(copies), factor) if copies > 1 else factor)
    factor, copies = _matrix(second), math.prod(first.shape[:-1])
    factor = factor.T if second.ndim == 2 else factor
    return left.mapped(_kron(factor, scipy.sparse.eye_array(copies)) if copies > 1 else factor)


def _matrix(constant: Any) -> scipy.sparse.csr_array:
    value = value_of(constant)
    return scipy.sparse.csr_array(value.reshape(1, -1) if value.ndim == 1 else value, dtype=float)


def _kron(left: Any, right: Any) -> Any:
    return scipy.sparse.kron(left, right, format="csr")


def _by_gradient(atom: Any, arguments: list[Linear]) -> Linear:
    """An affine atom is its own tangent at 0."""
    stand_ins = [
        one if one.is_constant() else cp.Variable(one.shape, value=np.zeros(one.shape))
        for one in atom.args
    ]
    alone = atom.copy(stand_ins)
    total, slopes = constant_of(alone), alone.grad
    for one, own in zip(stand_ins, arguments, strict=True):
        if not one.is_constant():
            slope = slopes[one]
            slope = slope if scipy.sparse.issparse(slope) else np.reshape(slope, (one.size, -1))
            total += own.mapped(scipy.sparse.csr_array(slope.T))
    return total
