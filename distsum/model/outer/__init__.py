"""Monotone functions to stand outside a ratio. To add one, write its file and list it here."""

from distsum.model.outer.absolute import Absolute
from distsum.model.outer.base import Outer
from distsum.model.outer.logarithm import Logarithm, LogarithmOfOnePlus
from distsum.model.outer.power import PowerOf

__all__ = ["OUTERS", "Outer", "PowerOf"]
OUTERS: dict[str, type[Outer]] = {
    outer.name: outer for outer in (Logarithm, LogarithmOfOnePlus, Absolute)
}
