"""The values of CVXPY's expressions, by the atoms' own `numeric`, each subexpression once."""

import warnings
from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.suppfunc import SuppFuncAtom

from distsum.core.errors import DistsumError, InputError
from distsum.core.types import Array
from distsum.model.cvxpy.graph import post_order, text, with_arguments

_STEP = 1e-7  # of a finite difference, relative to the magnitude of the argument
# Near 0/0 rounding explains any value of a ratio, which must not excuse any violation. So the
# magnitude of a ratio r is at most this times max(|r|, 1).
_LARGEST_RATIO_MAGNITUDE = 1e3


class Evaluation:
    """Values at one point, which `variables` gives by variable id. They are NaN if CVXPY fails.

    An evaluation without variables serves for constants, and keeps the parameters' values as they
    were when it first met them. Given as `constants`, it lends those to an evaluation at a point.

    Attributes:
        undefined: The first subexpression that is NaN, or infinite though its arguments are finite.
    """

    def __init__(
        self, variables: Mapping[int, Array] | None = None, constants: "Evaluation | None" = None
    ) -> None:
        self._variables, self._constants = variables or {}, constants
        self._values: dict[int, Any] = {}
        self._magnitudes: dict[int, Any] = {}
        self._expressions: list[Any] = []  # kept alive, so that no other object takes their ids
        self.undefined: Any = None

    def value(self, expression: Any) -> Any:
        """Return an array of the expression's shape. That of a constant may be a sparse matrix."""
        if id(expression) not in self._values:
            with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
                for one in post_order([expression], self._children, self._values):
                    self._values[id(one)] = self._evaluate(one)
                    self._expressions.append(one)
        return self._values[id(expression)]

    def array(self, expression: Any) -> Array:
        """Return the value as a dense array."""
        return _dense(self.value(expression))

    def constant(self, expression: Any) -> Any:
        """Return the value of a constant of the model, which must be real and not NaN."""
        value = self.value(expression)
        if np.iscomplexobj(value):
            raise InputError(
                f"{text(expression)} is complex; write its real and imaginary parts separately"
            )
        if np.isnan(_stored(value)).any():
            raise InputError(f"{text(expression)} holds NaN")
        return value

    def magnitude(self, expression: Any) -> Array:
        """Return, by entry, the size of the terms that make up the value.

        For a·x + b that is Σ|aⱼxⱼ| + |b|, and for f(z) it is |f| + |∂f/∂z|·magnitude(z). A relative
        error δ in every variable and constant changes the value by about δ times this.
        """
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            for one in post_order([expression], done=self._magnitudes):
                self._magnitudes[id(one)] = self._magnitude(one)
        return np.nan_to_num(_dense(self._magnitudes[id(expression)]), posinf=0.0)

    def _is_lent(self, expression: Any) -> bool:
        return self._constants is not None and expression.is_constant()

    def _children(self, expression: Any) -> list[Any]:
        return (
            [] if self._is_lent(expression) or _ignores_arguments(expression) else expression.args
        )

    def _evaluate(self, e: Any) -> Any:
        if self._constants is not None and e.is_constant():
            return self._constants.value(e)
        if _ignores_arguments(e):
            return np.ones(e.shape)
        if isinstance(e, cp.Variable):
            return self._variables[e.id]
        if not e.args:
            if e.value is None:
                raise InputError(f"the parameter {text(e)} has no value")
            return e.value if scipy.sparse.issparse(e.value) else np.asarray(e.value)
        arguments = [self._values[id(one)] for one in e.args]
        value = self._apply(e, arguments)
        if self.undefined is None and not np.isfinite(_stored(value)).all():
            from_finite = all(np.isfinite(_stored(one)).all() for one in arguments)
            if from_finite or np.isnan(_stored(value)).any():
                self.undefined = e
        return value

    def _apply(self, atom: Any, arguments: list[Any]) -> Any:
        try:
            if isinstance(atom, cp.perspective):
                value = self._perspective(atom, *arguments)
            elif isinstance(atom, SuppFuncAtom):  # which has no `numeric`
                value = with_arguments(atom, [cp.Constant(arguments[0])]).value
            else:
                value = atom.numeric(list(arguments))
            if scipy.sparse.issparse(value):
                return value
            return np.asarray(value).reshape(atom.shape, order="F") + 0.0
        except (DistsumError, MemoryError):
            raise
        except Exception:  # an atom may raise anything outside its domain
            return np.full(atom.shape, np.nan)

    def _perspective(self, atom: Any, s: Array, *values: Array) -> Any:
        """Return s·f(x/s). CVXPY's `numeric` does the same, but writes to the user's variables."""
        f, scale = atom.f, s.item()
        if np.isclose(scale, 0.0):
            f, scale = atom.f_recession, 1.0
        if f is None or scale < 0:
            return np.full(atom.shape, np.nan)
        point = {one.id: value / scale for one, value in zip(atom.args[1:], values, strict=True)}
        return scale * Evaluation(point, self._constants).array(f)

    def _magnitude(self, e: Any) -> Any:
        value = self.value(e)
        if not e.args or _ignores_arguments(e):
            return abs(value)
        magnitudes = [self._magnitudes[id(one)] for one in e.args]
        if isinstance(e, AffAtom) and e.is_atom_affine():
            if isinstance(e, DivExpression):
                magnitudes[1] = abs(self.value(e.args[1]))
            return abs(self._apply(e, magnitudes))
        total = np.abs(value := _dense(value))
        for k, argument in enumerate(e.args):
            if not argument.is_constant():
                moved = [self.value(one) for one in e.args]
                moved[k] = _dense(moved[k]) + _STEP * _dense(magnitudes[k])
                change = np.abs(_dense(self._apply(e, moved)) - value)
                total = total + np.nan_to_num(change, posinf=0.0) / _STEP
        if isinstance(e, DivExpression | MulExpression):
            return np.minimum(total, _LARGEST_RATIO_MAGNITUDE * np.maximum(np.abs(value), 1.0))
        return total


def _ignores_arguments(e: Any) -> bool:
    """Return whether the expression is empty or x⁰, which are constant whatever x is."""
    return e.size == 0 or (isinstance(e, Power) and e.p.value == 0)


def _dense(value: Any) -> Array:
    return value.toarray() if scipy.sparse.issparse(value) else value


def _stored(value: Any) -> Array:
    return value.tocoo(copy=False).data if scipy.sparse.issparse(value) else value
