"""Which method can take which problem."""

from distsum._errors import InputError
from distsum.methods.structure import interior_takes
from distsum.prepared.instance import Instance

_BY_BARRIER = ("auto", "interior")


def check_fit(method: str, instance: Instance) -> None:
    """Refuse a method that the user chose, naming one that would do."""
    if method in _BY_BARRIER:
        if instance.by_worst or instance.limits is not None:
            raise InputError("no method takes a minimax or a nonlinear constraint yet")
        custom = instance.block.custom or instance.region.customs
        if method == "interior" and not custom and not interior_takes(instance):
            raise InputError("interior takes no weights or sums of terms yet; use gradient")
        return
    if instance.by_worst:
        raise InputError(
            f"{method} cannot take a {instance.problem.sense} problem; use --method auto or "
            "interior. To test one level with it, state the problem with `feasible`"
        )
    if instance.limits is not None:
        raise InputError(
            f"{method} needs a projection onto the constraints, which it has only for linear "
            "inequalities; use --method auto or interior"
        )
