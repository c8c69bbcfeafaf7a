"""The kernel that sums the values and derivatives of a rank's components.

For a sum, a component with a kink at 0 is smoothed to √(fᵢ² + δ²). For a feasibility problem the
smooth function is the convex quadratic penalty ½ Σ max(wᵢ·rᵢ, 0)² of the level residuals rᵢ. The
additions follow the fixed tree of `Layout`, so their rounding does not depend on the number of
ranks.
"""

import math

from distsum.compiled.clock import Clock, must_return
from distsum.compiled.kernels import Kernel, helper
from distsum.compiled.linear import add_multiple, add_outer, clear, row_columns
from distsum.compiled.structs import Doubles, Integers, Struct, call, int32s_at, shifted
from distsum.model.terms.rows import KINK
from distsum.prepare.component import (
    BlockData,
    PartData,
    add_gradients,
    add_residual_gradient,
    evaluate,
    level_residual,
    part_of,
    within_tolerance,
)

# What to compute: the ratios, the weights of the penalty, or the sum with up to two derivatives.
TABLE, WEIGHTS, VALUE, GRADIENT, HESSIAN = range(5)
# A sum holds NOTES numbers that the ranks exchange, then the fields of an `Evaluation`, then the
# gradient, and last the diagonal curvature or the Hessian.
NOTES = 4
SMOOTH, TRUE, SIZE, STEEP, UNMET, HEADER = range(NOTES, NOTES + 6)
_LEAST_SLOPE = 1e-3  # times a residual, added to its gradient's norm so that its weight is finite


class Sums(Struct):
    """The arguments and the state of `accumulate`."""

    block: BlockData
    clock: Clock
    mode: int
    smoothing: float
    x: Doubles
    memo: Doubles
    table: Doubles  # each component's ratio
    weights: Doubles
    own_gradient: Doubles
    denominator_gradient: Doubles
    edges: Integers  # the first component of each leaf
    width: int
    stack: Doubles  # the sums of finished subtrees, then the leaf in progress
    heights: Integers  # of those subtrees
    # Progress, so that a call can be continued.
    depth: int
    leaf: int
    position: int


@Kernel
def accumulate(s: Sums) -> float:
    """Add up the block. Return 1 when done, or 0 if time ran out and it must be called again."""
    since_clock_check = 0
    while s.position < s.block.end:
        out = shifted(s.stack, s.depth * s.width)
        if s.position == s.edges[s.leaf]:
            clear(out, s.width)
        part = part_of(s.block, s.position)
        _add_component(s, part, s.position - part.first, out)
        s.position += 1
        if s.position == s.edges[s.leaf + 1]:
            # The leaf is finished. Merge it with every finished subtree that is its sibling.
            height = 0
            while s.depth > 0 and s.heights[s.depth - 1] == height and (s.leaf >> height) & 1:
                s.depth -= 1
                left = shifted(s.stack, s.depth * s.width)
                add_multiple(left, 1.0, shifted(left, s.width), s.width)
                height += 1
            s.heights[s.depth] = height
            s.depth += 1
            s.leaf += 1
        since_clock_check += s.block.n if s.mode == HESSIAN else 1
        if since_clock_check >= part.stride and s.position < s.block.end:
            since_clock_check = 0
            if must_return(s.clock):
                return 0.0
    return 1.0


@helper
def _add_component(s: Sums, part: PartData, i: int, out: Doubles) -> None:
    value = evaluate(part, i, s.x, s.memo, 1)
    out[TRUE] += value
    out[SIZE] += abs(value)
    if s.mode == TABLE:
        s.table[s.position - s.block.first] = part.N / part.D
    elif part.inequality:
        if value > 0.0 and not within_tolerance(s.block, part, i, s.x, s.memo, value):
            out[UNMET] += 1.0
        _add_penalty(s, part, i, out)
    elif value == math.inf:
        out[SMOOTH] = math.inf
    else:
        _add_ratio(s, part, i, value, out)


@helper
def _add_ratio(s: Sums, part: PartData, i: int, value: float, out: Doubles) -> None:
    """Add one component of a sum, with the derivatives that the mode asks for."""
    # The component after smoothing, and its derivatives by the ratio.
    smooth, first, second, ratio = value, part.df_dr, part.d2f_dr2, part.N / part.D
    if part.kinked and s.smoothing > 0.0:
        smooth = math.hypot(value, s.smoothing)
        slope = max(value, KINK * abs(first / part.D)) / smooth
        second = (s.smoothing / smooth) ** 2 / smooth * first * first + slope * second
        first *= slope
    out[SMOOTH] += smooth
    numerator, denominator = first / part.D, -first * ratio / part.D
    out[STEEP] += part.numerator.steep != 0 and numerator < 0.0
    if s.mode == VALUE:
        return
    n, curvature = s.block.n, _add_derivatives(s, part, i, numerator, denominator, out)
    if s.mode == HESSIAN and (part.ratio or second != 0.0):
        # With g the ratio's gradient, dividing by D adds −(g∇Dᵀ + ∇D gᵀ)/D.
        g, other = s.own_gradient, s.denominator_gradient
        clear(g, n)
        clear(other, n)
        add_gradients(part, i, s.x, s.memo, 1.0 / part.D, -ratio / part.D, g)
        if not part.ratio:
            add_outer(curvature, second, g, g, n)
            return
        add_gradients(part, i, s.x, s.memo, 0.0, -first / part.D, other)
        add_multiple(other, 0.5 * second, g, n)
        add_outer(curvature, 1.0, g, other, n)
        add_outer(curvature, 1.0, other, g, n)


@helper
def _add_penalty(s: Sums, part: PartData, i: int, out: Doubles) -> None:
    """Add the penalty of one inequality, or in the mode WEIGHTS compute its weight."""
    n, level, g = s.block.n, part.level[i], s.own_gradient
    columns = shifted(
        int32s_at(part.support.columns), part.support.starts[i] if part.support.columns else 0
    )
    residual, row = level_residual(part, i, level), s.position - s.block.first
    if math.isnan(residual):
        out[SMOOTH], s.weights[row] = math.inf, s.weights[row] or 1.0
        return
    if s.mode == WEIGHTS:  # wᵢ = 1/‖scale∘∇rᵢ‖ makes wᵢ·rᵢ roughly a distance
        count, squared = _residual_gradient(s, part, i), (_LEAST_SLOPE * residual) ** 2
        for k in range(count):
            squared += (g[columns[k]] * s.block.scale[columns[k]]) ** 2
        for j in range(0 if part.support.columns else n):
            squared += (g[j] * s.block.scale[j]) ** 2
        s.weights[row] = 1.0 / math.sqrt(squared) if 0.0 < squared < math.inf else 1.0
        return
    if residual <= 0.0:
        return
    square = s.weights[row] ** 2
    out[SMOOTH] += 0.5 * square * residual**2
    numerator = square * residual * part.sense * part.denominator_sign[i]
    out[STEEP] += part.numerator.steep != 0 and numerator < 0.0
    if s.mode == VALUE:
        return
    curvature = _add_derivatives(s, part, i, numerator, -numerator * level, out)
    count = _residual_gradient(s, part, i)
    if s.mode == HESSIAN:
        add_outer(curvature, square, g, g, n)
        return
    for k in range(count):
        curvature[columns[k]] += square * g[columns[k]] * g[columns[k]]
    for j in range(0 if part.support.columns else n):
        curvature[j] += square * g[j] * g[j]


@helper
def _residual_gradient(s: Sums, part: PartData, i: int) -> int:
    """Set `own_gradient` to ∇rᵢ. If the component lists its variables, set only those and count
    them.
    """
    g, count = s.own_gradient, 0
    if part.support.columns and s.mode != HESSIAN:
        columns, count = row_columns(part.support, i)
        for k in range(count):
            g[columns[k]] = 0.0
    else:
        clear(g, s.block.n)
    add_residual_gradient(part, i, s.x, s.memo, part.level[i], 1.0, g)
    return count


@helper
def _add_derivatives(
    s: Sums, part: PartData, i: int, numerator: float, denominator: float, out: Doubles
) -> Doubles:
    """Add the derivatives of numerator·N + denominator·D. Return the curvature's place in `out`."""
    curvature, full = shifted(out, HEADER + s.block.n), int(s.mode == HESSIAN)
    add_gradients(part, i, s.x, s.memo, numerator, denominator, shifted(out, HEADER))
    if part.numerator.hessian:
        call(part.numerator.hessian, part.numerator, i, s.x, s.memo, numerator, curvature, full)
    if part.ratio and part.denominator.hessian:
        call(
            part.denominator.hessian, part.denominator, i, s.x, s.memo, denominator, curvature, full
        )
    return curvature
