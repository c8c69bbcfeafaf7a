"""Code outside model/ sees terms and scalar functions only through their interfaces."""

import ast
import re
from pathlib import Path

import pytest

import distsum
from distsum.model.functions import OUTERS, ScalarFunction
from distsum.model.terms import KINDS
from distsum.model.terms.base import Term
from distsum.model.terms.rows import TermRows

PACKAGE = Path(distsum.__file__).parent
INTERFACE_MODULES = ("base", "rows")


def descendants(base):
    return [one for child in base.__subclasses__() for one in (child, *descendants(child))]


CONCRETE = {one.__name__ for base in (Term, TermRows, ScalarFunction) for one in descendants(base)}
CONCRETE |= {"Custom", "CustomRows"}  # which are loaded only on demand
NAMES = {*KINDS, *OUTERS, *CONCRETE, "custom"}


def violation(node):
    """Return what is wrong with this node of a syntax tree, or None."""
    if isinstance(node, ast.ImportFrom):
        package, _, module = (node.module or "").rpartition(".")
        if package == "distsum.model.terms" and module not in INTERFACE_MODULES:
            return "imports a concrete term's module"
    if isinstance(node, ast.Attribute) and node.attr in ("fields", "_kind", "_Rows"):
        return None if ast.unparse(node.value).endswith("dtype") else "reads a private attribute"
    is_test = isinstance(node, ast.Compare) or (
        isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass")
    )
    if not is_test:
        return None
    text = ast.unparse(node)
    if re.search(r"\b(isinstance|issubclass|type)\(", text):
        names = {one.id for one in ast.walk(node) if isinstance(one, ast.Name)}
        if names & CONCRETE:
            return "tests a class"
    strings = {one.value for one in ast.walk(node) if isinstance(one, ast.Constant)}
    if re.search(r"\.(name|_apply|_signature)\b", text) and strings & NAMES:
        return "tests a name"
    return None


def violations(source):
    found = ((node, violation(node)) for node in ast.walk(ast.parse(source)))
    return [f"line {node.lineno} {what}" for node, what in found if what]


def test_nothing_outside_the_model_tells_terms_apart():
    paths = [path for path in PACKAGE.rglob("*.py") if PACKAGE / "model" not in path.parents]
    paths.remove(PACKAGE / "__init__.py")  # which exports the terms
    assert len(paths) > 100
    found = {str(path.relative_to(PACKAGE)): violations(path.read_text()) for path in paths}
    assert {path: lines for path, lines in found.items() if lines} == {}


@pytest.mark.parametrize(
    "source",
    [
        "from distsum.model.terms.residuals import NormRows",
        "isinstance(term, (Affine, float))",
        "type(outer) is Logarithm",
        "term.name in ('Quadratic', 'Exp')",
        "group._apply == 'abs'",
        "term._kind",
        "term.fields['b']",
    ],
)
def test_the_scan_finds_each_kind_of_violation(source):
    assert violations(source)
