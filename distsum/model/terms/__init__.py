"""The terms. To add one, write its file and list it here."""

from distsum.model.terms.affine import Affine
from distsum.model.terms.base import Term
from distsum.model.terms.cobb_douglas import CobbDouglas
from distsum.model.terms.exp import Exp
from distsum.model.terms.log import Log
from distsum.model.terms.norm import Norm
from distsum.model.terms.power import Power
from distsum.model.terms.quadratic import Quadratic

KINDS: dict[str, type[Term]] = {
    term._kind: term for term in (Affine, CobbDouglas, Norm, Quadratic, Log, Power, Exp)
}
