"""From a problem to the tree of dictionaries that `schema.py` reads."""

import numpy as np

from distsum.core.errors import InputError
from distsum.files.schema import FORMAT_VERSION
from distsum.files.values import Tree
from distsum.inputs.names import RowLabels, storable
from distsum.model.group import Group
from distsum.model.labels import labels_of
from distsum.model.problem import Problem


def to_tree(problem: Problem) -> Tree:
    region = problem._region
    if region.customs or any(group._numerator._custom for group in problem._groups):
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
    tree |= {
        name: term._tree()
        for name, term in zip(("numerator", "denominator"), group._terms, strict=False)
    }
    return {key: value for key, value in tree.items() if value is not None}
