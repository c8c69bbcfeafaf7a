"""A scalar function that distsum does not have, and its term: all that a new function takes."""

import math

import numpy as np
from scipy.special import expit

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.structs import Doubles
from distsum.model.functions.base import FunctionData, Leading, Operation, ScalarFunction
from distsum.model.functions.exp import Exponential
from distsum.model.terms.univariate import Univariate


@helper
def _softplus(z: float) -> float:
    return max(z, 0.0) + math.log1p(math.exp(-abs(z)))


@helper
def _logistic(z: float) -> float:
    return 1.0 / (1.0 + math.exp(-z))


@helper
def _inverse(value: float) -> float:
    return value + math.log(-math.expm1(-value)) if value > 0.0 else -math.inf


@Kernel
def _with_derivatives(function: FunctionData, z: float) -> float:
    function.first = _logistic(z)
    function.second = function.first * _logistic(-z)
    return _softplus(z)


@Kernel
def _value(p: float, z: float) -> float:
    return _softplus(z)


@Kernel
def _derivative(p: float, z: float) -> float:
    return _logistic(z)


@Kernel
def _preimage(p: float, low: float, high: float, bounds: Doubles) -> float:
    # The inverse cancels near 0, where the caller's relative margin does not cover its error.
    bounds[0], bounds[1] = _inverse(low) - 1e-15, _inverse(high) + 1e-15
    return 0.0


class SoftplusFunction(ScalarFunction):
    """φ(z) = ln(1 + exp z)."""

    name, kernel = "softplus", _with_derivatives
    curvature, nonnegative, holder_order = 1.0, True, 1.0

    def value(self, z):
        return np.logaddexp(0.0, z)

    def derivatives(self, z):
        return self.value(z), expit(z), expit(z) * expit(-z)

    def inverse(self, values):
        values = np.maximum(values, 0.0)
        return values + np.log(-np.expm1(-values))

    def leading(self, z):
        """φ behaves like z toward +∞, like exp z toward −∞, and is continuous in between."""
        limit = Leading(self.value(z.coefficient * (z.power == 0)), 0 * z.power)
        diverging = np.where(z.coefficient > 0, z, Exponential().leading(z))
        return Leading(*np.where((z.power > 0) & (z.coefficient != 0), diverging, limit))

    def add_to(self, graph, k):
        return graph.univariate(Operation(self.name, True, _value, _derivative, _preimage), k)


class Softplus(Univariate):
    """Row i is ln(1 + exp(Aᵢ·x + bᵢ))."""

    _kind, _function = "softplus", SoftplusFunction()
