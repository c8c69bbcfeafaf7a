"""The objective: a sum of ratios and of convex or concave parts, or the worst of several."""

from typing import Any, NamedTuple

import numpy as np

from distsum.core.errors import InputError
from distsum.model.cvxpy.constraints import pieces
from distsum.model.cvxpy.graph import text
from distsum.model.cvxpy.linear import Linear
from distsum.model.cvxpy.nodes import Extremum, Ratio
from distsum.model.cvxpy.program import Constraint, Program
from distsum.model.cvxpy.ratios import Ratios, collected, lifted
from distsum.model.cvxpy.reductions import Reduction
from distsum.model.cvxpy.signs import SignProver


class Components(NamedTuple):
    """The components of the objective, in variables and terms."""

    sense: str  # as in `Problem`
    ratios: list[Ratios]
    others: Linear  # the components without a denominator


def components(program: Program, signs: SignProver, objective: Linear, goal: float) -> Components:
    """Split the objective into its components. `goal` is +1 to minimise and −1 to maximise."""
    rows = pieces(program.slots, objective * goal)[0] * goal
    for node, _ in program.slots.split(rows.A.indices):
        if isinstance(node, Extremum):
            raise InputError(
                f"{text(node.source)} is a max or min of ratios, which must be all the objective: "
                "a max that is minimised, or a min that is maximised"
            )
    earlier = set(program.lifted)
    found = (_sum if rows.m == 1 else _worst)(program, signs, rows, goal)
    if found.ratios:
        for node in [node for node in program.lifted if node not in earlier]:
            _cap(program, signs, node)
    return found


def _cap(program: Program, signs: SignProver, node: Any) -> None:
    """Bound an epigraph variable on its free side, so that branch and bound has a finite range.

    Where a numerator is 0, nothing else limits the variables of its denominator. This is our own
    heuristic. The cap lies the width of the node's range beyond the end of that range, so it cuts
    off no point at which the variable equals its node.
    """
    low, high = signs.range_of(node)
    far = high if node.curvature > 0 else -low
    cap = far + np.where(np.isfinite(high - low) & (high > low), high - low, np.abs(far))
    rows = np.isfinite(cap) & (cap > far)
    capped = (program.lifted[node] * node.curvature - cap)[rows]
    program.rows.append(Constraint(capped, Reduction.CAP))


def _sum(program: Program, signs: SignProver, total: Linear, goal: float) -> Components:
    """Return the components of a sum: each ratio, each term, and one for all that is affine."""
    slots = program.slots
    fractional = slots.fact(total, "fractional")
    each = Linear.of_slots(total.A.indices[fractional]) * total.A.data[fractional]
    rest = total.only(~fractional)
    # One ratio and a number are one ratio, for which more can be proved.
    alone = each.m == 1 and not rest.A.nnz
    if alone and not slots.node(each.A.indices[0]).outers:
        each, rest = each + rest.b, rest - rest.b
    by_level = alone and not rest.b.any()
    ratios = [lifted(program, signs, one, goal, by_level) for one in collected(slots, each)]
    curved = ~slots.fact(rest, "is_variable")
    each = Linear.of_slots(rest.A.indices[curved]) * rest.A.data[curved]
    each = program.terms(each, goal, _objective, lone=True)
    terms = slots.curvatures(each) != 0
    affine = rest.only(~curved) + each[~terms].gathered(np.zeros((~terms).sum(), int), 1)
    others = each[terms]
    if affine.A.nnz or affine.b.any() or not (ratios or terms.any()):
        others = Linear.stacked([others, affine])
    return Components("min" if goal > 0 else "max", ratios, others)


def _worst(program: Program, signs: SignProver, rows: Linear, goal: float) -> Components:
    """Return the components of a minimax or maximin, one for each of these pieces."""
    slots = program.slots
    fractional = rows.rows_with(slots.fact(rows, "fractional"))
    owners, counts = rows.owners, rows.counts
    for node, places in slots.split(rows.A.indices):
        own = owners[places]
        if isinstance(node, Ratio) and (
            (counts[own] > 1).any() or (node.outers and rows.b[own].any())
        ):
            raise InputError(
                f"{text(node.source)} is added to something else inside a max or min, which is not "
                "quasi-convex in general; bring each piece to one numerator and one denominator"
            )
    found = collected(slots, rows[fractional])
    # With one constant for all, a piece beats it exactly where its numerator has the better sign.
    level = len(found) == 1 and fractional.all() and (rows.b == rows.b[0]).all()
    by_level = bool(level) and _keeps_sign(found[0].node)
    ratios = [lifted(program, signs, one, goal, by_level, worst=True) for one in found]
    others = program.terms(rows[~fractional], goal, _objective, lone=True)
    return Components("minimax" if goal > 0 else "maximin", ratios, others)


def _keeps_sign(node: Any) -> bool:
    """Return whether the outer function of a ratio has the sign of the ratio."""
    return node.apply in (None, "log1p") and (node.exponent or 1) > 0


def _objective(_: int) -> str:
    return "the objective"
