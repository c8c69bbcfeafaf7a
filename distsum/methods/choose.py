"""From a method's name to the method."""

from distsum.compiled.kernels import expect
from distsum.methods.auto import auto, usual_starts
from distsum.methods.base import Method, Plan
from distsum.methods.gradient import MultiStart
from distsum.methods.incremental import KERNELS, Walker
from distsum.prepared.instance import Instance
from distsum.prepared.optima import find_optima
from distsum.prepared.sums import accumulate

_FEW_VARIABLES = 20


def expect_kernels(method: str) -> None:
    walk = KERNELS.get("ring" if method == "auto" else method)
    expect(accumulate, *filter(None, [walk]))


def new_method(instance: Instance, plan: Plan) -> Method:
    """Collective."""
    options = plan.options
    if options.method in ("auto", "gradient"):
        instance.flatten_pinned_rows()
    if options.method == "auto":
        return auto(instance, plan)
    if options.method == "global":
        from distsum.methods.branch.method import BranchAndBound

        return BranchAndBound(instance, plan)
    if options.method == "gradient":
        find_optima(instance)
        several = instance.x0 is None and instance.n <= _FEW_VARIABLES
        return MultiStart(
            instance, plan, options.starts or (usual_starts(instance) if several else 1)
        )
    return Walker(instance, plan, options.method)
