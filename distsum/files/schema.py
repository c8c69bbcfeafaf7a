"""The one schema of problem files: from a tree of dictionaries to a problem."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from distsum.core.errors import InputError, located, unknown
from distsum.files.lp import read_lp
from distsum.files.mps import read_mps
from distsum.files.values import Tree, array_of, check_cells, checked_keys, file_path
from distsum.inputs.arrays import LazyRows, dense, whole
from distsum.inputs.labelled import Labelled, axes
from distsum.model import algebra, elementwise
from distsum.model.functions import OUTERS
from distsum.model.group import Group
from distsum.model.labels import checked_labels
from distsum.model.problem import SENSES, Problem
from distsum.model.terms import KINDS
from distsum.model.terms.base import Term
from distsum.sets.shapes import Ball, Polyhedron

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
_LINEAR = ("A_ub", "b_ub", "A_eq", "b_eq", "lb", "ub")


def to_problem(tree: Any, folder: Path) -> Problem:
    """File names in the tree are relative to `folder`."""
    lazy: dict[Path, LazyRows] = {}  # so that a large file that is named twice is read once

    def array(name: str, value: Any) -> Any:
        if isinstance(value, list):
            check_cells(name, value)
        with located(name):
            return array_of(value, folder, lazy)

    tree = checked_keys(tree, _ROOT, required=("sense", "components"))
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


def _listed(trees: Any, place: str, what: str) -> list[tuple[Any, str]]:
    trees = [trees] if isinstance(trees, dict) else trees
    if not isinstance(trees, list):
        raise InputError(f"{place} must be a list of {what}")
    return [(tree, f"{place}[{k}]") for k, tree in enumerate(trees)]


def _groups(trees: Any, place: str, array: Reader) -> list[Group]:
    return [_group(tree, own, array) for tree, own in _listed(trees, place, "groups")]


def _group(tree: Any, place: str, array: Reader) -> Group:
    with located(place):
        tree = checked_keys(tree, _GROUP, required=("numerator",))
    terms = [_term(tree[key], f"{place}.{key}", array) for key in _GROUP[:2] if key in tree]
    with located(place):
        built: Any = terms[0] / terms[1] if len(terms) > 1 else terms[0]
        if "apply" in tree:
            built = elementwise.applied(_word("apply", tree["apply"], tuple(OUTERS)), built)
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
            checked_keys(
                tree, ("kind", *sorted(every), "weight", *_SUMS.values()), required=("kind",)
            )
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
        tree = checked_keys(tree, ("kind", *parameters, "weight"), required=tuple(required))
        term = KINDS[word](**{name: array(name, tree[name]) for name in tree if name in parameters})
    term._place = place
    return term


def _sum(tree: Tree, word: str, place: str, array: Reader) -> Term:
    key = _SUMS[word]
    with located(place):
        listed = _listed(
            checked_keys(tree, ("kind", key, "weight"), required=(key,))[key], key, "terms"
        )
        if not listed:
            raise InputError(f"{key} is empty")
    terms: list[Any] = [_term(one, f"{place}.{own}", array) for one, own in listed]
    with located(place):
        added = sum(terms[1:], terms[0])
        return added.sum() if word == "total" else added


def _sets(tree: Any, array: Reader, folder: Path, n: int) -> list[Any]:
    tree = checked_keys(tree, (*_LINEAR, "ball", "mps", "lp", "inequalities"))
    linear = {key: array(key, tree[key]) for key in _LINEAR if key in tree}
    if "lb" in linear:  # in a file, inf means no bound on either side
        lb = dense(whole("lb", linear["lb"], missing=-np.inf))
        linear["lb"] = Labelled(np.where(lb == np.inf, -np.inf, lb), axes("lb", linear["lb"]))
    sets: list[Any] = [Polyhedron(**linear)]
    if "ball" in tree:
        with located("ball"):
            ball = checked_keys(tree["ball"], ("center", "radius"), required=("center", "radius"))
            sets.append(Ball(**{name: array(name, value) for name, value in ball.items()}))
    for key in (key for key in ("mps", "lp") if key in tree):
        with located(key):
            path = file_path(tree[key], folder)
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


def _word(name: str, value: Any, known: tuple[str, ...]) -> str:
    word = value.strip().lower().replace("-", "_") if isinstance(value, str) else None
    if word is None or word not in known:
        raise unknown(name, value, known)
    return word
