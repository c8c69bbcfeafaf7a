"""What is recorded of one solve. Only the public interface is used, so any release can be run."""

import hashlib
import itertools
import tempfile
import warnings
from pathlib import Path
from typing import Any

import distsum as ds
from regressions.corpus import Case

_TIME_LIMIT = 30  # seconds; no case of the corpus comes near it


def answer(case: Case) -> dict[str, Any]:
    """Return the status, value, bound, route, iterations, time and a digest of the answer.

    The route is the sequence of stages in the trajectory.
    """
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        out = Path(folder, "run.h5")
        try:
            result = ds.solve(case.build(), out=out, time_limit=_TIME_LIMIT, **case.options)
        except ds.InputError as error:
            return {"status": "refused", "message": str(error)}
        except Exception as error:
            return {"status": "crashed", "message": repr(error)}
        run = ds.open_run(out)
    prices = (result.multipliers or {}).values()
    arrays = [result.x, result.start_values, run.trajectory.fun, *prices]
    digest = hashlib.sha1(b"".join(array.tobytes() for array in arrays if array is not None))
    return {
        "status": result.status,
        "sign": -1 if run.sense in ("max", "maximin") else 1,
        "tol": run.options["tol"],
        "fun": result.fun,
        "bound": result.bound,
        "priced": result.multipliers is not None,
        "route": " ".join(stage for stage, _ in itertools.groupby(run.trajectory.stage)),
        "iterations": result.iterations,
        "seconds": result.seconds,
        "digest": digest.hexdigest()[:12],
    }
