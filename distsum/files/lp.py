"""The rows and bounds of a file in CPLEX's LP format. As with MPS, what is doubtful is refused."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.sparse

from distsum.core.errors import InputError, located, unknown
from distsum.files.solver_files import limit, model_text, named_polyhedron, not_continuous
from distsum.sets.shapes import Polyhedron

_SECTIONS = {
    "objective": r"(?:min|max)(?:imi[sz]e|imum)?(?:\s+multi-objectives)?",
    "rows": r"subject\s+to|such\s+that|st\.?|s\.t\.?",
    "bounds": r"bounds?",
    "integer": r"gen(?:erals?)?|integers?|bin(?:ary|aries)?",
    "semi": r"semi(?:s|-continuous)?",
    "other": r"sos|lazy\s+constraints|user\s+cuts|pwl(?:obj)?|general\s+constraints",
    "end": r"end",
}
_KEYWORDS = "|".join(f"(?P<{name}>{words})" for name, words in reversed(_SECTIONS.items()))
# A variable or a row may be called `end` or `max`; then an operator or a colon follows.
_HEADER = re.compile(rf"\s*(?:{_KEYWORDS})(?:\s*:?\s*$|\s+(?![\s:<>=]|free\s*$))", re.IGNORECASE)
_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<arrow><?->)|(?P<relation><=|=<|>=|=>|==|[<>=])|(?P<sign>[+-])|(?P<colon>:)"
    r"|(?P<name>[^\s\d:+\-<>=*^\[\],.;/](?:[^\s:+\-<>=*^\[\]]|\[[^\s\]]*\])*)|(?P<other>\S)"
)
_COMMENT = re.compile(r"\\\*(?:(?!\*\\)[^\n])*\*\\|\\[^\n]*")
_INFINITE = ("inf", "infinity")


class Token(NamedTuple):
    kind: str
    text: str
    line: int


def read_lp(path: Path, n: int = 0) -> Polyhedron:
    """A name that only Bounds has is a variable while there are fewer than n, and then a typo."""
    text = model_text(path)
    with located(str(path)):
        reader = _Reader(n)
        for section, tokens in _sections(text):
            try:
                reader.read(section, tokens)
            except InputError as error:
                raise InputError(f"line {reader.line}: {error}") from None
        return reader.polyhedron(path.name)


def _sections(text: str) -> Iterator[tuple[str, list[Token]]]:
    section, tokens = "", list[Token]()
    for number, line in enumerate(_COMMENT.sub(" ", text).split("\n"), 1):
        header = _HEADER.match(line)
        # Only these three are ever written on one line with what follows them.
        if header and (header.end() == len(line) or _opens(section, header.lastgroup)):
            yield section, tokens
            section, tokens, line = str(header.lastgroup), [], line[header.end() :]
        tokens += [Token(str(one.lastgroup), one[0], number) for one in _TOKEN.finditer(line)]
        if tokens and section in ("", "end"):
            fault = "comes after End; move it up" if section else "is not Minimize or Maximize"
            other = "; lp_solve's format is not read, but its MPS is" * (
                ";" in text and not section
            )
            raise InputError(f"line {number}: {line.strip()[:40]!r} {fault}{other}")
    if section != "end":
        raise InputError("truncated or not in CPLEX's LP format: it has no End line")


def _opens(section: str, following: str | None) -> bool:
    return (section, following) in (("", "objective"), ("", "rows"), ("objective", "rows"))


class _Reader:
    def __init__(self, n: int) -> None:
        self.line, self._n = 0, n
        self._tokens: list[Token] = []  # those that are left, the next one last
        self._columns: dict[str, int] = {}
        self._rows: dict[str, tuple[dict[int, float], float, float]] = {}
        self._bounds: dict[str, dict[int, float]] = {"lower": {}, "upper": {}}

    def read(self, section: str, tokens: list[Token]) -> None:
        self._tokens = [Token("end", "the section's end", tokens[-1].line if tokens else 0)] * 3
        self._tokens += reversed(tokens)
        while self._next().kind != "end":
            self.line = self._next().line
            if section == "objective":
                self._objective_token()
            elif section == "rows":
                self._row()
            elif section == "bounds":
                self._bound()
            elif section == "other":
                raise InputError("this section is not read: only linear rows and bounds are")
            else:
                kind = "integer" if section == "integer" else "semi-continuous"
                raise not_continuous(self._next().text, kind)

    def _objective_token(self) -> None:
        """The objective is ignored, but for the order that it gives to the variables."""
        token = self._take()
        if token.kind == "relation":
            raise InputError("a constraint stands in the objective; put Subject To above it")
        if token.kind == "name" and self._next().kind != "colon":
            self._columns.setdefault(token.text, len(self._columns))

    def _row(self) -> None:
        name = f"R{len(self._rows) + 1}"
        if self._next(1).kind == "colon":
            name, _ = self._take().text, self._take()
        if name in self._rows:
            raise InputError(f"row {name[:40]!r} is declared twice")
        limits = [self._limit_before()] if self._has_limit_before() else []
        entries, constant = self._sum()
        if not limits or self._next().kind == "relation":
            limits.append((self._relation(), self._value()))
        following = self._next()
        if (
            following.line == self.line
            and following.kind != "end"
            and self._next(1).kind != "colon"
        ):
            raise _expected("the row's end, as variables must stand on the left", following)
        sides = _sides(limits)
        lower, upper = sides.get("lower", -math.inf), sides.get("upper", math.inf)
        self._rows[name] = entries, lower - constant, upper - constant

    def _sum(self) -> tuple[dict[int, float], float]:
        entries, constant, first = dict[int, float](), 0.0, True
        while self._next().kind == "sign" or (first and self._next().kind != "relation"):
            value, first = self._sign(), False
            if has_number := self._next().kind == "number":
                value *= float(self._take().text)
            if math.isinf(value):
                raise InputError("a coefficient is too large for a 64-bit number")
            if self._next().kind == "name":
                column = self._columns.setdefault(self._take().text, len(self._columns))
                entries[column] = entries.get(column, 0.0) + value
            elif has_number:
                constant += value
            else:
                raise _expected("a coefficient or a variable", self._take())
        return entries, constant

    def _bound(self) -> None:
        limits = [self._limit_before()] if self._has_limit_before() else []
        if (token := self._take()).kind != "name":
            raise _expected("a variable", token)
        if len(self._columns) < self._n:
            self._columns.setdefault(token.text, len(self._columns))
        if token.text not in self._columns:
            raise unknown("variable", token.text, self._columns)
        if not limits and self._next().text.lower() == "free":
            limits, _ = [(">", -math.inf), ("<", math.inf)], self._take()
        elif not limits or self._next().kind == "relation":
            limits.append((self._relation(), self._value()))
        for side, value in _sides(limits).items():
            before = self._bounds[side].get(column := self._columns[token.text], value)
            if math.isfinite(before) and before != value:
                raise InputError(
                    f"{token.text[:40]!r} has two {side} bounds, {before:g} and {value:g}; keep one"
                )
            self._bounds[side][column] = value

    def _has_limit_before(self) -> bool:
        at = int(self._next().kind == "sign")
        number = self._next(at).kind == "number" or self._next(at).text.lower() in _INFINITE
        return number and self._next(at + 1).kind == "relation"

    def _limit_before(self) -> tuple[str, float]:
        value = self._value()
        return {"<": ">", ">": "<", "=": "="}[self._relation()], value

    def _relation(self) -> str:
        if (token := self._take()).kind != "relation":
            raise _expected("+, -, <=, >= or =", token)
        return token.text.strip("=") or "="

    def _sign(self) -> float:
        sign = 1.0
        while self._next().kind == "sign":
            sign *= -1.0 if self._take().text == "-" else 1.0
        return sign

    def _value(self) -> float:
        sign, token = self._sign(), self._take()
        if token.kind != "number" and token.text.lower() not in _INFINITE:
            raise _expected("a number, as variables must stand on the left", token)
        return sign * limit(float(token.text))

    def _next(self, skipped: int = 0) -> Token:
        return self._tokens[-1 - skipped]

    def _take(self) -> Token:
        token = self._next() if self._next().kind == "end" else self._tokens.pop()
        self.line = token.line
        return token

    def polyhedron(self, file: str) -> Polyhedron:
        if not (n := len(self._columns)):
            raise InputError("it has no variables")
        lb, ub = self._bounds["lower"], self._bounds["upper"]
        for name, column in self._columns.items():
            if ub.get(column, 0) < 0 and column not in lb:
                raise InputError(
                    f"{name[:40]!r} has a negative upper bound and no lower one, which solvers "
                    "take as 0 or as none; write both"
                )
        entries = [row[0] for row in self._rows.values()]
        lower, upper = np.reshape([row[1:] for row in self._rows.values()], (-1, 2)).T
        ends = np.cumsum([0, *map(len, entries)])
        stored = [v for row in entries for v in row.values()], [j for row in entries for j in row]
        A = scipy.sparse.csr_array((*stored, ends), shape=(len(entries), n), dtype=float)
        return named_polyhedron(file, A, list(self._rows), self._columns, (lower, upper), (lb, ub))


def _sides(limits: list[tuple[str, float]]) -> dict[str, float]:
    sides: dict[str, float] = {}
    for relation, value in limits:
        for side in {">": ["lower"], "<": ["upper"], "=": ["lower", "upper"]}[relation]:
            if side in sides:
                raise InputError("a range must read low <= … <= high")
            if value == (math.inf if side == "lower" else -math.inf):
                raise InputError(f"no point can meet the {side} limit {value:g}")
            sides[side] = value
    return sides


def _expected(what: str, token: Token) -> InputError:
    if token.kind == "arrow" or token.text in ("[", "*", "^"):
        kind = "indicator constraints" if token.kind == "arrow" else "products and quadratic terms"
        return InputError(f"{kind} are not read: only linear rows and bounds are")
    if token.text == ",":
        return InputError("a number has a comma; use a decimal point, and no separators")
    found = token.text if token.kind == "end" else repr(token.text[:40])
    return InputError(f"expected {what}, not {found}")
