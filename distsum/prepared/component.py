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
    top: TermData
    bottom: TermData
    ratio: int
    sense: float
    side: Doubles
    inequality: int
    level: Doubles  # of the ratio: an inequality's, or else the one at which fᵢ = fᵢ*
    proper: Doubles  # the sign of the levels at which the shortfall is convex; 0 for any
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
    rise: float  # the derivatives of the component by the ratio
    bend: float
    # A direction, as the weights of ∇N and ∇D.
    of_top: float
    of_bottom: float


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
    part.N = call(part.top.value, part.top, i, x, memo, exact)
    value = part.sense * part.N
    if part.ratio:
        part.D = call(part.bottom.value, part.bottom, i, x, memo, exact)
        value = value / part.D if part.side[i] * part.D > 0.0 else math.nan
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
    part.rise, part.bend = part.factor[i] * rise, part.factor[i] * bend
    return part.factor[i] * value


@helper
def add_slopes(
    part: PartData, i: int, x: Doubles, memo: Doubles, top: float, bottom: float, out: Doubles
) -> None:
    """Add top·∇N + bottom·∇D, at the point of the last `evaluate`."""
    if top != 0.0:
        call(part.top.slope, part.top, i, x, memo, top, out)
    if part.ratio and bottom != 0.0:
        call(part.bottom.slope, part.bottom, i, x, memo, bottom, out)


@helper
def aim_along_normal(part: PartData, i: int, x: Doubles, memo: Doubles, evaluated: bool) -> None:
    """Make the direction a quasi-subgradient. Outside the domain it points away from the domain."""
    if not evaluated or part.top.rescales or part.bottom.rescales:
        evaluate(part, i, x, memo, 0)
    if math.isnan(part.N):
        part.of_top, part.of_bottom = -1.0, 0.0
    elif math.isnan(part.D):
        part.of_top, part.of_bottom = 0.0, -1.0
    elif not part.side[i] * part.D > 0.0:
        part.of_top, part.of_bottom = 0.0, -part.side[i]
    else:
        level = part.N / part.D
        # With the wrong sign the level set is not convex; first the numerator must change sign.
        aim_along_shortfall(part, i, 0.0 if level * part.proper[i] < 0.0 else level)


@helper
def aim_along_shortfall(part: PartData, i: int, level: float) -> None:
    part.of_top = part.sense * part.side[i]
    part.of_bottom = -part.of_top * level


@helper
def shortfall(part: PartData, i: int, level: float) -> float:
    """±(N − level·D): convex, and ≤ 0 just where the ratio meets the level."""
    return part.sense * part.side[i] * (part.N - level * part.D)


@helper
def add_shortfall_slope(
    part: PartData, i: int, x: Doubles, memo: Doubles, level: float, weight: float, out: Doubles
) -> None:
    aim_along_shortfall(part, i, level)
    add_slopes(part, i, x, memo, weight * part.of_top, weight * part.of_bottom, out)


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
    add_shortfall_slope(part, i, x, memo, part.level[i], abs(part.rise) / part.D, slope)
    first, end = (support.starts[i], support.starts[i + 1]) if support.columns else (0, block.n)
    for k in range(first, end):
        j = int(int32s_at(support.columns)[k]) if support.columns else k
        size, typical = size + abs(slope[j] * x[j]), typical + abs(slope[j]) * block.scale[j]
        slope[j] = 0.0
    return excess <= block.tolerance * max(size, _VANISHED * typical)
