"""The expression graph: a list of variables, each a simple function of earlier ones, and a box.

Nothing in the kernels relies on the model's rules for the curvature of terms and ratios. Every
bound holds for the operations as they are defined here and by each `Operation`.
"""

import math

from distsum.compiled.kernels import helper
from distsum.compiled.structs import Doubles, Integers, Struct
from distsum.core.tolerances import CANCELLATION

# The operations, with z the inputs of a variable and w their weights.
LEAF = 0  # an independent variable
LINEAR = 1  # Σ wᵢzᵢ
RATIO = 2  # z₀/z₁, for z₁ > 0
NORM = 3  # ‖z‖₂
MEAN = 4  # the geometric mean ∏ zᵢ^wᵢ, for z ≥ 0 and Σ wᵢ = 1
UNIVARIATE = 5  # φ(z), for an `Operation` φ

# The relative error of a geometric mean. Its weights add up to 1 only to rounding, and that error
# is multiplied by the logarithms of the inputs.
MEAN_ERROR = CANCELLATION


class OperationData(Struct):
    """An `Operation`, with the addresses of its kernels."""

    value: int
    derivative: int
    preimage: int
    tangent: int  # 0 if it has none
    p: float
    even: int


operation_at = OperationData.caster()


class ExpressionGraph(Struct):
    """The graph in topological order, with the box of the node that is being processed."""

    count: int  # of variables
    objective: int  # the variable to minimise
    kind: Integers  # each variable's operation
    start: Integers  # variable k has inputs[start[k] : start[k + 1]], which ascend if it is LINEAR
    inputs: Integers
    weights: Doubles  # in step with `inputs`
    operation: Integers  # the address of each UNIVARIATE variable's OperationData
    convex: Integers  # 1 for a norm or a convex φ, and 0 for a geometric mean or a concave φ
    typical: Doubles  # each variable's typical magnitude
    horizon: Doubles  # a box in which |variable| exceeds this everywhere is discarded
    rounding: float  # bounds the relative error of any sum over the variables and cuts
    # The coefficients of an equation Σ equation[j]·leaf[j] = 0 that every feasible point satisfies.
    equation: Doubles
    equation_size: int  # the number of leaves, or 0 if there is no equation
    # The node's box. These arrays continue past `count`, with one entry for each cut of the LP.
    low: Doubles
    high: Doubles
    unit: Doubles  # each variable's scale within the box, to which LP tolerances are relative
    estimator: Doubles  # the result of `estimators.estimate`; also scratch space


@helper
def clip(value: float, low: float, high: float) -> float:
    """Return the point of [low, high] that is nearest to the value, or `low` if that is NaN."""
    value = value if value > low else low
    return value if value < high else high


@helper
def finite(value: float) -> bool:
    return abs(value) < math.inf
