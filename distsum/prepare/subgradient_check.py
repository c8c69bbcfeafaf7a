"""A test of quasi-subgradients against their definition, at sampled points."""

import math
from dataclasses import dataclass

import numpy as np

from distsum.compiled.kernels import Kernel
from distsum.compiled.structs import Doubles, address_of
from distsum.core.errors import InputError
from distsum.core.tolerances import ACCUMULATED_ROUNDING
from distsum.core.types import Array
from distsum.model.foreign import as_own
from distsum.model.problem import Problem
from distsum.parallel.team import Team
from distsum.prepare.block import ComponentBlock
from distsum.prepare.component import BlockData, add_gradients, aim_along_normal, evaluate, part_of
from distsum.prepare.constraints import original_problem
from distsum.prepare.derived import presolve_silently
from distsum.prepare.preparation import PresolveSettings
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import Control
from distsum.sets.multipliers import EmptySet

VALUE, NORMAL, GRADIENT = range(3)
_MOST_COMPONENTS = 100
_NEARBY = 1e-3  # the share of the way to another point, at which a wrong direction shows best
_BETTER = 10 * ACCUMULATED_ROUNDING  # the least relative decrease that counts
_WRONG_SIDE = 1e-8  # the least positive g·(y − x) that counts, relative to its terms
_STEPS = (1e-4, 1e-6, 1e-8)  # for finite differences; one of them suits any curvature
_DIRECTIONS = 3
_OF_SLOPE, _OF_VALUE = 1e-3, 1e-9  # the error allowed in the best difference, relative to each


@dataclass(frozen=True)
class SubgradientReport:
    """True if nothing failed. `failures` has one sentence for each component that did."""

    checked: int
    failures: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.failures

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        return "\n".join(self.failures) or f"all {self.checked} components passed"


def check_subgradients(problem: Problem, *, samples: int = 12, seed: int = 0) -> SubgradientReport:
    """Test that g·(y − x) ≤ 0 whenever fᵢ(y) < fᵢ(x), and any Custom gradient by differences.

    x and y are `samples` points of the constraint set and points near them. Of a large problem,
    100 components are drawn. Not collective: it runs in the calling process.
    """
    if not isinstance(problem := as_own(problem), Problem):
        raise InputError(f"check_subgradients takes a problem, not {type(problem).__name__}")
    with np.errstate(all="ignore"):
        try:
            # The origin is not shifted, since the messages quote points.
            original = original_problem(problem, ComponentBlock(problem, Team()), Control())
            settings = PresolveSettings(np.zeros(problem.n))
            presolved = presolve_silently(original, problem.x0, settings, 0.0, Control())
            points = [presolved.start(k, seed) for k in range(max(samples, 2))]
        except EmptySet:
            raise InputError("the constraint set is empty, or no point of it was found") from None
        rng = np.random.default_rng(seed)
        chosen = np.sort(rng.choice(problem.m, min(problem.m, _MOST_COMPONENTS), replace=False))
        faults = (_first_fault(presolved, int(i), points) for i in chosen)
        return SubgradientReport(len(chosen), tuple(filter(None, faults)))


def probe(presolved: PresolvedProblem, i: int, x: Array, what: int) -> tuple[float, Array]:
    """Return the minimised value fᵢ(x), and its quasi-subgradient or gradient as `what` asks."""
    x, g, memo = np.array(x, float), np.zeros(presolved.n), np.zeros(2 * presolved.n + 1)
    value = _probe.run(presolved.block.data.address, i, what, *map(address_of, (x, memo, g)))
    presolved.callbacks.check()
    return value, g


@Kernel
def _probe(b: BlockData, component: int, what: int, x: Doubles, memo: Doubles, g: Doubles) -> float:
    part = part_of(b, component)
    i = component - part.first
    value = evaluate(part, i, x, memo, 1)
    if what == NORMAL:
        aim_along_normal(part, i, x, memo, True)
        add_gradients(part, i, x, memo, part.of_numerator, part.of_denominator, g)
    elif what == GRADIENT:
        add_gradients(part, i, x, memo, part.df_dr, 0.0, g)
    return value


def _first_fault(presolved: PresolvedProblem, i: int, points: list[Array]) -> str | None:
    """Describe the first failure of component i at these points, or return None."""
    part = next(part for part in reversed(presolved.block.parts) if part.first <= i)
    has_gradient = part.numerator.custom and part.numerator.differentiable
    values = [probe(presolved, i, point, VALUE)[0] for point in points]
    for x, value in zip(points, values, strict=True):
        if not value < math.inf or (presolved.feasibility and value == 0):
            continue
        g, where = probe(presolved, i, x, NORMAL)[1], f"component {i}, at x = {_short(x)}"
        for other, far_value in zip(points, values, strict=True):
            for share in (1.0, _NEARBY):
                y = x + share * (other - x)
                lower = far_value if share == 1 else probe(presolved, i, y, VALUE)[0]
                if lower < value - _BETTER * abs(value):
                    if not g.any():
                        return f"{where}: the subgradient is zero, but {_short(y)} is better"
                    if g @ (y - x) > _WRONG_SIDE * (np.abs(g) @ np.abs(y - x)):
                        return (
                            f"{where}: {_short(y)} is better, yet lies on the wrong side of the "
                            "subgradient. Its sign or formula is wrong, or the function is not "
                            "quasi-convex (quasi-concave, if maximised)"
                        )
        if has_gradient and (fault := _gradient_fault(presolved, i, x, value, points)):
            return f"{where}: {fault}"
    return None


def _gradient_fault(
    presolved: PresolvedProblem, i: int, x: Array, value: float, points: list[Array]
) -> str | None:
    """Compare the gradient with forward differences toward other points."""
    g = probe(presolved, i, x, GRADIENT)[1]
    for other in [point for point in points if (point != x).any()][:_DIRECTIONS]:
        predicted, size = g @ (other - x), np.abs(g) @ np.abs(other - x)
        seen = [(probe(presolved, i, x + h * (other - x), VALUE)[0] - value) / h for h in _STEPS]
        noise = _OF_SLOPE * size + _OF_VALUE * abs(value) + abs(seen[1] - seen[2])
        if min(abs(slope - predicted) for slope in seen) > noise:
            return (
                f"toward {_short(other)} the gradient gives a slope of size {abs(predicted):.6g}, "
                f"but differences give {abs(seen[1]):.6g}"
                + (", with the other sign" if predicted * seen[1] < 0 else "")
            )
    return None


def _short(x: Array) -> str:
    return np.array2string(x, precision=4, threshold=6, max_line_width=200, separator=", ")
