"""What an outer function φ must supply. It is monotone from its `floor` up.

Its kernel is `kernel(data, r)`: φ(r), or NaN outside the domain, leaving φ′ and φ″ in `data`.
"""

import math
from typing import ClassVar

from distsum.compiled.kernels import Kernel
from distsum.compiled.structs import Struct
from distsum.core.types import Array
from distsum.model.terms.rows import Leading

Curve = tuple[Array, Array, Array]  # values, and first and second derivatives


class OuterData(Struct):
    kernel: int
    following: int  # the address of the next outer function, or 0
    p: float
    first: float
    second: float


class Outer:
    name: ClassVar[str]  # in a problem file
    kernel: ClassVar[Kernel]
    p = 0.0  # a parameter, for the kernel
    rising = True
    floor = -math.inf
    open_floor = False  # the floor itself is outside the domain
    even = False  # φ(r) = φ(|r|), so the floor is not the edge of its domain
    bend = 0  # the sign of φ″ above the floor; NaN if it has both
    steep_at_zero = True  # φ(0) = 0 and φ′(0) > 0, so that a kink at 0 stays one

    def curve(self, r: Array) -> Curve:
        """In plain NumPy. Outside the domain, the value is NaN."""
        raise NotImplementedError

    def inverse(self, values: Array) -> Array:
        """Where φ has these values, at or above the floor; or beyond it, if it never has them."""
        raise NotImplementedError

    def leading(self, r: Leading) -> Leading:
        raise NotImplementedError
