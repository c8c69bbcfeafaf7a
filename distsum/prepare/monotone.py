"""A lone φ(a·x + b) that is only quasi-convex, as an outer function of an affine term.

Its level sets are then stated by convex shortfalls, which the proof of a minimax needs.
"""

from dataclasses import replace

import numpy as np

from distsum.model.outer import Outer, PowerOf
from distsum.model.outer.chain import Chain
from distsum.model.outer.exponential import Exponential
from distsum.model.outer.logarithm import Logarithm
from distsum.model.terms.affine import AffineRows
from distsum.model.terms.exp import ExpRows
from distsum.model.terms.log import LogRows
from distsum.model.terms.power import PowerRows
from distsum.prepare.part import Part


def monotone_reformulation(part: Part) -> Part:
    numerator, chain = part.numerator, part.chain
    if part.denominator is not None or (outer := _bent_the_wrong_way(part)) is None:
        return part
    form = AffineRows(
        numerator.first, numerator.m, numerator.n, A=numerator.fields["A"], b=numerator.fields["b"]
    )
    form.whole = numerator.whole
    chain = chain or Chain(np.full(numerator.m, float(part.sense)), ())
    sense = part.sense if outer.rising else -part.sense
    return replace(
        part, numerator=form, sense=sense, chain=Chain(chain.factor, (outer, *chain.outers))
    )


def _bent_the_wrong_way(part: Part) -> Outer | None:
    outer: Outer
    if isinstance(part.numerator, LogRows):
        outer = Logarithm()
    elif isinstance(part.numerator, ExpRows):
        outer = Exponential()
    elif isinstance(part.numerator, PowerRows) and not part.numerator.affine:
        outer = PowerOf(part.numerator.p)
    else:
        return None
    return None if part.sense * outer.bend > 0 else outer
