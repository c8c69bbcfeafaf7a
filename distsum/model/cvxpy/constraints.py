"""The user's constraints. With the sign of D known, N/D ≤ level is ±(N − level·D) ≤ 0."""

from typing import Any

import numpy as np

from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.model.cvxpy import cones
from distsum.model.cvxpy.linear import Linear, Slots, text
from distsum.model.cvxpy.nodes import Extremum
from distsum.model.cvxpy.program import Constraint, Program
from distsum.model.cvxpy.ratios import Ratios, collected, require_sign, sides
from distsum.model.cvxpy.signs import SignProver

_UNREACHED = 1e99  # `Chain.inverse` gives more than this for a value that no ratio has


def add_convex(program: Program, constraints: list[Any]) -> list[Constraint]:
    """Returns the rows with ratios, which must wait until the others can tell their signs."""
    waiting = []
    for k, constraint in enumerate(constraints):
        if (found := cones.as_rows(program, constraint)) is None:
            program.add(constraint)
            continue
        linear, equal = found
        entries = np.arange(linear.m)
        if not equal:
            linear, entries = pieces(program.slots, linear)
        ratio = _rows_with_ratios(program.slots, linear, constraint)
        rows = Constraint(linear[~ratio] if ratio.any() else linear, equal, k, entries[~ratio])
        program.require(rows, lambda _, c=constraint: f"the constraint {text(c)}")  # type: ignore[misc]
        waiting += [Constraint(linear[ratio], equal, k, entries[ratio])] if ratio.any() else []
    return waiting


def pieces(slots: Slots, linear: Linear) -> tuple[Linear, Array]:
    """Constraint with the same largest value, for a max of ratios is as large as its largest piece.

    Also returns the row that each came from.
    """
    kept, parts, sources = np.ones(linear.m, bool), [], []
    for node, places in slots.split(linear.A.indices):
        if isinstance(node, Extremum):
            rows = linear.owners[places]
            fit = (linear.counts[rows] == 1) & (linear.A.data[places] * node.sign > 0)
            places, rows, k = places[fit], rows[fit], node.members.shape[1]
            own = node.pieces[node.members[linear.A.indices[places] - node.first]]
            own, back = pieces(
                slots, own * linear.A.data[places].repeat(k) + linear.b[rows].repeat(k)
            )
            kept[rows] = False
            parts.append(own)
            sources.append(rows.repeat(k)[back])
    if not parts:
        return linear, np.arange(linear.m)
    return Linear.stacked([linear[kept], *parts]), np.concatenate([np.flatnonzero(kept), *sources])


def _rows_with_ratios(slots: Slots, linear: Linear, constraint: Any) -> Array:
    ratio = linear.rows_with(slots.fact(linear, "fractional"))
    extreme = any(isinstance(node, Extremum) for node, _ in slots.split(linear.A.indices))
    if extreme or (linear.counts[ratio] > 1).any():
        raise InputError(
            f"the constraint {text(constraint)} is not convex in general: each ratio can only be "
            "compared with a number. To raise the least of several ratios, maximise their min; "
            "and write 1/x as inv_pos(x)"
        )
    return ratio


def add_ratios(program: Program, signs: SignProver, rows: Constraint, constraint: Any) -> None:
    assert rows.entries is not None
    for ratios in collected(program.slots, rows.linear):
        for linear in _multiplied_out(program, signs, ratios, rows.equal, constraint):
            own = Constraint(linear, rows.equal, rows.origin, rows.entries[ratios.rows])
            program.require(own, lambda _: f"the constraint {text(constraint)}")


def _multiplied_out(
    program: Program, signs: SignProver, ratios: Ratios, equal: bool, constraint: Any
) -> list[Linear]:
    slots, chain, numerator = program.slots, ratios.chain, ratios.numerator
    denominator = ratios.denominator.spread(numerator.m)
    if equal and chain.outers:
        raise InputError(f"in {text(constraint)}, only a plain ratio can be held equal to a number")
    sense = np.sign(ratios.weight) * (1.0 if chain.rising else -1.0)
    level = chain.inverse(-ratios.constant, 1)
    if equal:
        return [numerator - denominator * level]
    sized = slots.plainly_nonnegative(numerator)
    in_front = (sized | (ratios.node.apply == "abs")) & (sense > 0) & (level > 0)
    side = sides(program, signs, ratios, in_front & (slots.curvatures(denominator) == 0))[0]
    numerator, denominator = (
        numerator * np.broadcast_to(side, numerator.m),
        denominator * np.broadcast_to(side, numerator.m),
    )
    level = np.where(sense < 0, np.maximum(level, chain.floor), level)
    far = np.abs(level) > _UNREACHED
    found = [
        (numerator - denominator * (level * ~far)) * (sense * ~far) - np.sign(level) * sense * far
    ]
    if ratios.even:
        if chain.floor != 0:
            raise InputError(f"{ratios.name(slots, 0)} is not monotone in its ratio")
        where, why = ratios.part(slots, "ratio"), "for its size to be bounded from below"
        above = (sense < 0) & (level > 0)
        require_sign(signs, numerator, 1.0 * above, where, why)
        found = [found[0] * ((sense > 0) | above)]
        found.append(
            (-numerator - denominator * (level * ~far))
            * ((sense > 0) & ~far & ~(sized & (side > 0)))
        )
    elif chain.has_edge:
        inside = denominator * chain.floor - numerator
        found.append(inside * ((sense > 0) & (slots.curvatures(inside) >= 0)))
    return found
