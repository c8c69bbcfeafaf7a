"""The absolute value |z|, as an outer function. That of an affine term is a `Norm` instead.

Presolve gives the ratio inside it a non-negative sign, so on the feasible set it changes nothing.
"""

import numpy as np

from distsum.compiled.kernels import Kernel
from distsum.core.types import Array
from distsum.model.functions.base import Derivatives, FunctionData, Graph, Leading, ScalarFunction
from distsum.model.functions.power import power_of_magnitude


@Kernel
def _absolute(function: FunctionData, z: float) -> float:
    function.first, function.second = 1.0 if z >= 0.0 else -1.0, 0.0
    return abs(z)


class Absolute(ScalarFunction):
    """φ(z) = |z|."""

    name, kernel = "abs", _absolute
    even = kinked = steep_at_zero = nonnegative = True
    curvature = 0.0  # for z ≥ 0, where presolve keeps the ratio

    def value(self, z: Array) -> Array:
        return np.abs(z)

    def derivatives(self, z: Array) -> Derivatives:
        return self.value(z), np.where(z < 0, -1.0, 1.0), np.zeros_like(z)

    def inverse(self, values: Array) -> Array:
        return values

    def leading(self, z: Leading) -> Leading:
        return Leading(self.value(z.coefficient), z.power)

    def add_to(self, graph: Graph, k: int) -> int:
        return graph.univariate(power_of_magnitude(1.0), k, graph.typical[k])
