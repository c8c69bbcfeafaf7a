"""The value and the quasi-subgradient of one component, for use inside kernels.

Everything below the user's interface minimises. A component is sense·N/D, or an increasing function
of that, or for an inequality the amount by which either exceeds its level. The *level residual*
sense·sign(D)·(N − t·D) is convex, and is ≤ 0 exactly where the ratio meets the level t.
"""

import math

from distsum.compiled.kernels import helper
from distsum.compiled.linear import Rows
from distsum.compiled.structs import Doubles, Integers, Struct, call, int32s_at
from distsum.core.tolerances import ACCUMULATED_ROUNDING
from distsum.model.functions.base import FunctionData
from distsum.model.term_data import TermData

# In `within_tolerance`, variables near 0 count with this share of their typical sizes.
_TYPICAL_SHARE = 0.01
_LIMIT_ROUNDING = ACCUMULATED_ROUNDING / 10  # about 3·ROUNDING; see `within_tolerance`


class PartData(Struct):
    """A `Part`, laid out for kernels."""

    first: int  # the index of row 0 among all the components
    end: int
    numerator: TermData
    denominator: TermData
    ratio: int  # whether there is a denominator
    sense: float
    denominator_sign: Doubles
    inequality: int
    level: Doubles  # of the ratio: an inequality's, or else the one at which fᵢ = fᵢ*
    level_sign: Doubles  # the sign of the levels with a convex level residual; 0 for all
    # If `chained`, the component is factor·φ(N/D), and an inequality keeps it below `limit`. φ is
    # a linked list of outer functions, which starts at the address `outer`, or is empty if that is
    # 0.
    chained: int
    factor: Doubles
    outer: int
    limit: Doubles
    least: Doubles  # fᵢ*, or −inf
    skip_at: Doubles  # the component is inactive at this value; −inf if it never is
    lipschitz: int  # whether the level residual is Lipschitz, and < 0 only where the level is met
    steepness: Doubles  # its Lipschitz constant; 0 until needed
    kinked: int
    differentiable: int
    stride: int  # rows between two checks of the time
    support: Rows  # each component's variables, if they are few and a method has listed them
    # Set by `evaluate`.
    N: float
    D: float
    df_dr: float  # the derivatives of the component by the ratio
    d2f_dr2: float
    # The direction of_numerator·∇N + of_denominator·∇D, which the `aim_…` helpers set.
    of_numerator: float
    of_denominator: float


class BlockData(Struct):
    """A `ComponentBlock`, laid out for kernels."""

    n: int
    first: int
    end: int
    count: int
    parts: Integers  # their addresses
    scale: Doubles  # the variables' typical sizes
    tolerance: float
    scratch: Doubles  # zeros, between uses


part_at, _outer_at = PartData.caster(), FunctionData.caster()


@helper
def part_of(block: BlockData, component: int) -> PartData:
    """Return the part that holds the component with this index, by bisection."""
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
    """Return fᵢ(x), which is infinite outside the domain. `memo` and `exact` are as for a term."""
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
    """Return factor·φ(value), and set its two derivatives by the chain rule."""
    first, second, address = 1.0, 0.0, part.outer
    while address:
        outer = _outer_at(address)
        value = call(outer.kernel, outer, value)
        first, second = outer.first * first, outer.second * first * first + outer.first * second
        address = outer.following
    part.df_dr, part.d2f_dr2 = part.factor[i] * first, part.factor[i] * second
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
    """Add numerator·∇N + denominator·∇D to `out`, at the point of the last `evaluate`."""
    if numerator != 0.0:
        call(part.numerator.gradient, part.numerator, i, x, memo, numerator, out)
    if part.ratio and denominator != 0.0:
        call(part.denominator.gradient, part.denominator, i, x, memo, denominator, out)


@helper
def aim_along_normal(part: PartData, i: int, x: Doubles, memo: Doubles, evaluated: bool) -> None:
    """Set the direction to a quasi-subgradient: a normal to the sublevel set of fᵢ at x.

    That is the gradient of the level residual at t = N(x)/D(x). Outside the domain the direction
    points away from the domain, so that a step against it leads back.
    """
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
        # At a level of the wrong sign the sublevel set is not convex, so aim for the level 0.
        aim_along_residual(part, i, 0.0 if level * part.level_sign[i] < 0.0 else level)


@helper
def aim_along_residual(part: PartData, i: int, level: float) -> None:
    """Set the direction to the gradient of the level residual."""
    part.of_numerator = part.sense * part.denominator_sign[i]
    part.of_denominator = -part.of_numerator * level


@helper
def level_residual(part: PartData, i: int, level: float) -> float:
    """Return the level residual at the point of the last `evaluate`."""
    return part.sense * part.denominator_sign[i] * (part.N - level * part.D)


@helper
def add_residual_gradient(
    part: PartData, i: int, x: Doubles, memo: Doubles, level: float, weight: float, out: Doubles
) -> None:
    """Add weight times the gradient of the level residual to `out`."""
    aim_along_residual(part, i, level)
    add_gradients(part, i, x, memo, weight * part.of_numerator, weight * part.of_denominator, out)


@helper
def within_tolerance(
    block: BlockData, part: PartData, i: int, x: Doubles, memo: Doubles, excess: float
) -> bool:
    """Tell whether an inequality that was just evaluated, and is violated by `excess`, counts as
    met.

    This is the audit's test, `violated` in `evaluator`, in a form that needs only one gradient:

        audit:   excess ≤ tol·clip(M, unit, 1) + ROUNDING·M + data_rounding(x)
        kernel:  excess ≤ tol·clip(m, u, 1)    + _LIMIT_ROUNDING·|limit|

    The audit's magnitude M is |limit| plus the absolute values of all the terms inside f. Here m =
    |limit| + Σⱼ|xⱼ·∂f/∂xⱼ|, which is at most M by the triangle inequality. In two places the kernel
    can only estimate, and the audit has the last word:

    - The audit's floor `unit` comes from the violations at the start, which a kernel does not know.
      A hundredth of Σⱼ scaleⱼ·|∂f/∂xⱼ| stands in for it as u.
    - Rounding error is allowed for as if M were 3·|limit|. On the boundary, M is at least 2·|limit|
      for an affine f. With tol = 0 none is allowed.
    """
    level = abs(part.limit[i] if part.chained else part.level[i])
    excess -= _LIMIT_ROUNDING * level if block.tolerance > 0.0 else 0.0
    if excess > block.tolerance:
        return False
    if excess <= block.tolerance * level or not part.differentiable:
        return True
    gradient, magnitude, typical, support = block.scratch, level, 0.0, part.support
    add_residual_gradient(part, i, x, memo, part.level[i], abs(part.df_dr) / part.D, gradient)
    first, end = (support.starts[i], support.starts[i + 1]) if support.columns else (0, block.n)
    for k in range(first, end):
        j = int(int32s_at(support.columns)[k]) if support.columns else k
        magnitude, typical = (
            magnitude + abs(gradient[j] * x[j]),
            typical + abs(gradient[j]) * block.scale[j],
        )
        gradient[j] = 0.0
    return excess <= block.tolerance * max(magnitude, _TYPICAL_SHARE * typical)
