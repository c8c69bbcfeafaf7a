"""The user's constraints. With the sign of D known, N/D ≤ level is ±(N − level·D) ≤ 0."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from cvxpy.atoms.affine.binary_operators import DivExpression

from distsum.core.errors import InputError
from distsum.core.tolerances import CANCELLATION
from distsum.core.types import Array
from distsum.model.cvxpy import cones
from distsum.model.cvxpy.evaluation import Evaluation
from distsum.model.cvxpy.graph import text
from distsum.model.cvxpy.linear import Linear
from distsum.model.cvxpy.nodes import Extremum, Ratio, Slots
from distsum.model.cvxpy.program import Constraint, Program, Where
from distsum.model.cvxpy.ratios import (
    Ratios,
    UnprovedSign,
    collected,
    denominator_signs,
    is_size_over_affine,
)
from distsum.model.cvxpy.reductions import Reduction
from distsum.model.cvxpy.signs import SignProver
from distsum.model.functions.chain import UNREACHABLE


class _Denominators(NamedTuple):
    """The denominators of a constraint's ratios, which must not be 0."""

    rows: Constraint  # with the denominators for its rows: positive ones, unless it is an equality
    slack: Linear  # what `SignProver.never_all_positive` adds to each
    where: Where


def add_convex(program: Program, constraints: list[Any]) -> list[Constraint]:
    """Add the rows without ratios, and return the others, whose signs these must first tell."""
    waiting = []
    for k, constraint in enumerate(constraints):
        if (found := cones.as_rows(constraint, program.canonicaliser.read)) is None:
            program.add(constraint)
            continue
        linear, equal = _without_residue(program, constraint, *found), found[1]
        entries = np.arange(linear.m)
        if not equal:
            linear, entries = pieces(program.slots, linear)
        ratio = _rows_with_ratios(program.slots, linear, constraint)
        if ratio.any():
            reduction = Reduction.CLEARED_DENOMINATOR
            waiting.append(Constraint(linear[ratio], reduction, equal, k, entries[ratio]))
            linear, entries = linear[~ratio], entries[~ratio]
        rows = Constraint(linear, Reduction.CANONICAL_FORM, equal, k, entries)
        program.require(rows, _place_of(constraint))
    return waiting


def pieces(slots: Slots, linear: Linear) -> tuple[Linear, Array]:
    """Return the rows with each max of ratios replaced by its pieces, and the row each came from.

    The reduction is exact for a constraint ≤ 0 and for a minimax, as the largest row is the same.
    """
    sources = np.arange(linear.m)
    while True:
        kept, parts, origins = np.ones(linear.m, bool), [], []
        for node, places in slots.split(linear.A.indices):
            if isinstance(node, Extremum):
                rows = linear.owners[places]
                fit = (linear.counts[rows] == 1) & (linear.A.data[places] * node.sign > 0)
                places, rows, k = places[fit], rows[fit], node.members.shape[1]
                own = node.pieces[node.members[linear.A.indices[places] - node.first]]
                parts.append(own * linear.A.data[places].repeat(k) + linear.b[rows].repeat(k))
                origins.append(sources[rows].repeat(k))
                kept[rows] = False
        if kept.all():
            return linear, sources
        linear = Linear.stacked([linear[kept], *parts])
        sources = np.concatenate([sources[kept], *origins])


def add_ratios(program: Program, waiting: list[Constraint], constraints: list[Any]) -> SignProver:
    """Add the constraints on ratios and the ratios' domains. Return a prover that knows them all.

    One such constraint may give the sign that another needs, so they are tried in rounds. A sign
    is assumed only when a round has proved nothing.
    """
    denominators: list[_Denominators] = []
    tasks: list[Callable[[SignProver, bool], None]] = [
        partial(
            _add_ratio_constraint, program, rows, ratios, constraints[rows.origin], denominators
        )
        for rows in waiting
        if rows.origin is not None
        for ratios in collected(program.slots, rows.linear)
    ]
    domains = _ratios_with_domains(program.slots)
    signs, assume = SignProver(program), False
    while tasks:
        failures = []
        for task in tasks:
            try:
                task(signs, assume)
            except UnprovedSign as error:
                failures.append((task, error))
        progress = len(failures) < len(tasks)
        if assume and not progress:
            raise InputError(str(failures[0][1]))
        tasks, assume = [task for task, _ in failures], not progress
        if progress:
            program.add_implied()
            signs = SignProver(program)
    count = len(program.rows)
    for ratios in domains:
        add_ratio_domains(program, signs, ratios)
    if len(program.rows) > count:
        program.add_implied()
        signs = SignProver(program)
    if _exclude_zero_denominators(program, signs, denominators):
        signs = SignProver(program)
    return signs


def add_ratio_domains(program: Program, signs: SignProver, ratios: Ratios) -> None:
    """Add N/D ≥ floor, where a logarithm or a power outside the ratio begins to be defined.

    The reduction is exact where that is a convex constraint, and is kept whether or not the value
    is used. Elsewhere the domain is left out, which is a relaxation.
    """
    slots, floor = program.slots, ratios.node.least_ratio
    try:
        sign = denominator_signs(program, signs, ratios, np.zeros(ratios.numerator.m, bool))[0]
    except UnprovedSign:  # which is refused later, if the ratio is used
        program.inexact.setdefault(Reduction.RELAXED_DOMAIN, ratios.node.source)
        return
    sign = np.broadcast_to(sign, ratios.numerator.m)
    margin = (ratios.numerator - ratios.denominator.spread(len(sign)) * floor) * sign
    rows = np.flatnonzero(~signs.plainly_nonnegative(margin))
    if floor < 0:
        rows = rows[~signs.plainly_nonnegative((ratios.numerator * sign)[rows])]
    for node, places in slots.split(ratios.origins[rows]):
        # In 1/log(r) the user has not asked for log(r) > 0, but the solver's power −1 needs it.
        divides = isinstance(node.source, DivExpression)
        if divides and signs.prove_nonnegative(margin[rows[places]], str).failed is not None:
            raise InputError(f"{text(node.source)} divides by a logarithm that may be negative")
    concave = slots.curvatures(margin[rows]) <= 0
    if not concave.all():
        program.inexact.setdefault(Reduction.RELAXED_DOMAIN, ratios.node.source)
    if concave.any():
        reduction = Reduction.DOMAIN if program.assumption is None else Reduction.ASSUMED_SIGN
        program.at_most_zero(-margin[rows[concave]], reduction)


def _ratios_with_domains(slots: Slots) -> list[Ratios]:
    nodes = [one for one in slots.nodes if isinstance(one, Ratio) and one.least_ratio > -np.inf]
    return collected(slots, Linear.stacked([node.entries for node in nodes]))


def _place_of(constraint: Any) -> Where:
    return lambda _: f"the constraint {text(constraint)}"


def _without_residue(program: Program, constraint: Any, linear: Linear, equal: bool) -> Linear:
    """Return the rows, with 0 for any that has no variables and is only rounding error."""
    suspect = (linear.counts == 0) & ((linear.b != 0) if equal else (linear.b > 0))
    if not suspect.any():
        return linear
    at_ones = program.variables.values(np.ones(program.variables.count))
    terms = Evaluation(at_ones, program.canonicaliser.constants).magnitude(constraint.expr)
    residue = suspect & (np.abs(linear.b) <= CANCELLATION * np.ravel(terms, "F"))
    return Linear(linear.A, np.where(residue, 0.0, linear.b))


def _rows_with_ratios(slots: Slots, linear: Linear, constraint: Any) -> Array:
    ratio = linear.rows_with(slots.fact(linear, "fractional"))
    extremum = any(isinstance(node, Extremum) for node, _ in slots.split(linear.A.indices))
    if extremum or (linear.counts[ratio] > 1).any():
        raise InputError(
            f"the constraint {text(constraint)} is not convex in general: each ratio can only be "
            "compared with a number. To raise the least of several ratios, maximise their min; "
            "and write 1/x as inv_pos(x)"
        )
    return ratio


def _add_ratio_constraint(
    program: Program,
    rows: Constraint,
    ratios: Ratios,
    constraint: Any,
    denominators: list[_Denominators],
    signs: SignProver,
    assume: bool,
) -> None:
    """Add one group of a constraint's ratios, and list their denominators, made positive."""
    assert rows.entries is not None
    slots, rows = program.slots, rows._replace(entries=rows.entries[ratios.rows])
    level = ratios.chain.inverse(-ratios.constant, 1)
    if rows.equal:
        if ratios.node.outers:
            raise InputError(
                f"in {text(constraint)}, only a plain ratio can be held equal to a number"
            )
        denominator = ratios.denominator.spread(len(level))
        parts, slack = [ratios.numerator - denominator * level], denominator * np.abs(level)
    else:
        try:
            assumable = is_size_over_affine(slots, ratios) & (ratios.monotonicity > 0)
            assumable &= (level > 0) & assume
            sign, parts = denominator_signs(program, signs, ratios, assumable)[0], []
        except UnprovedSign:
            if (implied := _signs_from_levels(slots, signs, ratios, level)) is None:
                raise
            ratios = replace(ratios, denominator=ratios.denominator.spread(len(level)))
            sign, parts = implied, [ratios.denominator * -implied]
        denominator = ratios.denominator * sign
        numerator = ratios.numerator * np.broadcast_to(1.0 if ratios.even else sign, len(level))
        positive = replace(ratios, numerator=numerator, denominator=denominator)
        parts = _multiplied_out(slots, signs, positive, level) + parts
        slack = -parts[0]
    if program.assumption is not None:  # any sign that is proved from now on may rest on it
        rows = rows._replace(reduction=Reduction.ASSUMED_SIGN)
    for linear in parts:
        program.require(rows._replace(linear=linear), _place_of(constraint))
    rows = rows._replace(linear=denominator.spread(len(level)))
    denominators.append(_Denominators(rows, slack, ratios.part(slots, "denominator")))


def _signs_from_levels(
    slots: Slots, signs: SignProver, ratios: Ratios, level: Array
) -> Array | None:
    """Return the signs that a constraint forces on its own affine denominators, if it forces all.

    N/D ≥ level > 0 with N ≥ 0 can hold only where D > 0, so adding that sign is exact.
    """
    keeps_from_zero = ratios.monotonicity * level < 0
    if ratios.even or not keeps_from_zero.all() or slots.curvatures(ratios.denominator).any():
        return None
    found, proof = signs.prove_signs(ratios.numerator, ratios.part(slots, "numerator"))
    return found * np.sign(level) if proof.failed is None else None


def _multiplied_out(slots: Slots, signs: SignProver, ratios: Ratios, level: Array) -> list[Linear]:
    """Return rows ≤ 0 that bound ratios with D ≥ 0 by `level`, from the side that they rise on.

    The reduction is exact where D > 0. It adds the points with N = D = 0, which
    `_exclude_zero_denominators` and `check` deal with. `add_ratio_domains` keeps the domain of the
    outer function. A level beyond that function's range gives a constant row.
    """
    chain, sense, numerator = ratios.chain, ratios.monotonicity, ratios.numerator
    denominator = ratios.denominator.spread(numerator.m)
    if ratios.even and chain.floor != 0:
        raise InputError(f"{ratios.name(slots, 0)} is not monotone in its ratio")
    # These mark the rows whose ratio is always above the level, and always below it.
    above = (level < chain.floor) | (level <= -UNREACHABLE)
    above |= (level == chain.floor) & ((sense < 0) | chain.open_floor)
    below = level >= UNREACHABLE
    if not ratios.even and (curved := slots.curvatures(denominator) != 0).any():
        above |= curved & (level < 0) & signs.plainly_nonnegative(numerator)
        below |= curved & (level > 0) & signs.plainly_nonnegative(-numerator)
    undecided = ~above & ~below
    violated = np.where(sense > 0, above, below)
    limit = denominator * np.where(undecided, level, 0.0)
    if not ratios.even:
        return [(numerator - limit) * (sense * undecided) + violated]
    # |N| ≥ limit is convex only if N keeps one sign; |N| ≤ limit is two rows, unless N ≥ 0.
    rows, where = np.flatnonzero(undecided & (sense < 0)), ratios.part(slots, "numerator")
    numerator_sign = np.ones(numerator.m)
    numerator_sign[rows], proof = signs.prove_signs(numerator[rows], lambda i: where(rows[i]))
    if proof.failed is not None:
        raise UnprovedSign(
            f"{where(rows[proof.failed])} must keep one sign on the whole constraint set, for its "
            "size to be bounded from below; if it does, add that as a constraint or a bound"
        )
    two_sided = undecided & (sense > 0) & ~slots.plainly_nonnegative(numerator)
    return [
        (numerator * numerator_sign - limit) * (sense * undecided) + violated,
        (-numerator - limit) * two_sided,
    ]


def _exclude_zero_denominators(
    program: Program, signs: SignProver, denominators: list[_Denominators]
) -> bool:
    """Make the program infeasible if a denominator is 0 on all of it, and return whether one is.

    Two shares x/Σx of at least 60% each multiply out to rows that x = 0 meets. The problem has no
    feasible point then, and neither has the program with D ≥ 1 added, so the reduction is exact,
    and the solver's certificate of infeasibility names the constraint.
    """
    slots = program.slots
    signed = [one for one in denominators if not one.rows.equal]
    every = Linear.stacked([one.rows.linear for one in signed])
    slacks, concave = Linear.stacked([one.slack for one in signed]), slots.curvatures(every) <= 0
    # On a convex set, rows ≥ 0 that are each positive somewhere are all positive at one point.
    suspect = signs.never_all_positive(every[concave], slacks[concave], str)
    for rows, slack, where in denominators:
        assert rows.entries is not None
        if not suspect and not rows.equal:
            continue
        curvatures, tried = slots.curvatures(rows.linear), set()
        for i in np.flatnonzero(curvatures == 0 if rows.equal else curvatures <= 0):
            D = rows.linear[[i]]
            if rows.equal and D.digest() in tried:  # one denominator may serve many rows
                continue
            tried.add(D.digest())
            sides = (1.0, -1.0) if rows.equal else (1.0,)
            if all(signs.never_all_positive(D * s, slack[[i]] * s, where) for s in sides):
                away = rows._replace(linear=-D + 1.0, equal=False, entries=rows.entries[[i]])
                program.require(away, where)
                return True
    return False
