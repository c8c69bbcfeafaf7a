"""The interface through which the solver sees a term: the rows of it that one rank holds.

Each row is a function of k *arguments* z, which for most terms are affine functions of x. X is the
feasible set, and `sense` is +1 to ask about the rows and −1 to ask about their negatives. A *kink*
is a point at which a row is not differentiable, as a norm is at 0.

A term states its function twice: in kernels (see term_data.py), and in NumPy as `local`, which the
audit evaluates. Methods that need its algebraic structure get that through `build`.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from distsum.compiled.callbacks import Callbacks
from distsum.compiled.kernels import Kernel
from distsum.compiled.products import column_moments, values_at
from distsum.core.types import Array, Matrix
from distsum.model.functions.base import Leading, ScalarFunction
from distsum.model.term_data import TermData
from distsum.sets.activity import ActivityBounds

KINK = 1e-140  # replaces a zero divisor in a derivative at a kink; its square does not underflow
Mask = Any  # one truth value for each row, or one for all
Built = TypeVar("Built", covariant=True)


class Form(NamedTuple):
    """An affine form: the vector of affine functions Ax + b."""

    A: Matrix
    b: Array


class Local(NamedTuple):
    """The rows' values, which are NaN outside the domain, and their derivatives by z."""

    value: Array  # (m,)
    gradient: Array  # (m, k): the derivatives by z; 0 at a kink, and infinite for a root at 0
    hessian_diagonal: Array  # (m, k): the second derivatives by each z alone


class Atom(NamedTuple):
    """One summand of a weighted sum of terms.

    Row i of the sum holds weights[i] × the term's row i. If `summed`, every row of the sum holds
    the weighted total of all the term's rows instead.
    """

    term: "TermRows"
    weights: Array  # for the term's rows
    summed: bool = False

    def gathered(self, values: Array, m: int) -> Array:
        """Return what each of the sum's m rows gets from these values of the term's rows."""
        return np.full(m, values.sum()) if self.summed else values * 1.0

    def scattered(self, factors: Array) -> Array:
        """Return the weights of the term's rows in Σᵢ factors[i] × row i of the sum."""
        return self.weights * (factors.sum() if self.summed else factors)


# A path x(t) is known by the leading-order terms that it gives to affine functions as t → ∞.
Path = Callable[[Form], Leading]


class TermBuilder(Protocol[Built]):
    """A method's way of reformulating terms, with a rule for each algebraic structure."""

    def affine(self, form: Form) -> Built:
        """Build the rows Aᵢ·x + bᵢ."""

    def univariate(self, function: ScalarFunction, form: Form) -> Built:
        """Build the rows φ(Aᵢ·x + bᵢ)."""

    def norm(self, form: Form, k: int) -> Built:
        """Build the Euclidean norm of each run of k affine functions."""

    def sum_of_squares(self, form: Form, k: int, constants: Array) -> Built:
        """Build the sum of the squares of each run of k affine functions, plus a constant."""

    def monomial(self, scales: Array, exponents: Matrix) -> Built:
        """Build the rows scalesᵢ·∏ⱼ xⱼ^exponentsᵢⱼ."""


class TermRows:
    """Rows `first` to `first` + m of a term in n variables.

    The defaults claim nothing, so a subclass overrides only what is true of it. `fields` holds the
    coefficients, and is private to model/.
    """

    name: str  # for messages
    kernels: tuple[Kernel, Kernel, Kernel]  # value, gradient and Hessian
    combine: Kernel | None = None
    function: ScalarFunction | None = None  # the φ of a term φ(a·x + b)
    custom = False  # the rows are a user's Python functions, whose structure is unknown
    differentiable = True  # a gradient is available, kinks apart
    affine = False
    kinked = False  # the rows have a kink where their value is 0
    radial = False  # the rows depend on their arguments only through the Euclidean norm of those
    log_arguments = False  # the arguments are linear in ln x, and not affine in x
    lipschitz = False  # the Frobenius norm of each row's A is a Lipschitz constant
    never_negative = False
    never_flat = False  # the rows are pseudoconvex or pseudoconcave: a KKT point is a row's best
    open_domain = False  # the functions of `domain` must be > 0, and not just ≥ 0
    superlinear = False  # the rows can grow faster than any multiple of ‖x‖
    exponential = False  # the rows grow exponentially, so their arguments' natural size is 1
    has_perspective = False  # t·row(y/t) is affine in (y, t), or a norm or a geometric mean

    def __init__(self, first: int, m: int, n: int, **fields: Any) -> None:
        self.first, self.m, self.n, self.fields = first, m, n, fields
        self.minimisers: dict[int, Array] = {}  # by row, as found by `least` or `least_ratio`
        self.whole = m, 0  # how many rows and stored numbers the whole term has
        self.check()

    @property
    def atoms(self) -> list[Atom]:
        """The summands, if these rows are a weighted sum of terms, and otherwise the rows alone."""
        return [Atom(self, np.ones(self.m))]

    def mapped(self, change: "Callable[[TermRows], TermRows]") -> "TermRows":
        """Return these rows with `change` applied to the term of each atom."""
        return change(self)

    def build(self, builder: TermBuilder[Built]) -> Built:
        """Return what the builder makes of these rows, which must be an atom and not `custom`."""
        raise NotImplementedError

    def coefficients(self) -> dict[str, Array | Matrix]:
        """Return the arrays that define the rows, by the names of the term's parameters."""
        return {name: one for name, one in self.fields.items() if getattr(one, "shape", ())}

    def number_from(self, offset: int) -> None:
        """Note the problem's index of the whole term's row 0, for error messages."""

    def values(self, x: Array, callbacks: Callbacks) -> Array:
        """Return the rows' values at x, computed in NumPy."""
        total = np.zeros(self.m)
        for atom in self.atoms:
            total += atom.gathered(
                atom.weights * atom.term.local(atom.term.arguments(x)).value, self.m
            )
        return total

    def gradients(self, x: Array, callbacks: Callbacks) -> Array:
        """Return the m×n gradients of `custom` rows. Others give theirs through `local`."""
        raise NotImplementedError

    def check(self) -> None:
        """Raise InputError if a coefficient is invalid."""

    def bind(self, scale: Array, callbacks: Callbacks) -> TermData:
        """Return the rows for kernels. `scale` holds the variables' typical sizes."""
        value, gradient, _ = self.kernels
        data = TermData(value=value.address, gradient=gradient.address, n=self.n)
        self.fill(data, scale)
        return data

    def bind_curvature(self, data: TermData) -> None:
        """Add the Hessian kernel, which is compiled only for the methods that ask for it."""
        data.hessian = self.kernels[2].address

    def fill(self, data: TermData, scale: Array) -> None:
        """Store the coefficients in the kernels' struct."""
        raise NotImplementedError

    def arguments(self, x: Array) -> Array:
        """Return the m×k arguments at x, which are the values of `inner` less `base`."""
        if (form := self.inner()) is None:
            return np.empty((self.m, 0))
        return values_at(form.A, form.b - self.base, x).reshape(self.m, -1)

    @property
    def arguments_per_row(self) -> int:
        """The number k of each row's arguments."""
        return 1

    def argument_matrix(self) -> Matrix | None:
        """Return a matrix with a nonzero wherever an argument depends on a variable, if known."""
        form = self.inner()
        return None if form is None else form.A

    def argument_jacobian(self, x: Array) -> Matrix:
        """Return the derivatives of the arguments by the variables."""
        form = self.inner()
        assert form is not None
        return form.A

    @property
    def base(self) -> Array | float:
        """The part of each constant of `inner` that `local` adds itself, to keep all digits."""
        return 0.0

    def pull_back(self, x: Array, first: Array, squares: Array, second: Array) -> Array:
        """Apply the chain rule from the arguments z to the variables.

        Return three rows, whose entries j are Σ first·∂z/∂xⱼ, Σ squares·(∂z/∂xⱼ)² and
        Σ second·(∂z/∂xⱼ)². The sums run over all m×k arguments.
        """
        form = self.inner()
        assert form is not None
        return column_moments(form.A, first.ravel(), squares.ravel(), second.ravel())

    def steep_at(self, x: Array) -> bool:
        """Return whether some argument has an infinite derivative at x."""
        return False

    def local(self, z: Array) -> Local:
        """Return the rows' values and derivatives at these m×k arguments."""
        raise NotImplementedError

    def with_inner(self, A: Matrix, b: Array) -> Self:
        """Return the same function of other affine functions."""
        other, old = copy.copy(self), self.fields
        A = A.reshape(old["A"].shape) if old["A"].ndim == 3 else A
        other.fields, other.minimisers = old | {"A": A, "b": b.reshape(old["b"].shape)}, {}
        return other

    def moved(self, origin: Array) -> Self:
        """Return a copy of these rows, in the variables x − origin."""
        if (form := self.inner()) is None:
            return copy.copy(self)
        return self.with_inner(form.A, values_at(*form, origin) if origin.any() else form.b)

    def curvature(self, activity: ActivityBounds) -> tuple[Mask, Mask]:
        """Return masks of the rows that are convex on X, and of those that are concave.

        A row that is neither spoils its whole group, so the search may end at the first such.
        """
        raise NotImplementedError

    def quasi_convex(self, sense: int, activity: ActivityBounds) -> bool:
        """Return whether sense × the rows are quasi-convex on X."""
        return bool(np.all(self.curvature(activity)[sense < 0]))

    def convex_over_affine(self) -> Mask:
        """Return a mask of the rows that stay convex over any positive affine denominator."""
        return False

    def inner(self) -> Form | None:
        """Return the arguments as affine functions, k for each row, if they are affine."""
        return None

    def single_index(self) -> Form | None:
        """Return one affine function for each row that determines it, with its sign if possible."""
        return None

    def argument_rows(self) -> "TermRows":
        """Return the rows a·x + b of a term that has a `function`."""
        raise NotImplementedError

    def absolute(self) -> "TermRows":
        """Return the absolute values of `affine` rows."""
        raise NotImplementedError

    def pattern(self) -> Any:
        """Return `argument_matrix` if it is sparse, and otherwise None."""
        matrix = self.argument_matrix()
        return None if isinstance(matrix, np.ndarray) else matrix

    def domain(self) -> Form | None:
        """Return affine functions, one for each row, that are ≥ 0 on its domain."""
        return None

    def positive_variables(self) -> Array | None:
        """Return a mask of the variables that must be ≥ 0, and have an infinite slope at 0."""
        return None

    def flatten_pinned(self, activity: ActivityBounds, inside: Array) -> None:
        """Make constant the rows that X holds on the boundary of their domain.

        `inside` is a point of X.
        """

    def sign_form(self) -> Form | None:
        """Return affine functions with the signs of the rows, if there are such."""
        return None

    def level_rows(self, sense: int, level: Array) -> Form | None:
        """Return affine functions that are ≤ 0 exactly where sense·row ≤ sense·level, or None."""
        return None

    def zero_set(self, i: int) -> Form | None:
        """Return affine functions that all vanish where row i is zero or infinite."""
        return None

    def first_against(self, sign: Array, activity: ActivityBounds) -> int | None:
        """Return the first row for which sign × row is, or may be, negative somewhere on X."""
        if (form := self.sign_form()) is not None:
            return activity.first_negative(*form, sign)
        proved = (sign == 0) | ((sign > 0) & self.known_nonnegative())
        for side in (1, -1):
            if not proved[sign == side].all():
                proved |= (sign == side) & (self.least(side, activity, True) >= 0)
        return None if proved.all() else int(proved.argmin())

    def known_nonnegative(self) -> Array:
        """Return a mask of the rows that are ≥ 0 wherever they are defined."""
        return np.full(self.m, self.never_negative)

    def least(self, sense: int, activity: ActivityBounds, by_lp: bool) -> Array:
        """Return lower bounds on sense × each row over X, or −inf. `by_lp` allows solving LPs."""
        return np.full(self.m, 0.0 if sense > 0 and self.never_negative else -np.inf)

    def least_ratio(
        self,
        sign: Array,
        side: Array,
        denominator: "TermRows",
        activity: ActivityBounds,
        by_lp: bool,
    ) -> Array:
        """Return lower bounds over X on (sign × row)/(side × the denominator's row).

        `side` is the sign of the denominator on X.
        """
        return self.least_ratio_by_sign(sign)

    def least_ratio_by_sign(self, sign: Array) -> Array:
        """Return those bounds of `least_ratio` that cost nothing: 0 where sign × row is ≥ 0."""
        return np.where((sign > 0) & self.known_nonnegative(), 0.0, -np.inf)

    def attains_least_ratio(self, denominator: "TermRows") -> Array:
        """Return a mask that is False where no x attains the bound of `least_ratio`."""
        return np.full(self.m, True)

    def holder(self) -> tuple[float, Array] | None:
        """Return an order α, and each row's L, such that |row(x) − row(y)| ≤ L·‖x − y‖^α."""
        return None

    def leading(self, path: Path) -> Leading | None:
        """Return the rows' leading-order terms along a path, if they are known."""
        return None
