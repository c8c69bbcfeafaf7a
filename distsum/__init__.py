"""distsum: sums of ratios and other quasi-convex functions, on any number of MPI ranks.

The names in `__all__` are the whole Python interface; every submodule is private. They are
imported on first use, so that `--help` and reports do not wait for the solver's libraries.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from distsum._version import VERSION as __version__
from distsum.process.launch import claim_rank as _claim_rank

if _TYPE_CHECKING:
    from distsum.core.errors import DistsumError, FunctionError, InputError, StorageError
    from distsum.driver.solve import solve
    from distsum.files.problems import load, save
    from distsum.interface.options import Constant, Diminishing, Dynamic, Polyak
    from distsum.interface.result import Progress, Result
    from distsum.model.elementwise import log, log1p
    from distsum.model.problem import Problem
    from distsum.model.senses import feasible, maximin, maximize, minimax, minimize
    from distsum.model.terms import Affine, CobbDouglas, Exp, Log, Norm, Power, Quadratic
    from distsum.model.terms.custom import Custom
    from distsum.prepare.subgradient_check import check_subgradients
    from distsum.runs.access import Run, open_run
    from distsum.sets.shapes import Ball, Box, CustomSet, Polyhedron

__all__ = [
    "Affine", "Ball", "Box", "CobbDouglas", "Constant", "Custom", "CustomSet", "Diminishing",
    "DistsumError", "Dynamic", "Exp", "FunctionError", "InputError", "Log", "Norm", "Polyak",
    "Polyhedron", "Power", "Problem", "Progress", "Quadratic", "Result", "Run", "StorageError",
    "__version__", "check_subgradients", "feasible", "load", "log", "log1p", "maximin", "maximize",
    "minimax", "minimize", "open_run", "save", "solve",
]  # fmt: skip

_HOMES = {
    "core.errors": "DistsumError FunctionError InputError StorageError",
    "interface.options": "Constant Diminishing Dynamic Polyak",
    "interface.result": "Progress Result",
    "driver.solve": "solve",
    "model.elementwise": "log log1p",
    "model.problem": "Problem",
    "model.senses": "feasible maximin maximize minimax minimize",
    "prepare.subgradient_check": "check_subgradients",
    "model.terms": "Affine CobbDouglas Exp Log Norm Power Quadratic",
    "model.terms.custom": "Custom",
    "sets.shapes": "Ball Box CustomSet Polyhedron",
    "files.problems": "load save",
    "runs.access": "Run open_run",
}

_claim_rank()

if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names.split():
                globals()[name] = value = getattr(_import_module(f"distsum.{module}"), name)
                return value
        raise AttributeError(f"module 'distsum' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
