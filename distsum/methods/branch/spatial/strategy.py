"""How to search: in which space, and how much work to spend on a node.

The numbers were chosen by timing sums of rates, of efficiencies and of linear ratios. Within a
factor of two of each, the time changes little.
"""

from typing import NamedTuple

import numpy as np

from distsum.methods.branch.outlook import branches_on_variables
from distsum.methods.branch.search import MANY_BOUNDS
from distsum.methods.branch.spatial.graph import FAR
from distsum.model.terms.cobb_douglas import CobbDouglasRows
from distsum.model.terms.residuals import ResidualRows
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem

ROUNDED = 1e-13  # exponents that add up to within this of 1 are taken to add up to 1


class Effort(NamedTuple):
    probes: int = 200  # ranges that further LPs try to narrow, in each pass over a node
    rounds: int = 60  # of cuts, for a node's LP
    probe_rounds: int = 3  # and for each of those further LPs
    life: int = 10  # solves that a cut may stay slack
    smoothing: float = 0.3  # the share of the way to a solution by which tangents follow it
    share: float = 0.01  # of the node's gap, that a cut must be worth
    worthwhile: float = 0.05  # the share of a range that an LP must be able to remove
    shrunk: float = 0.7  # a node whose error has fallen to this share is solved again, not split


# Norms, squares and above all means need many tangents, which are costly to find again.
_WITH_NORMS = Effort(probe_rounds=10, life=20, share=0.005)
_WITH_MEANS = Effort(probe_rounds=20, life=30, smoothing=0.1, share=0.02)
_REDUCED = Effort(probes=0, smoothing=0.9, share=0.05)


class Strategy(NamedTuple):
    projective: bool  # see Lifting
    regular: bool  # LPs can find a finite range for every denominator and its logarithm
    reduced: bool  # branch on the variables, with an LP in those alone
    effort: Effort


def strategies(whole: PresolvedProblem, clear: bool) -> list[Strategy]:
    """The best first. The next is for a search that rounding or a 0/0 has brought to a halt.

    `clear` says that the denominators are affine and well away from zero.
    """
    parts, region = whole.block.parts, whole.region
    terms = [atom.term for part in parts + limit_parts(whole) for _, atom in part.atoms]
    means = [term for term in terms if isinstance(term, CobbDouglasRows)]
    # Whether x = y/t makes each term a convex or concave function of (y, t), over t.
    homogeneous = all(term.affine or term.name in ("Norm", "CobbDouglas") for term in terms)
    homogeneous &= all(term.degree.max() <= 1 + ROUNDED for term in means)
    bounded = is_bounded(whole)
    ends = np.concatenate([region.enclosure.lb, region.enclosure.ub])
    many_bounds = (np.isfinite(ends) & (ends != 0)).sum() > max(MANY_BOUNDS, region.rows)
    # With t = 1, components without a denominator stay convex, and bounds stay bounds.
    prefers_plain = bounded and (many_bounds or any(part.denominator is None for part in parts))
    charts = [not prefers_plain, prefers_plain] if homogeneous else [False]
    reduced = branches_on_variables(whole)
    norms = bool(region.balls) or any(isinstance(t, ResidualRows) for t in terms)
    effort = _REDUCED if reduced else _WITH_MEANS if means else _WITH_NORMS if norms else Effort()
    if reduced and not bounded:
        effort = effort._replace(probes=whole.n + 1)
    regular = bounded and clear and not reduced
    return [Strategy(projective, regular, reduced, effort) for projective in charts]


def is_bounded(whole: PresolvedProblem) -> bool:
    return bool((np.abs(whole.region.implied_box) <= FAR * whole.scale).all())


def limit_parts(whole: PresolvedProblem) -> list[Part]:
    return [] if whole.nonlinear is None else whole.nonlinear.parts
