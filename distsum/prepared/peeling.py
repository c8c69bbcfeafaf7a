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
from distsum.prepared.part import Part


def peeled(part: Part) -> Part:
    top, chain = part.top, part.chain
    if part.bottom is not None or (outer := _bent_the_wrong_way(part)) is None:
        return part
    form = AffineRows(top.first, top.m, top.n, A=top.fields["A"], b=top.fields["b"])
    form.whole = top.whole
    chain = chain or Chain(np.full(top.m, float(part.sense)), ())
    sense = part.sense if outer.rising else -part.sense
    return replace(part, top=form, sense=sense, chain=Chain(chain.factor, (outer, *chain.outers)))


def _bent_the_wrong_way(part: Part) -> Outer | None:
    outer: Outer
    if isinstance(part.top, LogRows):
        outer = Logarithm()
    elif isinstance(part.top, ExpRows):
        outer = Exponential()
    elif isinstance(part.top, PowerRows) and not part.top.affine:
        outer = PowerOf(part.top.p)
    else:
        return None
    return None if part.sense * outer.bend > 0 else outer
