"""HiGHS, set up alike for every use, and on one thread.

HiGHS keeps one pool of threads for each thread that calls it, sized by the first run. By default
every rank would start one for half the node. A later run that asks for another size fails.
"""

import threading
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import highspy

_TOLERANCE = 1e-9  # HiGHS's own, primal and dual
_SMALLEST_ENTRY = 1e-12  # the least that HiGHS can be told to keep; it drops smaller ones
_pool = threading.local()  # `is_ours` once a run has succeeded with one thread


def new_highs(**options: bool | float | str) -> "highspy.Highs":
    import highspy

    highs = highspy.Highs()
    usual: dict[str, bool | float | str] = {"output_flag": False, "threads": 1}
    usual |= {"small_matrix_value": _SMALLEST_ENTRY}
    usual |= {"presolve": "off"}  # it cannot tell empty from unbounded, and loses basis and rays
    usual |= {f"{side}_feasibility_tolerance": _TOLERANCE for side in ("primal", "dual")}
    for name, value in (usual | options).items():
        highs.setOptionValue(name, value)
    return highs


def run_highs(highs: "highspy.Highs") -> None:
    if highs.run().name == "kError" and highs.getOptionValue("threads")[1]:
        highs.setOptionValue("threads", 0)  # any: the host program has started a pool
        highs.run()
    elif not hasattr(_pool, "is_ours"):
        _pool.is_ours = highs.getOptionValue("threads")[1] == 1


def release_highs() -> None:
    """Leave the host program free to start a pool of its own size."""
    if vars(_pool).pop("is_ours", False):
        import highspy

        highspy.Highs.resetGlobalScheduler(True)
