"""The signs of ratios, which decide how their numerators and denominators may be lifted.

Let the denominator D be made positive, and the ratio N/D turned so that it is minimised. It is
quasi-convex if N is convex and D is affine; or D is concave and N ≥ 0; or D is convex and N ≤ 0
(Avriel, Diewert, Schaible and Zang, 1988). Under the same conditions the problem gains by moving
the epigraph variables in N and D toward their nodes, so that lifting them is exact.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.model.cvxpy.graph import text
from distsum.model.cvxpy.linear import Linear
from distsum.model.cvxpy.nodes import Ratio, Slots
from distsum.model.cvxpy.program import Constraint, Program, Where
from distsum.model.cvxpy.reductions import Reduction
from distsum.model.cvxpy.signs import SignProver
from distsum.model.functions.chain import Chain


class UnprovedSign(InputError):
    """A sign that a reduction needs was not proved. More constraints may yet prove it."""


@dataclass(frozen=True)
class Ratios:
    """Rows weight·outer(numerator/denominator) + constant, all with the same outer function."""

    node: Ratio  # any one with that outer function
    numerator: Linear
    denominator: Linear  # one row may serve all
    weight: Array
    constant: Array
    rows: Array  # their positions among the rows that they were collected from
    origins: Array  # their slots

    @property
    def chain(self) -> Chain:
        return Chain(self.weight, self.node.outers)

    @property
    def even(self) -> bool:
        return any(outer.even for outer in self.node.outers)

    @property
    def monotonicity(self) -> Array:
        """By row, +1 if it rises with its ratio (its size, if `even`), and −1 if it falls."""
        return np.sign(self.weight) * (1.0 if self.chain.rising else -1.0)

    def name(self, slots: Slots, i: int) -> str:
        """Return row i as a message names it."""
        node = slots.node(self.origins[i])
        entry = f"entry {self.origins[i] - node.first} of " if node.size > 1 else ""
        return f"{entry}{text(node.source)}"

    def part(self, slots: Slots, which: str) -> Where:
        """Return the function that names a part of each row, such as its numerator."""
        return lambda i: f"the {which} of {self.name(slots, i)}"


def collected(slots: Slots, linear: Linear) -> list[Ratios]:
    """Group rows weight·ratio + constant by their outer function and shared denominator."""
    alike: dict[Any, list[tuple[Ratio, Array]]] = defaultdict(list)
    for node, rows in slots.split(linear.A.indices):
        shared = node.first if node.denominator.m == 1 < len(rows) else None
        alike[node.apply, node.exponent, shared].append((node, rows))
    found = []
    for (*_, shared), members in alike.items():
        first = members[0][0]
        own = [(node, linear.A.indices[rows] - node.first) for node, rows in members]
        numerator, denominator = (
            Linear.stacked([n.numerator[at] for n, at in own]),
            first.denominator,
        )
        if shared is None:
            denominator = Linear.stacked([n.denominator.spread(n.size)[at] for n, at in own])
        rows = np.concatenate([rows for _, rows in members])
        weight, origins = linear.A.data[rows], linear.A.indices[rows]
        found.append(Ratios(first, numerator, denominator, weight, linear.b[rows], rows, origins))
    return found


def is_size_over_affine(slots: Slots, ratios: Ratios) -> Array:
    """Return a mask of rows like ‖Ax + b‖/D or |N/D| with an affine D: reprojection errors."""
    curved = slots.curvatures(ratios.numerator) != 0
    is_size = np.where(
        curved, slots.plainly_nonnegative(ratios.numerator), ratios.node.apply == "abs"
    )
    return is_size & (slots.curvatures(ratios.denominator) == 0)


def denominator_signs(
    program: Program, signs: SignProver, ratios: Ratios, assumable: Array
) -> tuple[Array, Array]:
    """Return the denominators' signs, and a mask of those whose proof took curved constraints.

    A denominator that takes both signs is refused, unless its rows are `assumable`. It is then
    assumed positive, as the depth of a point in front of a camera is. That is a restriction of the
    feasible set, and is recorded in `program.assumption`.
    """
    denominator, where = ratios.denominator, ratios.part(program.slots, "denominator")
    if denominator.m != len(assumable):
        assumable = np.array([assumable.all()])
    found, curved = np.ones(denominator.m), np.zeros(denominator.m, bool)
    rows, assumption = np.arange(denominator.m), program.assumption
    while True:
        if assumption is not None:  # after the first, further assumptions spare their proofs
            assumed, rows = rows[assumable[rows]], rows[~assumable[rows]]
            found[assumed] = np.where(signs.negative_on_polyhedron(denominator[assumed]), -1.0, 1.0)
        found[rows], (failed, curved[rows]) = signs.prove_signs(
            denominator[rows],
            lambda i, rows=rows: where(rows[i]),  # type: ignore[misc]
        )
        if failed is None:
            program.assumption = assumption
            return found, curved
        rows = rows[failed:]
        if not assumable[rows[0]]:
            raise UnprovedSign(
                f"{where(rows[0])} may change sign on the constraint set, which gives the ratio a "
                "pole; add constraints that keep it on one side of zero"
            )
        assumption = f"Only points where {where(rows[0])} is positive were searched."


def require_sign(signs: SignProver, linear: Linear, needed: Array, where: Where, why: str) -> Array:
    """Prove needed·row ≥ 0, and return a mask of the rows whose proof took curved constraints."""
    failed, curved = signs.prove_nonnegative(linear * needed, where)
    if failed is not None:
        raise UnprovedSign(
            f"{where(failed)} must be {'≥' if needed[failed] > 0 else '≤'} 0 on the whole "
            f"constraint set, {why}; if it is, add that as a constraint or a bound"
        )
    return curved


def lifted(
    program: Program,
    signs: SignProver,
    ratios: Ratios,
    goal: float,
    by_level: bool,
    *,
    worst: bool = False,
) -> Ratios:
    """Return ratios of the objective in variables and terms, with the constants in the numerators.

    The reduction is exact, given the signs that it proves: that of each denominator, and that of a
    numerator over a curved denominator. Only for a piece of a minimax may the former be assumed.

    Args:
        goal: +1 to minimise, and −1 to maximise.
        by_level: Whether these ratios are all of the objective. Their numerators then need their
            sign only at the optimum, so one feasible point with that sign is enough.
        worst: Whether the ratios are pieces of a max or min.
    """
    slots, numerator, denominator = program.slots, ratios.numerator, ratios.denominator
    above, below = ratios.part(slots, "numerator"), ratios.part(slots, "denominator")
    sense, curvature = goal * ratios.monotonicity, slots.curvatures(denominator)
    if np.isnan(curvature).any():
        raise InputError(
            f"{below(int(np.isnan(curvature).argmax()))} is neither convex nor concave"
        )
    native = slots.is_native(numerator)
    assumable = is_size_over_affine(slots, ratios) & (sense > 0) & worst
    # `hidden` marks the denominators, and `unseen` the numerators, whose sign the solver's own
    # checks would not find.
    denominator_sign, hidden = denominator_signs(program, signs, ratios, assumable)
    direction = sense * denominator_sign
    new_numerator = program.terms(numerator, direction, above)

    needed = _numerator_signs(slots, ratios, sense, denominator_sign)
    folded = ratios.constant != 0
    folded = folded if denominator.m == numerator.m else folded.any(keepdims=True)
    unseen = np.zeros(numerator.m, bool)
    if not by_level or ratios.even or not (needed * direction < 0).all():
        why = "for its denominator or the function outside it"
        why = why if ratios.node.outers else "since its denominator is curved"
        unseen = require_sign(signs, numerator, needed, above, why) | ~native
    else:
        solver_checks = (slots.is_native(denominator) & ~folded & ~hidden).all()
        if not solver_checks and not signs.negative_somewhere(numerator * direction, above):
            raise InputError(
                f"{above(0)} must be {'positive' if needed[0] > 0 else 'negative'} at some "
                "feasible point, since its denominator is curved"
            )

    hidden |= ~slots.is_native(denominator) | (folded & (curvature != 0))
    hidden |= (~native & assumable)[: denominator.m]
    new_denominator = program.terms(denominator, curvature, below)
    new_denominator = _made_affine(program, new_denominator, curvature, folded)
    new_denominator = _with_visible_sign(
        program, new_denominator, curvature, denominator_sign * hidden
    )
    sign_matters = (slots.curvatures(new_denominator) != 0) | ratios.even
    new_numerator = _with_visible_sign(
        program, new_numerator, direction, needed * (unseen & sign_matters)
    )
    if ratios.node.outers:
        return replace(ratios, numerator=new_numerator, denominator=new_denominator)
    new_numerator *= ratios.weight
    if folded.any():
        new_numerator += new_denominator.spread(numerator.m) * ratios.constant
    ones = np.ones(numerator.m)
    return replace(
        ratios, numerator=new_numerator, denominator=new_denominator, weight=ones, constant=0 * ones
    )


def _numerator_signs(slots: Slots, ratios: Ratios, sense: Array, denominator_sign: Array) -> Array:
    """Return the sign that each numerator must keep for its ratio to be quasi-convex, or 0."""
    curvature = slots.curvatures(ratios.denominator)
    needed = -sense * curvature
    if ratios.even:
        if (wrong := needed * denominator_sign < 0).any():
            raise InputError(f"{ratios.name(slots, int(wrong.argmax()))} is not quasi-convex")
        # The solver has its own rule for the size of a linear ratio.
        linear = (slots.curvatures(ratios.numerator) == 0) & (curvature == 0)
        return np.where(linear, 0.0, denominator_sign)
    if (
        ratios.chain.restricts_domain
    ):  # or lifting the numerator could bring the ratio into the domain
        lifts = (needed == 0) & ~slots.is_native(ratios.numerator) & (sense > 0)
        return np.where(lifts, denominator_sign, needed)
    return needed


def _made_affine(program: Program, linear: Linear, direction: Array, rows: Array) -> Linear:
    """Return the rows, with those in the mask lifted until they are affine."""
    if not rows.any():
        return linear
    return linear * ~rows + program.affine(linear * rows, direction, str)


def _with_visible_sign(program: Program, linear: Linear, direction: Array, sign: Array) -> Linear:
    """Return the rows made affine where `sign` is not 0, and add that sign as a linear constraint.

    The solver proves signs for itself, from less than is known here. The sign has been proved or
    assumed already, so the constraint only cuts off values of auxiliary variables.
    """
    sign = sign * ~program.slots.plainly_nonnegative(linear * sign)
    linear = _made_affine(program, linear, direction, sign != 0)
    if sign.any():
        program.rows.append(Constraint((linear * -sign)[sign != 0], Reduction.PROVED_SIGN))
    return linear
