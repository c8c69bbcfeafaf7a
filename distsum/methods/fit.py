"""Which method can take which problem."""

from distsum._control import Control
from distsum._errors import InputError
from distsum.methods.structure import interior_takes, needs_interior
from distsum.prepared.instance import Instance
from distsum.prepared.stated import Stated

_BY_BARRIER = ("auto", "interior", "global")  # global hands such problems to interior


def with_signs(stated: Stated, control: Control) -> Stated:
    """Collective: with rows for the signs that only its curved constraints make certain."""
    if stated.limits is None or stated.block.custom or stated.region.customs:
        return stated
    from distsum.methods.interior.signs import with_implied_signs

    return with_implied_signs(stated, control)


def check_fit(method: str, instance: Instance) -> None:
    """Refuse a method that the user chose, naming one that would do."""
    custom = "a Custom term" if instance.block.custom else "a CustomSet"
    if needs_interior(instance) and not interior_takes(instance):
        what, remedy = "a nonlinear constraint", "give all of the constraints as one CustomSet"
        if instance.by_worst:
            what, remedy = f"a {instance.problem.sense}", "test levels with `feasible`"
        raise InputError(
            f"no method takes {what} together with {custom}: only interior takes the first, and "
            f"it needs the built-in terms and sets. Use those, or {remedy}"
        )
    if method == "interior" and not interior_takes(instance):
        raise InputError(
            f"interior needs built-in terms and sets; for {custom} use --method gradient or ring"
        )
    if method == "global":
        _check_global(instance)
    if method in _BY_BARRIER:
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


def _check_global(instance: Instance) -> None:
    if instance.feasibility:
        raise InputError(
            "global is not for feasibility problems; use --method auto, which looks for a solution "
            "and for a proof that there is none"
        )
    if instance.region.customs:
        reason = "the constraints include a CustomSet"
    elif instance.block.custom:
        parts = instance.block.parts
        groups = [part.group for part in parts if part.top.name == "Custom"]
        reason = f"components[{min(instance.team.pooled(groups))}] has a Custom term"
    else:
        return
    raise InputError(
        f"global proves the optimum only for built-in terms and sets, but {reason}; "
        "use --method auto, with more --starts for a wider search"
    )
