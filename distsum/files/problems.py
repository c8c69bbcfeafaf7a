"""`load` and `save`."""

import os
import runpy
import sys
import traceback
from pathlib import Path
from typing import Any

from distsum.core.errors import DistsumError, InputError, located, unknown
from distsum.files import problem_hdf5, problem_text, saving, schema
from distsum.files.inputs import note, note_what_python_opens, recording, refuse_input
from distsum.files.kinds import HDF5_ENDINGS, Kind, kind_of
from distsum.model.foreign import as_own
from distsum.model.generators import generate, is_generator
from distsum.model.problem import Problem

_TEXT, _HDF5 = (".json", ".toml"), HDF5_ENDINGS
_KNOWN = "a problem file must end in .json, .toml, .h5 or .hdf5"


def load(source: str | os.PathLike[str]) -> Problem:
    """The problem in a JSON, TOML or HDF5 file, from `model.py:function`, or from a generator.

    Large arrays in HDF5 and .npy files are read by `solve`, each rank taking only its own rows.
    """
    with recording() as inputs:
        problem = _read(os.fspath(source))
    problem._inputs = tuple(dict.fromkeys([*inputs, *problem._inputs]))
    return problem


def _read(text: str) -> Problem:
    path = Path(text)
    suffix = path.suffix.lower()
    if is_generator(text) and suffix not in _TEXT + _HDF5:
        return generate(text)
    file, colon, function = text.rpartition(":")
    if colon and file.lower().endswith(".py"):
        problem = _from_script(Path(file), function)
    elif suffix in _TEXT + _HDF5:
        if suffix in _HDF5:
            tree = problem_hdf5.read_tree(path)
        else:
            tree = problem_text.read_tree(path, suffix == ".toml")
        with located(text):
            problem = schema.to_problem(tree, path.parent)
    elif suffix == ".py":
        raise InputError(f"{text}: name the function that builds the problem, as {text}:function")
    elif colon and not os.path.exists(text):
        raise unknown("generator", text.partition(":")[0], ["mcdpe"])
    else:
        raise InputError(f"{text}: {'' if os.path.exists(text) else 'no such file; '}{_KNOWN}")
    problem._source = text
    return problem


def save(problem: Any, path: str | os.PathLike[str], *, overwrite: bool = True) -> None:
    """Write a problem as JSON, TOML or HDF5, by the name's ending, in one atomic step."""
    target = Path(path)
    suffix = target.suffix.lower()
    with located(str(target)):
        problem = as_own(problem)
        if not isinstance(problem, Problem):
            raise InputError(f"save takes a problem first, not {type(problem).__name__}")
        if suffix not in _TEXT + _HDF5:
            raise InputError(_KNOWN)
        if not overwrite and os.path.lexists(target):
            raise InputError("exists already; choose another name, or use --overwrite")
        if os.access(target, os.R_OK) and target.is_file() and kind_of(target) is Kind.RUN:
            raise InputError("is a run file, which save never replaces; choose another name")
        refuse_input(target, problem._inputs[1:])  # its own file gets all of the problem back
        tree = saving.to_tree(problem)
        if suffix in _HDF5:
            problem_hdf5.write_tree(tree, target)
        else:
            problem_text.write_tree(tree, target, suffix == ".toml")


def _from_script(path: Path, name: str) -> Problem:
    with located(f"{path}:{name}"):
        if not path.is_file():
            raise InputError("no such file")
        note(path)
        note_what_python_opens()
        sys.path.insert(0, str(path.resolve().parent))  # as if it were run as a script
        try:
            defined = runpy.run_path(str(path), run_name=path.stem)
            if name not in defined:
                raise unknown("function", name, [k for k, v in defined.items() if callable(v)])
            problem = defined[name]() if callable(defined[name]) else defined[name]
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [f"line {frame.lineno}: " for frame in frames if frame.filename == str(path)]
            kind = "" if isinstance(error, DistsumError) else f"{type(error).__name__}: "
            raise InputError(f"{''.join(lines[-1:])}{kind}{error}") from error
        problem = as_own(problem)
        if not isinstance(problem, Problem):
            raise InputError(
                f"it returned {type(problem).__name__}, not a problem from minimize, maximize "
                "or feasible, or a cvxpy.Problem"
            )
    return problem
