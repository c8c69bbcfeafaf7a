"""Refusing a method that cannot take the problem, with the name of one that can."""

from distsum.core.errors import InputError
from distsum.methods.structure import custom_functions
from distsum.prepare.presolved import PresolvedProblem

_GENERAL_METHODS = ("auto", "interior", "global")  # these take a minimax and nonlinear constraints


def check_fit(method: str, presolved: PresolvedProblem) -> None:
    """Raise InputError if the user's choice of method cannot take this problem."""
    custom = "a Custom term" if presolved.block.custom else "a CustomSet"
    if (presolved.is_minimax or presolved.nonlinear is not None) and custom_functions(presolved):
        what, remedy = "a nonlinear constraint", "give all of the constraints as one CustomSet"
        if presolved.is_minimax:
            what, remedy = f"a {presolved.problem.sense}", "test levels with `feasible`"
        raise InputError(
            f"no method takes {what} together with {custom}: only interior takes the first, and "
            f"it needs the built-in terms and sets. Use those, or {remedy}"
        )
    if method == "interior" and custom_functions(presolved):
        raise InputError(
            f"interior needs built-in terms and sets; for {custom} use --method gradient or ring"
        )
    if method == "global":
        _check_global(presolved)
    if method in _GENERAL_METHODS:
        return
    if presolved.is_minimax:
        raise InputError(
            f"{method} cannot take a {presolved.problem.sense} problem; use --method auto or "
            "interior. To test one level with it, state the problem with `feasible`"
        )
    if presolved.nonlinear is not None:
        raise InputError(
            f"{method} needs a projection onto the constraints, which it has only for linear "
            "inequalities; use --method auto or interior"
        )


def _check_global(presolved: PresolvedProblem) -> None:
    if presolved.feasibility:
        raise InputError(
            "global is not for feasibility problems; use --method auto, which looks for a solution "
            "and for a proof that there is none"
        )
    if presolved.region.customs:
        reason = "the constraints include a CustomSet"
    elif presolved.block.custom:
        parts = presolved.block.parts
        groups = [part.group for part in parts if part.numerator.custom]
        reason = f"components[{min(presolved.team.pooled(groups))}] has a Custom term"
    else:
        return
    raise InputError(
        f"global proves the optimum only for built-in terms and sets, but {reason}; "
        "use --method auto, with more --starts for a wider search"
    )
