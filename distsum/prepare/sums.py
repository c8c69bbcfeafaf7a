"""The kernel that adds up a block's values, gradients and curvature, leaf by leaf.

For a sum, a component with a kink at 0 is smoothed to √(fᵢ² + δ²). For feasibility the smooth
function is ½ Σ max(wᵢ·shortfallᵢ, 0)², which is convex.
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

# What to compute.
TABLE, WEIGHTS, VALUE, GRADIENT, HESSIAN = range(5)
# The columns of a sum. The gradient follows them, and then the diagonal or the Hessian.
NOTES = 4
SMOOTH, TRUE, SIZE, STEEP, UNMET, HEADER = range(NOTES, NOTES + 6)
_LEAST_SLOPE = 1e-3  # of a shortfall, over the variables' sizes: a flat one gets a finite weight


class Sums(Struct):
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
    edges: Integers
    width: int
    stack: Doubles  # the sums of finished subtrees, then the leaf in progress
    heights: Integers
    # Progress, so that a call can be continued.
    depth: int
    leaf: int
    position: int


@Kernel
def accumulate(s: Sums) -> float:
    """Return 1 when the block is done, or 0 if time ran out first."""
    unclocked = 0
    while s.position < s.block.end:
        out = shifted(s.stack, s.depth * s.width)
        if s.position == s.edges[s.leaf]:
            clear(out, s.width)
        part = part_of(s.block, s.position)
        _add_component(s, part, s.position - part.first, out)
        s.position += 1
        if s.position == s.edges[s.leaf + 1]:
            height = 0
            while s.depth > 0 and s.heights[s.depth - 1] == height and (s.leaf >> height) & 1:
                s.depth -= 1
                left = shifted(s.stack, s.depth * s.width)
                add_multiple(left, 1.0, shifted(left, s.width), s.width)
                height += 1
            s.heights[s.depth] = height
            s.depth += 1
            s.leaf += 1
        unclocked += s.block.n if s.mode == HESSIAN else 1
        if unclocked >= part.stride and s.position < s.block.end:
            unclocked = 0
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
        _add_shortfall(s, part, i, out)
    elif value == math.inf:
        out[SMOOTH] = math.inf
    else:
        _add_ratio(s, part, i, value, out)


@helper
def _add_ratio(s: Sums, part: PartData, i: int, value: float, out: Doubles) -> None:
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
def _add_shortfall(s: Sums, part: PartData, i: int, out: Doubles) -> None:
    n, level, g = s.block.n, part.level[i], s.own_gradient
    columns = shifted(
        int32s_at(part.support.columns), part.support.starts[i] if part.support.columns else 0
    )
    missing, row = level_residual(part, i, level), s.position - s.block.first
    if math.isnan(missing):
        out[SMOOTH], s.weights[row] = math.inf, s.weights[row] or 1.0
        return
    if s.mode == WEIGHTS:  # make each shortfall roughly a distance
        count, squared = _shortfall_slope(s, part, i), (_LEAST_SLOPE * missing) ** 2
        for k in range(count):
            squared += (g[columns[k]] * s.block.scale[columns[k]]) ** 2
        for j in range(0 if part.support.columns else n):
            squared += (g[j] * s.block.scale[j]) ** 2
        s.weights[row] = 1.0 / math.sqrt(squared) if 0.0 < squared < math.inf else 1.0
        return
    if missing <= 0.0:
        return
    square = s.weights[row] ** 2
    out[SMOOTH] += 0.5 * square * missing**2
    numerator = square * missing * part.sense * part.denominator_sign[i]
    out[STEEP] += part.numerator.steep != 0 and numerator < 0.0
    if s.mode == VALUE:
        return
    curvature = _add_derivatives(s, part, i, numerator, -numerator * level, out)
    count = _shortfall_slope(s, part, i)
    if s.mode == HESSIAN:
        add_outer(curvature, square, g, g, n)
        return
    for k in range(count):
        curvature[columns[k]] += square * g[columns[k]] * g[columns[k]]
    for j in range(0 if part.support.columns else n):
        curvature[j] += square * g[j] * g[j]


@helper
def _shortfall_slope(s: Sums, part: PartData, i: int) -> int:
    """Set `own_gradient`; only at the component's variables if those are listed, and count them."""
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
    """Add the gradient and curvature of top·N + bottom·D; return where the curvature is."""
    curvature, full = shifted(out, HEADER + s.block.n), int(s.mode == HESSIAN)
    add_gradients(part, i, s.x, s.memo, numerator, denominator, shifted(out, HEADER))
    if part.numerator.hessian:
        call(part.numerator.hessian, part.numerator, i, s.x, s.memo, numerator, curvature, full)
    if part.ratio and part.denominator.hessian:
        call(
            part.denominator.hessian, part.denominator, i, s.x, s.memo, denominator, curvature, full
        )
    return curvature
