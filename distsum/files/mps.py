"""The rows and bounds of an MPS file. A line is either read as it is written, or refused.

Solvers' readers are made to carry on: they skip an unknown row or a second bound, add a variable
for a misspelt name, and drop small coefficients. Each of those changes the constraint set.
"""

import math
import re
from array import array
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.sparse

from distsum.core.errors import InputError, located, unknown
from distsum.files.mps_fields import expected, fixed_fields, number
from distsum.files.solver_files import limit, model_text, named_polyhedron, not_continuous, spread
from distsum.sets.shapes import Polyhedron

_READ = ("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS")
_OF_OBJECTIVE = ("NAME", "OBJSENSE", "OBJSENS", "OBJSENCE", "OBJNAME", "QUADOBJ", "QMATRIX")
_NOT_LINEAR = (
    *("QCMATRIX", "CSECTION", "SOS", "SETS", "INDICATORS", "GENCONS", "PWLOBJ", "PWLNAM"),
    *("PWLCON", "LAZYCONS", "USERCUTS", "DELAYEDROWS", "MODELCUTS"),
)
_SECTIONS = {*_READ, *_OF_OBJECTIVE, *_NOT_LINEAR, "QSECTION", "ENDATA"}
# What each type of bound sets the lower and the upper one to; NaN stands for the line's value.
_BOUNDS = {
    "LO": (math.nan, None),
    "UP": (None, math.nan),
    "FX": (math.nan, math.nan),
    "FR": (-math.inf, math.inf),
    "MI": (-math.inf, None),
    "PL": (None, math.inf),
}
_DISCRETE = {"BV": "integer", "LI": "integer", "UI": "integer", "SI": "integer"}
_DISCRETE["SC"] = "semi-continuous"


def read_mps(path: Path) -> Polyhedron:
    text = model_text(path)
    with located(str(path)):
        if not re.search(r"(?im)^[ \t]*ENDATA", text):
            raise InputError("truncated or not an MPS file: it has no ENDATA line")
        lines, faults = text.split("\n"), []
        # Splitting at spaces reads both formats, unless a name in the fixed one has a space.
        for split in (str.split, fixed_fields):
            reader = _Reader()
            try:
                reader.read(lines, split)
            except InputError as error:
                faults.append((reader.line, str(error)))
            else:
                return reader.polyhedron(path.name)
        line, cause = max(faults, key=lambda fault: fault[0])  # the format that got further
        raise InputError(f"line {line}: {cause}")


class _Reader:
    def __init__(self) -> None:
        self.line = 0
        self.rows: dict[str, int] = {}
        self.types: list[str] = []
        self.columns: dict[str, int] = {}
        self.starts, self.indices, self.values = array("q"), array("q"), array("d")
        self.sides: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self.lb: dict[int, float] = {}
        self.ub: dict[int, float] = {}
        self._section = ""
        self._column, self._in_column = "", set[int]()
        self._integer = False
        self._sets: dict[str, str] = {}  # the name of each section's one vector
        self._negative: dict[int, int] = {}  # the line of each upper bound below 0

    def read(self, lines: list[str], split: Callable[[str], list[str]]) -> None:
        readers = {"ROWS": self._row, "COLUMNS": self._entries, "BOUNDS": self._bound}
        readers |= dict.fromkeys(self.sides, self._side)
        for self.line, line in enumerate(lines, 1):
            words = line.split()
            if not words or line[0] == "*" or words[0] == "*":
                continue
            if self._section == "ENDATA":
                if words[0].upper() in (*_READ, *_BOUNDS):
                    raise InputError(f"{line.strip()[:40]!r} comes after ENDATA; move it up")
            elif self._is_header(line, words):
                self._begin(words)
            elif self._section in readers:
                readers[self._section](words if split is str.split else split(line))
            elif len(words) > 1 and not (self._section[:1] == "Q" and words[0] in self.columns):
                # What is skipped must be of the objective, and not under a misspelt header.
                raise expected("a section's name" if self.rows else "the section ROWS", words)
        if self._section != "ENDATA":
            raise InputError("truncated: it has no ENDATA line")
        for column, line_number in self._negative.items():
            if column not in self.lb and self.ub[column] < 0:
                self.line = line_number
                raise InputError(
                    f"column {list(self.columns)[column]!r} has a negative upper bound and no "
                    "lower one, which solvers take as 0 or as none; add an MI or LO bound"
                )

    def _is_header(self, line: str, words: list[str]) -> bool:
        """A column may be called `name` or `rhs`, so a keyword alone does not make a header."""
        word = words[0].upper()
        if len(words) == 1:
            # OBJSENSE and OBJNAME are followed by a word on its own.
            follows = self._section.startswith("OBJ") or line[0].isspace()
            if word not in _SECTIONS and not follows:
                raise unknown("section", words[0], (*_READ, "ENDATA"))
            return word in _SECTIONS
        if word not in _SECTIONS or word in _READ or words[0] in self.rows:
            return False
        if self._section in ("", "NAME"):
            return True
        return not line[0].isspace() and (len(words) == 2 or word == "CSECTION")

    def _begin(self, words: list[str]) -> None:
        self._section = section = words[0].upper()
        if section == "QSECTION":
            linear = len(words) == 1 or self.types[self._row_number(words[1])] == "N"
        else:
            linear = section not in _NOT_LINEAR
        if not linear:
            raise InputError(
                f"the section {' '.join(words)[:40]} is not read: an MPS file can give only linear "
                "rows and bounds"
            )

    def _row(self, words: list[str]) -> None:
        if len(words) > 2 and words[2].startswith("$"):
            words = words[:2]
        if len(words) != 2:
            raise expected("a row's type and name", words)
        kind, name = words[0].upper(), words[1]
        if kind not in ("N", "L", "G", "E"):
            raise InputError(f"row {name[:40]!r} has the type {kind[:20]!r}; use N, L, G or E")
        if name in self.rows:
            raise InputError(f"row {name[:40]!r} is declared twice")
        self.rows[name] = len(self.types)
        self.types.append(kind)

    def _entries(self, words: list[str]) -> None:
        if len(words) == 3 and words[1].upper() == "'MARKER'":
            if (marker := words[2].upper()) not in ("'INTORG'", "'INTEND'"):
                raise InputError(f"the marker {marker[:20]} is not read")
            self._integer = marker == "'INTORG'"
            return
        name = words[0]
        if self._integer:
            raise not_continuous(name, "integer")
        pairs = self._pairs(words, 1, "a column, then one or two rows with their values")
        if name != self._column:
            if name in self.columns:
                raise InputError(
                    f"column {name[:40]!r} appears again after other columns; put its entries "
                    "together, or rename one if they are two variables"
                )
            self.columns[name] = len(self.starts)
            self.starts.append(len(self.values))
            self._column, self._in_column = name, set()
        for row_name, row, value in pairs:
            if row in self._in_column:
                raise InputError(f"column {name[:40]!r} has a second entry in row {row_name!r}")
            if math.isinf(value) and self.types[row] != "N":
                raise InputError(f"column {name[:40]!r} has an infinite entry in row {row_name!r}")
            self._in_column.add(row)
            if value:
                self.indices.append(row)
                self.values.append(value)

    def _side(self, words: list[str]) -> None:
        words = self._without_comment(words)
        if named := len(words) % 2:
            self._in_set(words[0])
        section, values = self._section, self.sides[self._section]
        for name, row, value in self._pairs(words, named, "one or two rows with their values"):
            value = limit(value)
            if values.setdefault(row, value) != value:
                raise InputError(f"row {name[:40]!r} has a second, different value in {section}")
            idle = self.types[row] in ("N", "L" if value > 0 else "G")
            if section == "RHS" and math.isinf(value) and not idle:
                raise InputError(f"no point can meet row {name[:40]!r}: its RHS is infinite")

    def _bound(self, words: list[str]) -> None:
        kind, *rest = self._without_comment(words)
        kind = kind.upper()
        if kind in _DISCRETE:
            name = next((word for word in (*rest[1:2], *rest) if word in self.columns), "")
            raise not_continuous(name, _DISCRETE[kind])
        if kind not in _BOUNDS:
            raise unknown("type of bound", words[0], _BOUNDS)
        value = math.nan
        if kind in ("LO", "UP", "FX"):
            if len(rest) < 2 or (rest[-1] in self.columns and rest[-2] not in self.columns):
                raise expected("a bound's type, column and value", words)
            value = limit(number(rest.pop()))
        elif len(rest) == 3 or (len(rest) == 2 and self._is_column_and_value(*rest)):
            number(rest.pop())  # some writers give every bound a value
        if len(rest) not in (1, 2):
            raise expected("a bound's type, column and value", words)
        if len(rest) == 2:
            self._in_set(rest[0])
        if (name := rest[-1]) not in self.columns:
            raise unknown("column", name, self.columns)
        lower, upper = (value if side != side else side for side in _BOUNDS[kind])
        self._set_bound(name, "lower", self.lb, lower, -math.inf)
        self._set_bound(name, "upper", self.ub, upper, math.inf)
        if upper is not None and upper < 0:
            self._negative[self.columns[name]] = self.line

    def _is_column_and_value(self, first: str, second: str) -> bool:
        return first in self.columns and second not in self.columns and not second[0].isalpha()

    def _set_bound(
        self, name: str, side: str, bounds: dict[int, float], value: float | None, none: float
    ) -> None:
        """A free side may get a bound later. Of two bounds, some solvers keep each."""
        if value is None:
            return
        if value == -none:
            raise InputError(f"column {name[:40]!r} has the {side} bound {value:g}")
        column = self.columns[name]
        if (before := bounds.get(column, none)) not in (none, value):
            raise InputError(
                f"column {name[:40]!r} has two {side} bounds, {before:g} and {value:g}; keep one"
            )
        bounds[column] = value

    def _pairs(self, words: list[str], first: int, what: str) -> list[tuple[str, int, float]]:
        words = self._without_comment(words)
        if len(words) - first not in (2, 4):
            raise expected(what, words)
        return [
            (words[at], self._row_number(words[at]), number(words[at + 1]))
            for at in range(first, len(words), 2)
        ]

    def _without_comment(self, words: list[str]) -> list[str]:
        for at in range(2, len(words)):
            word = words[at]
            if word[0] == "$" and word not in self.rows and word not in self.columns:
                return words[:at]
        return words

    def _row_number(self, name: str) -> int:
        if name not in self.rows:
            raise unknown("row", name, self.rows)
        return self.rows[name]

    def _in_set(self, name: str) -> None:
        if (first := self._sets.setdefault(self._section, name)) != name:
            raise InputError(
                f"{self._section} has a second set, {name[:40]!r} after {first[:40]!r}; give all "
                "its lines one name, or delete the set that does not apply"
            )

    def polyhedron(self, file: str) -> Polyhedron:
        if not self.columns:
            raise InputError("it has no variables")
        m, n, types = len(self.rows), len(self.columns), np.array(self.types)
        rhs = spread(self.sides["RHS"], m, 0.0)
        lower, upper = np.where(types == "L", -np.inf, rhs), np.where(types == "G", np.inf, rhs)
        names = list(self.rows)
        for row, width in self.sides["RANGES"].items():
            if math.isinf(rhs[row]) and types[row] != "N":
                raise InputError(f"row {names[row][:40]!r} has a range, but an infinite RHS")
            if types[row] == "L" or (types[row] == "E" and width < 0):
                lower[row] = rhs[row] - abs(width)
            elif types[row] != "N":
                upper[row] = rhs[row] + abs(width)
        kept = np.flatnonzero(types != "N")
        stored = np.array(self.values), np.array(self.indices), [*self.starts, len(self.values)]
        A = scipy.sparse.csc_array(stored, shape=(m, n)).tocsr()[kept]
        row_names = [names[row] for row in kept]
        return named_polyhedron(
            file, A, row_names, self.columns, (lower[kept], upper[kept]), (self.lb, self.ub)
        )
