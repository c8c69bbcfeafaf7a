"""From a method's name to the method."""

from distsum._options import Options
from distsum.compiled.kernels import expect
from distsum.methods import structure
from distsum.methods.auto import CONIC, DESCENT, SCALE_FREE, SIMPLEX, auto_order, led_by_directions
from distsum.methods.base import Method, Plan
from distsum.methods.gradient import MultiStart
from distsum.methods.incremental import KERNELS, Ring, Walker, expected_kernels
from distsum.methods.library import Conic, Simplex
from distsum.methods.stages import RingOnly, descent
from distsum.methods.starts import usual_starts
from distsum.prepared.instance import Instance
from distsum.prepared.optima import find_optima
from distsum.prepared.sums import accumulate
from distsum.sets.region import Region

PAPER = tuple(KERNELS)  # these follow their statements, in the user's units, and are never retried
_FEW_VARIABLES = 20  # up to which a local method that was asked for gets auto's starts
_FEW_RATIOS = 6  # linear ones, that global proves at once whether or not their sum is convex


def expect_kernels(method: str) -> None:
    expect(accumulate, *expected_kernels("ring" if method == "auto" else method))


def spares_projections(region: Region, options: Options) -> bool:
    """Whether a first attempt may do without them. One can cost more than all of `interior`."""
    return options.method in ("auto", "interior") and region.rows >= structure.CROWD


def method_names(instance: Instance, options: Options) -> list[str]:
    """Collective: the methods to try, in order."""
    if options.method == "global":
        return _global_order(instance)
    if options.method != "auto":
        return led_by_directions(instance, [options.method])
    order = auto_order(instance)
    if options.tol == 0 and DESCENT in order:  # it is then meant to run to its limit
        return order[: order.index(DESCENT) + 1]
    return order


def _global_order(instance: Instance) -> list[str]:
    """Where a local method can prove its answer, branching is the last resort. With nonlinear
    constraints, `interior` finds the first point, or shows that there is none."""
    if instance.by_worst:
        return auto_order(instance)
    few_linear = instance.linear_ratios and instance.m <= _FEW_RATIOS
    if (instance.unimodal and not few_linear) or instance.limits is not None:
        return [*auto_order(instance), "global"]
    return ["global"]


def new_method(name: str, instance: Instance, plan: Plan, later: list[str]) -> Method:
    """Collective. `later` names the methods that are left if this one fails."""
    options = plan.options
    if name != "interior":
        instance.pin_factors()
    if name in (DESCENT, "gradient"):
        instance.flatten_pinned_rows()
    if name == DESCENT:
        return descent(instance, plan, relieved="interior" in later)
    if name in (SIMPLEX, CONIC):
        return (Simplex if name == SIMPLEX else Conic)(instance, plan)
    if name == SCALE_FREE:
        from distsum.methods.scale_free import ScaleFree

        return ScaleFree(instance, plan)
    if name == "global":
        from distsum.methods.branch.method import BranchAndBound

        return BranchAndBound(instance, plan)
    if name == "interior":
        from distsum.methods.interior import InteriorPoint

        one_ratio = instance.m == 1 and instance.linear_ratios
        if instance.by_worst or not instance.convex:  # whose multipliers give a bound
            find_optima(instance, by_lp=one_ratio and structure.suits_simplex(instance.region))
        return InteriorPoint(instance, plan, _starts(instance, options, interior=True))
    if name == "gradient":
        find_optima(instance)
        return MultiStart(instance, plan, _starts(instance, options, interior=False))
    if name == "ring":
        return (RingOnly if options.method == "auto" else Ring)(instance, plan)
    return Walker(instance, plan, name)


def _starts(instance: Instance, options: Options, *, interior: bool) -> int:
    if options.starts or options.method == "global":
        return options.starts or 1
    several = options.method == "auto" or (instance.x0 is None and instance.n <= _FEW_VARIABLES)
    return usual_starts(instance, interior=interior) if several else 1
