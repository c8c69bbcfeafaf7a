"""The one schema of problem files: from a tree of dictionaries to a problem, and back."""

import contextlib
import inspect
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from distsum._arrays import EAGER, LazyRows, dense, finite, numbers, whole
from distsum._errors import InputError, located, unknown
from distsum._labelled import Labelled, axes
from distsum._names import RowLabels, storable
from distsum._sparse import check_compressed
from distsum.files.lp import read_lp
from distsum.files.mps import read_mps
from distsum.model import algebra, functions
from distsum.model.group import Group
from distsum.model.labels import checked_labels, labels_of
from distsum.model.outer import OUTERS
from distsum.model.problem import SENSES, Problem
from distsum.model.terms import KINDS
from distsum.model.terms.base import Term
from distsum.model.terms.combined import Combined
from distsum.sets.shapes import Ball, Polyhedron

Tree = dict[str, Any]
Reader = Callable[[str, Any], Any]  # from a key and its value to an array
FORMAT_VERSION = 1
_ROOT = ("sense", "components", "constraints", "x0", "variables", "labels", "format_version")
_GROUP = (
    "numerator",
    "denominator",
    "at_most",
    "at_least",
    "optimal",
    "weight",
    "apply",
    "exponent",
    "labels",
)
_SUMS = {"sum": "terms", "total": "term"}  # the kinds of term that hold others, and under which key
# JSON has no other way to write it.
_INFINITY = re.compile(r" *[+-]?inf(inity)? *", re.IGNORECASE | re.ASCII)
_CSR = ("shape", "indptr", "indices", "data")
_LINEAR = ("A_ub", "b_ub", "A_eq", "b_eq", "lb", "ub")


def to_problem(tree: Any, folder: Path) -> Problem:
    """File names in the tree are relative to `folder`."""
    lazy: dict[Path, LazyRows] = {}  # so that a large file that is named twice is read once

    def array(name: str, value: Any) -> Any:
        if isinstance(value, list):
            _check_cells(name, value)
        with located(name):
            return _array(value, folder, lazy)

    tree = _keys(tree, _ROOT, required=("sense", "components"))
    if (version := str(tree.get("format_version", FORMAT_VERSION)).strip()) not in ("1", "1.0"):
        raise InputError(
            f"format_version is {version:.20}, but this release reads 1; upgrade distsum"
        )
    sense = _word("sense", tree["sense"], SENSES)
    groups = _groups(tree["components"], "components", array)
    with located("constraints"):
        sets = _sets(
            tree.get("constraints", {}), array, folder, groups[0]._numerator.n if groups else 0
        )
    x0, names, labels = array("x0", tree.get("x0")), tree.get("variables"), tree.get("labels")
    return Problem(sense, groups, sets, x0, names, labels=labels)


def to_tree(problem: Problem) -> Tree:
    region = problem._region
    if region.customs or any(group._numerator._kind == "custom" for group in problem._groups):
        raise InputError(
            "a problem with Custom functions or a CustomSet cannot be saved; "
            "run it as model.py:function"
        )
    if len(region.balls) > 1:
        raise InputError("a problem file holds at most one ball")
    constraints: Tree = {}
    for matrix, limit in (("A_ub", "b_ub"), ("A_eq", "b_eq")):
        if len(getattr(region, limit)):
            constraints |= {name: getattr(region, name) for name in (matrix, limit)}
    for name, bound in (("lb", region.lb), ("ub", region.ub)):
        if np.isfinite(bound).any():
            constraints[name] = float(bound[0]) if (bound == bound[0]).all() else bound
    for center, radius in region.balls:
        constraints["ball"] = {"center": center, "radius": radius}
    if problem._inequalities:
        constraints["inequalities"] = [
            _group_tree(group, labels_of([group])) for group in problem._inequalities
        ]
    labels = {kind: storable(own) for kind, own in problem._labels.items() if own}
    tree = {
        "format_version": FORMAT_VERSION,
        "sense": problem.sense,
        "variables": problem.names and list(problem.names),
        "labels": labels or None,
        "x0": problem.x0,
        "components": [_group_tree(group) for group in problem._groups],
        "constraints": constraints or None,
    }
    return {key: value for key, value in tree.items() if value is not None}


def _group_tree(group: Group, labels: RowLabels | None = None) -> Tree:
    tree: Tree = {"at_least" if group._at_least else "at_most": group._level}
    tree["labels"] = labels and storable(labels)
    tree |= {
        name: getattr(group, f"_{name}") for name in ("optimal", "weight", "apply", "exponent")
    }
    tree |= {name: _term_tree(term) for name, term in zip(_GROUP, group._terms, strict=False)}
    return {key: value for key, value in tree.items() if value is not None}


def _term_tree(term: Term) -> Tree:
    if not isinstance(term, Combined):
        fields = {key: getattr(term, key) for key in (*term._constants, *term._arrays)}
        return {"kind": term._kind} | fields
    trees = []
    for inner, weights in term._weighted:
        tree = _term_tree(inner) | ({} if (weights == 1).all() else {"weight": weights})
        trees.append(tree if inner.m == term.m else {"kind": "total", "term": tree})
    return trees[0] if len(trees) == 1 else {"kind": "sum", "terms": trees}


def _listed(trees: Any, place: str, what: str) -> list[tuple[Any, str]]:
    trees = [trees] if isinstance(trees, dict) else trees
    if not isinstance(trees, list):
        raise InputError(f"{place} must be a list of {what}")
    return [(tree, f"{place}[{k}]") for k, tree in enumerate(trees)]


def _groups(trees: Any, place: str, array: Reader) -> list[Group]:
    return [_group(tree, own, array) for tree, own in _listed(trees, place, "groups")]


def _group(tree: Any, place: str, array: Reader) -> Group:
    with located(place):
        tree = _keys(tree, _GROUP, required=("numerator",))
    terms = [_term(tree[key], f"{place}.{key}", array) for key in _GROUP[:2] if key in tree]
    with located(place):
        built: Any = terms[0] / terms[1] if len(terms) > 1 else terms[0]
        if "apply" in tree:
            built = functions.applied(_word("apply", tree["apply"], tuple(OUTERS)), built)
        if "exponent" in tree:
            built = built ** array("exponent", tree["exponent"])
        if "weight" in tree:
            built = built * array("weight", tree["weight"])
        (group,) = algebra.groups_of(built)
        for name in ("at_most", "at_least"):
            if name in tree:
                group = group._bounded(name, array(name, tree[name]))
        if "optimal" in tree:
            group = group._with_values("_optimal", "optimal", array("optimal", tree["optimal"]))
        if "labels" in tree:
            group = replace(group, _labels=checked_labels("labels", tree["labels"], group.m))
    return group


def _term(tree: Any, place: str, array: Reader) -> Term:
    with located(place):
        if not isinstance(tree, dict) or "kind" not in tree:
            every = {name for kind in KINDS.values() for name in (*kind._arrays, *kind._constants)}
            _keys(tree, ("kind", *sorted(every), "weight", *_SUMS.values()), required=("kind",))
        word = _word("kind", tree["kind"], (*KINDS, *_SUMS))
    term: Any = (
        _sum(tree, word, place, array) if word in _SUMS else _plain(tree, word, place, array)
    )
    with located(place):
        return term if tree.get("weight") is None else term * array("weight", tree["weight"])


def _plain(tree: Tree, word: str, place: str, array: Reader) -> Term:
    with located(place):
        parameters = inspect.signature(KINDS[word]).parameters
        required = [name for name, one in parameters.items() if one.default is one.empty]
        tree = _keys(tree, ("kind", *parameters, "weight"), required=tuple(required))
        term = KINDS[word](**{name: array(name, tree[name]) for name in tree if name in parameters})
    term._place = place
    return term


def _sum(tree: Tree, word: str, place: str, array: Reader) -> Term:
    key = _SUMS[word]
    with located(place):
        listed = _listed(_keys(tree, ("kind", key, "weight"), required=(key,))[key], key, "terms")
        if not listed:
            raise InputError(f"{key} is empty")
    terms: list[Any] = [_term(one, f"{place}.{own}", array) for one, own in listed]
    with located(place):
        added = sum(terms[1:], terms[0])
        return added.sum() if word == "total" else added


def _sets(tree: Any, array: Reader, folder: Path, n: int) -> list[Any]:
    tree = _keys(tree, (*_LINEAR, "ball", "mps", "lp", "inequalities"))
    linear = {key: array(key, tree[key]) for key in _LINEAR if key in tree}
    if "lb" in linear:  # in a file, inf means no bound on either side
        lb = dense(whole("lb", linear["lb"], missing=-np.inf))
        linear["lb"] = Labelled(np.where(lb == np.inf, -np.inf, lb), axes("lb", linear["lb"]))
    sets: list[Any] = [Polyhedron(**linear)]
    if "ball" in tree:
        with located("ball"):
            ball = _keys(tree["ball"], ("center", "radius"), required=("center", "radius"))
            sets.append(Ball(**{name: array(name, value) for name, value in ball.items()}))
    for key in (key for key in ("mps", "lp") if key in tree):
        with located(key):
            path = _file(tree[key], folder)
            name = path.name.lower().removesuffix(".gz")  # whose ending, if known, decides
            as_lp = name.endswith(".lp") or (key == "lp" and not name.endswith(".mps"))
            sets.append(read_lp(path, n) if as_lp else read_mps(path))
            if n and (columns := len(sets[-1].lb)) != n:
                raise InputError(f"{tree[key]} has {columns} variables, but the terms have {n}")
    inequalities = _groups(tree.get("inequalities", []), "inequalities", array)
    for k, group in enumerate(inequalities):
        if group._level is None:
            raise InputError(f"inequalities[{k}] needs at_most or at_least")
    return sets + inequalities


def _keys(tree: Any, known: tuple[str, ...], required: tuple[str, ...] = ()) -> Tree:
    if not isinstance(tree, dict):
        raise InputError(f"expected an object with keys from {', '.join(known)}")
    for key in tree:
        if key not in known:
            raise unknown("key", key, known)
    for key in required:
        if tree.get(key) is None:
            raise InputError(f"the key '{key}' is missing")
    return {key: value for key, value in tree.items() if value is not None}


def _word(name: str, value: Any, known: tuple[str, ...]) -> str:
    word = value.strip().lower().replace("-", "_") if isinstance(value, str) else None
    if word is None or word not in known:
        raise unknown(name, value, known)
    return word


def _file(name: Any, folder: Path) -> Path:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"expected a file name, not {name!r:.60}")
    path = folder / name.strip()
    windows = folder / name.strip().replace("\\", "/")
    return windows if path != windows and windows.parent.is_dir() else path


def _check_cells(place: str, cells: list[Any]) -> None:
    """NumPy would take true for 1 and "2" for 2, though both suggest a faulty export."""
    if set(map(type, cells)) <= {int, float, type(None)}:
        return
    for i, cell in enumerate(cells):
        if isinstance(cell, list):
            _check_cells(f"{place}[{i}]", cell)
        elif isinstance(cell, bool):
            raise InputError(f"{place}[{i}] is {str(cell).lower()}; it must be a number")
        elif isinstance(cell, str) and not _INFINITY.fullmatch(cell):
            raise InputError(
                f"{place}[{i}] is the text {cell[:40]!r}; it must be a number, without quotes"
            )


def _sparse(stored: Tree) -> scipy.sparse.csr_array:
    lists = {}
    for key, cells in stored.items():
        if not isinstance(cells, list):
            raise InputError(f"{key} must be a list of numbers")
        _check_cells(key, cells)
        lists[key] = finite(key, numbers(key, cells))
        if lists[key].ndim != 1:
            raise InputError(f"{key} must be a list of numbers")
        if key != "data" and not np.array_equal(lists[key], lists[key].clip(0, 2**31 - 1).round()):
            raise InputError(f"{key} must hold whole numbers from 0 to {2**31 - 1}")
    shape, indptr, indices = (lists[key].astype(np.int32) for key in _CSR[:3])
    if len(shape) != 2:
        raise InputError("shape must be two numbers, the rows and the columns")
    m, n = shape.tolist()
    with located(f"not a {m}×{n} CSR matrix"):
        check_compressed(indptr, indices, len(lists["data"]), m, n)
    return scipy.sparse.csr_array((lists["data"], indices, indptr), shape=(m, n))


def _array(value: Any, folder: Path, lazy: dict[Path, LazyRows]) -> Any:
    """Read the file that a value names; leave any other value as it is."""
    if isinstance(value, bool):
        raise InputError(f"expected numbers, not {str(value).lower()}")
    if isinstance(value, str):
        with contextlib.suppress(ValueError):
            return float(value)
        value = {"file": value}
    if not isinstance(value, dict):
        return value
    if "file" not in value and not value.keys().isdisjoint(_CSR):
        return _sparse(_keys(value, _CSR, required=_CSR))
    from distsum.files.arrays import read_array

    value = _keys(value, ("file", "columns", "sheet"), required=("file",))
    columns = value.get("columns")
    columns = [columns] if isinstance(columns, str) else columns
    if columns is not None and not (
        isinstance(columns, list) and columns and all(isinstance(name, str) for name in columns)
    ):
        raise InputError("columns must be a list of column names")
    path = _file(value["file"], folder)
    if not isinstance(sheet := value.get("sheet"), str | None):
        raise InputError("sheet must be a sheet's name, in quotes")
    found = read_array(path, columns, sheet)
    if not isinstance(found.values, np.memmap):
        return found
    if found.values.size <= EAGER:
        return np.array(found.values)
    # Mapping afresh for each read leaves no pages of other ranks' rows in this process.
    path = path.absolute()
    rows = LazyRows(found.values.shape, lambda first, end: read_array(path).values[first:end])
    return lazy.setdefault(path, rows)
