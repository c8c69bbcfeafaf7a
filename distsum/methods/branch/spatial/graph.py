"""A problem as a list of variables, each a simple function of earlier ones, and a box around them.

Nothing here relies on the curvature rules of the model: every bound holds for the operations as
they are defined below.
"""

import math

from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import dot
from distsum.compiled.structs import Doubles, Integers, Struct, shifted

# With z the inputs, w their weights and p the variable's power:
FREE = 0  # no function
LINEAR = 1  # Σ wz
RATIO = 2  # z₀/z₁, for z₁ > 0
NORM = 3  # ‖z‖
MEAN = 4  # ∏ z^w, for z ≥ 0 and weights that add up to 1
LOG = 5  # ln z. This and the following are the curves: functions of one input
EXP = 6
POWER = 7  # |z|^p; unless p ≥ 1, only for z ≥ 0
RAMP = 8  # max(z, 0)^p, for p > 1

EPSILON = 2.0**-52
CURVE_ERROR = 2048 * EPSILON  # of pow and exp, which magnify their argument's by up to 700
MEAN_ERROR = 1e-11  # of a mean, whose weights add up to 1 only to rounding
FAR = 1e6  # times a variable's typical size: a bound beyond it magnifies rounding too much

# Times a variable's typical size. That x/(1 + x²) ≥ 0.1 has no large solution shows in intervals as
# a lower bound that squares itself for ever. With such denominators, no point beyond this counts.
HORIZON = 1e200


class Graph(Struct):
    count: int
    objective: int  # the variable to minimise
    kind: Integers
    start: Integers  # of each variable's inputs, which rise in a linear one
    inputs: Integers
    weights: Doubles
    power: Doubles
    typical: Doubles
    horizon: Doubles  # a box in which a variable is beyond this holds no point that counts
    rounding: float  # bounds the relative error of any sum over the variables and cuts
    # An equation Σ level · leaves = 0 that holds at every point, for narrower intervals.
    level: Doubles
    level_size: int  # the number of leaves, or 0 for no equation
    # The node's box. These go on past `count`, for the cuts of the LP.
    low: Doubles
    high: Doubles
    unit: Doubles  # what counts as a large change within the box
    plane: Doubles  # see planes.py


@helper
def clip(value: float, low: float, high: float) -> float:
    """NaN becomes `low`."""
    value = value if value > low else low
    return value if value < high else high


@helper
def finite(value: float) -> bool:
    return abs(value) < math.inf


@helper
def curve(kind: int, p: float, z: float) -> float:
    if kind == LOG:
        return math.log(z)
    if kind == EXP:
        return math.exp(z)
    z = 0.0 if kind == RAMP and z < 0.0 else abs(z)
    return z * z if p == 2.0 else z**p


@helper
def curve_slope(kind: int, p: float, z: float) -> float:
    if kind == LOG:
        return 1.0 / z
    if kind == EXP:
        return math.exp(z)
    if kind == RAMP and z < 0.0:
        return 0.0
    slope = p * (abs(z) if p == 2.0 else abs(z) ** (p - 1.0))
    return slope if z >= 0.0 else -slope


@helper
def curve_inverse(kind: int, p: float, value: float) -> float:
    """For a power, the root that is ≥ 0."""
    if kind == LOG:
        return math.exp(value)
    value = value if value > 0.0 else 0.0
    return math.log(value) if kind == EXP else value ** (1.0 / p)


@helper
def is_convex(kind: int, p: float) -> bool:
    """Of a curve, norm or mean. Those that are not are concave."""
    return kind != LOG and kind != MEAN and not (kind == POWER and 0.0 < p < 1.0)


@Kernel
def evaluate(g: Graph, first: int, end: int, values: Doubles, out: Doubles) -> float:
    """Apply these variables' functions to `values`, which `out` may be. NaN outside a domain."""
    for k in range(first, end):
        kind, count = g.kind[k], g.start[k + 1] - g.start[k]
        inputs, weights = shifted(g.inputs, g.start[k]), shifted(g.weights, g.start[k])
        total = 0.0
        if kind == FREE:
            total = values[k]
        elif kind == LINEAR and inputs[count - 1] - inputs[0] == count - 1:
            total = dot(weights, shifted(values, inputs[0]), count)
        elif kind == RATIO:
            below = values[inputs[1]]
            total = values[inputs[0]] / below if below > 0.0 else math.nan
        elif kind >= LOG:
            total = curve(kind, g.power[k], values[inputs[0]])
        else:
            for i in range(count):
                z = values[inputs[i]]
                if kind == MEAN:
                    z = math.log(z if z > 0.0 else 0.0)
                total += z * (z if kind == NORM else weights[i])
            if kind != LINEAR:
                total = math.sqrt(total) if kind == NORM else math.exp(total)
        out[k] = total
    return 0.0
