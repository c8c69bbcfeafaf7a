"""Problems from CVXPY, which is imported only when one of them arrives."""

import sys
from typing import TYPE_CHECKING, Any

from distsum.core.errors import InputError

if TYPE_CHECKING:
    from distsum.model.cvxpy.translation import Translation

_OLDEST_CVXPY = (1, 9)


def translation_of(given: Any) -> "Translation | None":
    """Return the translation of a cvxpy.Problem, and None for anything else."""
    cvxpy = sys.modules.get("cvxpy")
    if not isinstance(given, getattr(cvxpy, "Problem", ())):
        return None
    version = getattr(cvxpy, "__version__", "0.0")
    if tuple(map(int, version.split(".")[:2])) < _OLDEST_CVXPY:
        raise InputError(f"CVXPY {version} is too old; run: pip install 'distsum[cvxpy]'")
    from distsum.model.cvxpy.translation import Translation

    return Translation(given)


def as_own(given: Any) -> Any:
    """Return a cvxpy.Problem as a `Problem` that carries its check, and anything else as it is."""
    translation = translation_of(given)
    return given if translation is None else translation.problem


def mark_stopped(given: Any) -> None:
    """Tell a cvxpy.Problem that the run was stopped while it was being read, with no answer."""
    given._status, given._value, given._solution = "user_limit", None, None
