"""The struct through which kernels evaluate a term, and the kernels that a term supplies.

Each of these kernels returns a float.

- value(term, i, x, memo, exact) returns row i at x, or NaN outside its domain, and leaves in `term`
  whatever the other kernels need. With exact = 0 only the gradient's direction is wanted, so the
  row may be multiplied by any positive number. `memo` is 2n + 1 numbers that a term may fill once
  for each x; memo[0] is 0 until then.
- gradient(term, i, x, memo, weight, out) adds weight × the gradient to `out`. Outside the domain it
  adds a direction that points into the domain.
- hessian(term, i, x, memo, weight, out, full) adds weight × the Hessian to the lower triangle of
  `out`. Unless `full`, it adds a non-negative estimate of the diagonal to the vector `out`.
- combine(term, i, x, weight, other, factor, out) is optional. In one pass, it sets `out` to
  weight × the gradient + factor × the vector `other`, and returns the squared norm of that.
"""

from distsum.compiled.linear import Rows
from distsum.compiled.structs import Doubles, Struct


class TermData(Struct):
    """The rows of a term, laid out for kernels."""

    value: int  # this and the next three are the addresses of the kernels
    gradient: int
    hessian: int
    combine: int
    atoms: int  # of a sum of terms: the address of the first summand
    function: int  # of a term φ(a·x + b) without a kernel of its own: the address of φ's data
    along_row: int  # whether the gradient is first_derivative × a dense row of A
    rescales: int  # whether `exact` makes a difference
    n: int  # the number of variables
    k: int  # the number of arguments of each row
    A: Rows  # this and the next three are coefficients, whose meaning is the term's own
    b: Doubles
    c: Doubles
    p: float
    # The value kernel sets the remaining fields.
    exact: int
    last: float  # the value
    first_derivative: float  # by the argument, if the row has only one
    second_derivative: float
    steep: int  # whether the derivative is infinite at this point
    residual: Doubles
    scratch: Doubles
