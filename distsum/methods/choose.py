"""From a method's name to the method."""

from distsum.compiled.kernels import expect
from distsum.interface.options import Options
from distsum.methods import structure
from distsum.methods.auto import CONIC, DESCENT, SCALE_FREE, SIMPLEX, auto_order, led_by_directions
from distsum.methods.base import Method, Plan
from distsum.methods.external import Conic, Simplex
from distsum.methods.gradient import MultiStart
from distsum.methods.incremental import KERNELS, Ring, Walker, expected_kernels
from distsum.methods.stages import RingOnly, descent
from distsum.methods.starts import usual_starts
from distsum.prepare.optima import find_optima
from distsum.prepare.presolved import PresolvedProblem
from distsum.prepare.sums import accumulate
from distsum.sets.feasibility import MANY_ACTIVE_ROWS
from distsum.sets.region import FeasibleRegion

PAPER = tuple(KERNELS)  # these follow their statements, in the user's units, and are never retried
_FEW_VARIABLES = 20  # up to which a local method that was asked for gets auto's starts
_FEW_RATIOS = 6  # linear ones, that global proves at once whether or not their sum is convex


def expect_kernels(method: str) -> None:
    expect(accumulate, *expected_kernels("ring" if method == "auto" else method))


def spares_projections(region: FeasibleRegion, options: Options) -> bool:
    """Whether a first attempt may do without them. One can cost more than all of `interior`."""
    return options.method in ("auto", "interior") and region.rows >= MANY_ACTIVE_ROWS


def method_names(presolved: PresolvedProblem, options: Options) -> list[str]:
    """Collective: the methods to try, in order."""
    if options.method == "global":
        return _global_order(presolved)
    if options.method != "auto":
        return led_by_directions(presolved, [options.method])
    order = auto_order(presolved)
    if options.tol == 0 and DESCENT in order:  # it is then meant to run to its limit
        return order[: order.index(DESCENT) + 1]
    return order


def _global_order(presolved: PresolvedProblem) -> list[str]:
    """Where a local method can prove its answer, branching is the last resort. With nonlinear
    constraints, `interior` finds the first point, or shows that there is none."""
    if presolved.is_minimax:
        return auto_order(presolved)
    few_linear = presolved.linear_ratios and presolved.m <= _FEW_RATIOS
    if (presolved.pseudoconvex and not few_linear) or presolved.nonlinear is not None:
        return [*auto_order(presolved), "global"]
    return ["global"]


def new_method(name: str, presolved: PresolvedProblem, plan: Plan, later: list[str]) -> Method:
    """Collective. `later` names the methods that are left if this one fails."""
    options = plan.options
    if name != "interior":
        presolved.pin_factors()
    if name in (DESCENT, "gradient"):
        presolved.flatten_pinned_rows()
    if name == DESCENT:
        return descent(presolved, plan, relieved="interior" in later)
    if name in (SIMPLEX, CONIC):
        return (Simplex if name == SIMPLEX else Conic)(presolved, plan)
    if name == SCALE_FREE:
        from distsum.methods.normalisation import Normalisation

        return Normalisation(presolved, plan)
    if name == "global":
        from distsum.methods.branch.method import BranchAndBound

        return BranchAndBound(presolved, plan)
    if name == "interior":
        from distsum.methods.interior import InteriorPoint

        one_ratio = presolved.m == 1 and presolved.linear_ratios
        if presolved.is_minimax or not presolved.convex:  # whose multipliers give a bound
            find_optima(presolved, by_lp=one_ratio and structure.suits_simplex(presolved.region))
        return InteriorPoint(presolved, plan, _starts(presolved, options, interior=True))
    if name == "gradient":
        find_optima(presolved)
        return MultiStart(presolved, plan, _starts(presolved, options, interior=False))
    if name == "ring":
        return (RingOnly if options.method == "auto" else Ring)(presolved, plan)
    return Walker(presolved, plan, name)


def _starts(presolved: PresolvedProblem, options: Options, *, interior: bool) -> int:
    if options.starts or options.method == "global":
        return options.starts or 1
    several = options.method == "auto" or (presolved.x0 is None and presolved.n <= _FEW_VARIABLES)
    return usual_starts(presolved, interior=interior) if several else 1
