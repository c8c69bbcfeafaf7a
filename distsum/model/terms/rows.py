"""The rows of a term that one rank holds: their kernels, and the facts that the solver asks for.

A term has three kernels, which return a float:

- value(term, i, x, memo, exact): row i at x, or NaN outside its domain. It leaves in `term`
  whatever the other two need. With exact = 0 only a direction is wanted, and the function may be
  multiplied by any positive number. `memo` is 2n + 1 numbers that a term may fill once for each x;
  memo[0] is 0 until then.
- slope(term, i, x, memo, weight, out): add weight × the gradient to `out`. Outside the domain, the
  "gradient" points inward.
- bend(term, i, x, memo, weight, out, full): add weight × the Hessian to the lower triangle of
  `out`; or, if not `full`, a non-negative estimate of its size to the diagonal `out`.

It may also have a faster way to the direction of a step, in one pass:

- combine(term, i, x, weight, other, factor, out): set `out` to weight × the gradient plus factor ×
  the vector `other`, and return its squared norm.

The same function is stated once more in plain NumPy, as `local`, which the audit evaluates.
"""

import copy
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.kernels import Kernel
from distsum.compiled.linear import Rows
from distsum.compiled.products import column_moments, values_at
from distsum.compiled.structs import Doubles, Struct
from distsum.core.types import Array, Matrix
from distsum.sets.activity import ActivityBounds

KINK = 1e-140  # stands in for a zero that would be divided by
Mask = Any  # one truth value for each row, or one for all


class TermData(Struct):
    value: int
    gradient: int
    hessian: int
    combine: int
    atoms: int  # of a sum of terms: the address of the first
    along_row: int  # the gradient is first_derivative × a dense row of A
    rescales: int  # whether `exact` makes a difference
    n: int
    k: int
    A: Rows
    b: Doubles
    c: Doubles
    p: float
    # Left by `value`.
    exact: int
    last: float
    first_derivative: float
    second_derivative: float
    steep: int  # the slope is infinite here
    residual: Doubles
    scratch: Doubles


class Form(NamedTuple):
    """The affine functions Ax + b."""

    A: Matrix
    b: Array


class Leading(NamedTuple):
    """Functions that behave like coefficient·t^power as t → ∞ along some path."""

    coefficient: Array
    power: Array


class Local(NamedTuple):
    """Rows as functions of their k inner values z. Outside the domain, the value is NaN."""

    value: Array  # (m,)
    gradient: Array  # (m, k): the derivatives by z; 0 at a kink, and infinite on a vertical edge
    hessian_diagonal: Array  # (m, k): the second derivatives by each z alone


class Atom(NamedTuple):
    """One of the terms that are added up in a row: its own row of that number, or all its rows."""

    term: "TermRows"
    weights: Array  # for the term's rows
    summed: bool = False

    def gathered(self, values: Array, m: int) -> Array:
        """From one number for each of the term's rows, their sum in each of the m rows."""
        return np.full(m, values.sum()) if self.summed else values * 1.0

    def scattered(self, factors: Array) -> Array:
        """The weights of the term's rows in Σ factors × rows."""
        return self.weights * (factors.sum() if self.summed else factors)


Path = Callable[[Form], Leading]


class TermRows:
    name: ClassVar[str]
    kernels: ClassVar[tuple[Kernel, Kernel, Kernel]]  # value, slope, bend
    combine: Kernel | None = None
    affine = False
    kinked = False  # has a kink where its value is 0
    lipschitz = False  # with the Frobenius norm of each row's A as a modulus
    never_negative = False
    open_domain = False  # the edge of `domain` is outside it
    differentiable = True
    never_flat = False  # quasi-convex with no plateau: a first-order point of a row is its best

    def __init__(self, first: int, m: int, n: int, **fields: Any) -> None:
        self.first, self.m, self.n, self.fields = first, m, n, fields
        self.minimisers: dict[int, Array] = {}  # where `least` or `least_ratio` met them
        self.whole = m, 0  # the rows and the stored numbers of the term that these are taken from
        self.check()

    @property
    def atoms(self) -> list[Atom]:
        """The plain terms that these rows are a weighted sum of."""
        return [Atom(self, np.ones(self.m))]

    def mapped(self, change: "Callable[[TermRows], TermRows]") -> "TermRows":
        """With each of those terms changed."""
        return change(self)

    def values(self, x: Array, callbacks: Callbacks) -> Array:
        """In plain NumPy."""
        total = np.zeros(self.m)
        for atom in self.atoms:
            total += atom.gathered(
                atom.weights * atom.term.local(atom.term.arguments(x)).value, self.m
            )
        return total

    def check(self) -> None:
        """Refuse values that the term cannot take."""

    def bind(self, scale: Array, callbacks: Callbacks) -> TermData:
        value, slope, _ = self.kernels
        data = TermData(value=value.address, gradient=slope.address, n=self.n)
        self.fill(data, scale)
        return data

    def bind_curvature(self, data: TermData) -> None:
        data.hessian = self.kernels[2].address

    def fill(self, data: TermData, scale: Array) -> None:
        raise NotImplementedError

    def arguments(self, x: Array) -> Array:
        """What `local` takes: the m×k values of `inner`, less `base`."""
        if (form := self.inner()) is None:
            return np.empty((self.m, 0))
        return values_at(form.A, form.b - self.base, x).reshape(self.m, -1)

    @property
    def base(self) -> Array | float:
        """The part of each inner constant that `local` adds itself, so that no digits are lost."""
        return 0.0

    def pull_back(self, x: Array, slopes: Array, squares: Array, bends: Array) -> Array:
        """By variable, with z the arguments: Σ slopes·∂z, Σ squares·(∂z)² and Σ bends·(∂z)²."""
        form = self.inner()
        assert form is not None
        return column_moments(form.A, slopes.ravel(), squares.ravel(), bends.ravel())

    def steep_at(self, x: Array) -> bool:
        """Whether some argument has an infinite slope at x."""
        return False

    def local(self, z: Array) -> Local:
        """The rows at these arguments."""
        raise NotImplementedError

    def with_inner(self, A: Matrix, b: Array) -> Self:
        """The same function of other affine functions."""
        other, old = copy.copy(self), self.fields
        A = A.reshape(old["A"].shape) if old["A"].ndim == 3 else A
        other.fields, other.minimisers = old | {"A": A, "b": b.reshape(old["b"].shape)}, {}
        return other

    def moved(self, origin: Array) -> Self:
        """A copy of these rows, in the variables x − origin."""
        if (form := self.inner()) is None:
            return copy.copy(self)
        return self.with_inner(form.A, values_at(*form, origin) if origin.any() else form.b)

    def curvature(self, activity: ActivityBounds) -> tuple[Mask, Mask]:
        """Which rows are convex on X, and which concave.

        A row that is neither spoils its whole group, so the search may end at the first such.
        """
        raise NotImplementedError

    def quasi_convex(self, sense: int, activity: ActivityBounds) -> bool:
        """Whether sense × the rows are quasi-convex on X."""
        return bool(np.all(self.curvature(activity)[sense < 0]))

    def convex_over_affine(self) -> Mask:
        """Which rows stay convex when divided by any positive affine function."""
        return False

    def inner(self) -> Form | None:
        """The affine functions inside the term, one for each row or k for each."""
        return None

    def pattern(self) -> Any:
        """A sparse matrix, of one row for each or k, with an entry wherever a gradient has one."""
        form = self.inner()
        return None if form is None or isinstance(form.A, np.ndarray) else form.A

    def domain(self) -> Form | None:
        """Functions that must be ≥ 0, one for each row."""
        return None

    def positive_variables(self) -> Array | None:
        """A mask of the variables that must be ≥ 0, with an infinite slope at 0."""
        return None

    def flatten_pinned(self, activity: ActivityBounds, inside: Array) -> None:
        """Make constant the rows that X holds on the edge of their domain."""

    def sign_form(self) -> Form | None:
        """Affine functions with the signs of the rows, if there are such."""
        return None

    def level_rows(self, sense: int, level: Array) -> Form | None:
        """Affine functions that are ≤ 0 just where sense·row ≤ sense·level, if there are any."""
        return None

    def zero_set(self, i: int) -> Form | None:
        """Functions that all vanish where row i is zero or infinite."""
        return None

    def first_against(self, sign: Array, activity: ActivityBounds) -> int | None:
        """The first row for which sign × row is, or may be, negative somewhere on X."""
        if (form := self.sign_form()) is not None:
            return activity.first_negative(*form, sign)
        proved = (sign == 0) | ((sign > 0) & self.known_nonnegative())
        for side in (1, -1):
            if not proved[sign == side].all():
                proved |= (sign == side) & (self.least(side, activity, True) >= 0)
        return None if proved.all() else int(proved.argmin())

    def known_nonnegative(self) -> Array:
        """A mask of the rows that are ≥ 0 wherever they are defined."""
        return np.full(self.m, self.never_negative)

    def least(self, sense: int, activity: ActivityBounds, by_lp: bool) -> Array:
        """Lower bounds on sense × each row over X; −inf where none is known."""
        return np.full(self.m, 0.0 if sense > 0 and self.never_negative else -np.inf)

    def least_ratio(
        self,
        sign: Array,
        side: Array,
        denominator: "TermRows",
        activity: ActivityBounds,
        by_lp: bool,
    ) -> Array:
        """Lower bounds on (sign × row)/(side × bottom's row), whose denominator is ≥ 0."""
        return np.where((sign > 0) & self.known_nonnegative(), 0.0, -np.inf)

    def attains_least_ratio(self, denominator: "TermRows") -> Array:
        """A mask that is False where no x reaches `least_ratio`: those rows are never skipped."""
        return np.full(self.m, True)

    def holder(self) -> tuple[float, Array] | None:
        """The Hölder order, and each row's modulus."""
        return None

    def leading(self, path: Path) -> Leading | None:
        return None
