"""One component, inside kernels: the same code for every pair of terms.

Everything below the user's interface minimises. A component is sense × N/D, or a rising
function of that, or its excess over a level; `side` is the sign of D on X.
"""

import math

from distsum.compiled.kernels import helper
from distsum.compiled.linear import Rows
from distsum.compiled.structs import Doubles, Integers, Struct, call, int32s_at
from distsum.model.outer.base import OuterData
from distsum.model.terms.rows import TermData

# Terms that vanish at x count with this share of their typical size. The audit knows no such size,
# so with all of it a method would stop where the audit refuses.
_VANISHED = 0.01
_ROUNDING = 1e-14  # of a level, which no tolerance can be finer than


class PartData(Struct):
    """The rows of one group that lie in a rank's block."""

    first: int  # the problem's number for row 0
    end: int
    numerator: TermData
    denominator: TermData
    ratio: int
    sense: float
    denominator_sign: Doubles
    inequality: int
    level: Doubles  # of the ratio: an inequality's, or else the one at which fᵢ = fᵢ*
    level_sign: Doubles  # the sign of the levels at which the shortfall is convex; 0 for any
    # Unless `chained`, the component is sense × the ratio. Else it is factor × the outer functions
    # from the one at this address on, if any, and an inequality keeps that below `limit`.
    chained: int
    factor: Doubles
    outer: int
    limit: Doubles
    least: Doubles  # fᵢ*, or −inf
    skip_at: Doubles  # the component is inactive at this value; −inf if it never is
    lipschitz: int  # the shortfall is, and is negative only where the inequality holds
    steepness: Doubles  # its modulus; 0 until needed
    kinked: int
    differentiable: int
    stride: int  # rows between two looks at the clock
    support: Rows  # each component's variables, if they are few and a method has listed them
    # Left by `evaluate`.
    N: float
    D: float
    df_dr: float  # the derivatives of the component by the ratio
    d2f_dr2: float
    # A direction, as the weights of ∇N and ∇D.
    of_numerator: float
    of_denominator: float


class BlockData(Struct):
    n: int
    first: int
    end: int
    count: int
    parts: Integers  # their addresses
    scale: Doubles  # the variables' typical sizes
    tolerance: float
    scratch: Doubles  # zeros, between uses


part_at, _outer_at = PartData.caster(), OuterData.caster()


@helper
def part_of(block: BlockData, component: int) -> PartData:
    low, high = 0, block.count - 1
    while low < high:
        middle = (low + high) // 2
        if part_at(block.parts[middle]).end <= component:
            low = middle + 1
        else:
            high = middle
    return part_at(block.parts[low])


@helper
def evaluate(part: PartData, i: int, x: Doubles, memo: Doubles, exact: int) -> float:
    """fᵢ(x), which is infinite outside the domain."""
    part.N = call(part.numerator.value, part.numerator, i, x, memo, exact)
    value = part.sense * part.N
    if part.ratio:
        part.D = call(part.denominator.value, part.denominator, i, x, memo, exact)
        value = value / part.D if part.denominator_sign[i] * part.D > 0.0 else math.nan
    limit = part.sense * part.level[i] if part.inequality else 0.0
    if part.chained:
        value, limit = _through_chain(part, i, part.sense * value), part.limit[i]
    if math.isnan(value):
        return math.inf
    return max(value - limit, 0.0) if part.inequality else value


@helper
def _through_chain(part: PartData, i: int, value: float) -> float:
    rise, bend, address = 1.0, 0.0, part.outer
    while address:
        outer = _outer_at(address)
        value = call(outer.kernel, outer, value)
        rise, bend = outer.first * rise, outer.second * rise * rise + outer.first * bend
        address = outer.following
    part.df_dr, part.d2f_dr2 = part.factor[i] * rise, part.factor[i] * bend
    return part.factor[i] * value


@helper
def add_gradients(
    part: PartData,
    i: int,
    x: Doubles,
    memo: Doubles,
    numerator: float,
    denominator: float,
    out: Doubles,
) -> None:
    """Add top·∇N + bottom·∇D, at the point of the last `evaluate`."""
    if numerator != 0.0:
        call(part.numerator.gradient, part.numerator, i, x, memo, numerator, out)
    if part.ratio and denominator != 0.0:
        call(part.denominator.gradient, part.denominator, i, x, memo, denominator, out)


@helper
def aim_along_normal(part: PartData, i: int, x: Doubles, memo: Doubles, evaluated: bool) -> None:
    """Make the direction a quasi-subgradient. Outside the domain it points away from the domain."""
    if not evaluated or part.numerator.rescales or part.denominator.rescales:
        evaluate(part, i, x, memo, 0)
    if math.isnan(part.N):
        part.of_numerator, part.of_denominator = -1.0, 0.0
    elif math.isnan(part.D):
        part.of_numerator, part.of_denominator = 0.0, -1.0
    elif not part.denominator_sign[i] * part.D > 0.0:
        part.of_numerator, part.of_denominator = 0.0, -part.denominator_sign[i]
    else:
        level = part.N / part.D
        # With the wrong sign the level set is not convex; first the numerator must change sign.
        aim_along_residual(part, i, 0.0 if level * part.level_sign[i] < 0.0 else level)


@helper
def aim_along_residual(part: PartData, i: int, level: float) -> None:
    part.of_numerator = part.sense * part.denominator_sign[i]
    part.of_denominator = -part.of_numerator * level


@helper
def level_residual(part: PartData, i: int, level: float) -> float:
    """±(N − level·D): convex, and ≤ 0 just where the ratio meets the level."""
    return part.sense * part.denominator_sign[i] * (part.N - level * part.D)


@helper
def add_residual_gradient(
    part: PartData, i: int, x: Doubles, memo: Doubles, level: float, weight: float, out: Doubles
) -> None:
    aim_along_residual(part, i, level)
    add_gradients(part, i, x, memo, weight * part.of_numerator, weight * part.of_denominator, out)


@helper
def within_tolerance(
    block: BlockData, part: PartData, i: int, x: Doubles, memo: Doubles, excess: float
) -> bool:
    """Whether an inequality, just evaluated, counts as met.

    The tolerance is relative to the size of the level and of the terms, but never to more than 1:
    a problem in small units is not met by accident, nor one in large units loosely.
    """
    level = abs(part.limit[i] if part.chained else part.level[i])
    excess -= _ROUNDING * level if block.tolerance > 0.0 else 0.0
    if excess > block.tolerance:
        return False
    if excess <= block.tolerance * level or not part.differentiable:
        return True
    slope, size, typical, support = block.scratch, level, 0.0, part.support
    add_residual_gradient(part, i, x, memo, part.level[i], abs(part.df_dr) / part.D, slope)
    first, end = (support.starts[i], support.starts[i + 1]) if support.columns else (0, block.n)
    for k in range(first, end):
        j = int(int32s_at(support.columns)[k]) if support.columns else k
        size, typical = size + abs(slope[j] * x[j]), typical + abs(slope[j]) * block.scale[j]
        slope[j] = 0.0
    return excess <= block.tolerance * max(size, _VANISHED * typical)
