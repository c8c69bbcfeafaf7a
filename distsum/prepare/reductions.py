"""The reductions of an inequality constraint f ≤ limit, where f = weight·φ(N/D).

Each reduction gives a *closed* set, and its docstring says what that set keeps of the constraint as
written. No closed set can keep the conditions D ≠ 0 and, under a logarithm or a negative power,
argument > 0. `domain.open_conditions` lists those, and driver/model_check.py enforces them.

    invert the outer function   φ(r) ≤ limit       →  ±r ≤ ±level          `Part.level`
    settle a level out of range                    →  true or false        `levels_out_of_range`
    clear the denominator       ±N/D ≤ ±level      →  ±(N − level·D) ≤ 0   `linear_rows`
    invert a monotone term      ψ(a·x + b) ≤ level →  a row in a·x         `linear_rows`
    hold a square at its least  ‖z‖² ≤ 0           →  z = 0                `is_at_its_minimum`
    keep the terms' domains                        →  rows and bounds      `with_lost_domains`
    keep the outer domain       φ(r) is defined    →  r ≥ floor            `outer_domain`

Inverting φ is exact on its domain. Clearing is exact where D has its proved sign. The one sign
that is not proved is that of `signs.keeps_to_positive_side`.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.sparse

from distsum.compiled.products import row_norms
from distsum.core.tolerances import ROUNDING
from distsum.core.types import Array, Matrix
from distsum.model.constraints import without_cancelled_rows
from distsum.model.functions.chain import UNREACHABLE
from distsum.model.group import Group
from distsum.model.terms.rows import Form
from distsum.prepare.block import ComponentBlock
from distsum.prepare.domain import with_domains
from distsum.prepare.part import Part
from distsum.prepare.signs import keeps_to_positive_side
from distsum.sets.activity import ActivityBounds
from distsum.sets.multipliers import EmptySet
from distsum.sets.region import FeasibleRegion, stack

Rows = tuple[Matrix, Array]  # A and b, for Ax ≤ b


def levels_out_of_range(part: Part) -> tuple[Array, Array]:
    """Return masks of the rows that hold nowhere, and of those that hold on all of their domain.

    Such a limit lies beyond the range of weight·φ, as in √r ≤ −1, 1/r ≥ 0 or 0·r ≤ 1. This keeps
    no domain, so the caller must. A row whose level merely overflows is never called false.
    """
    chain, level, limit = part.chain, part.level, part.limit
    assert level is not None and limit is not None
    negative = keeps_to_positive_side(part) & (part.denominator_sign < 0)  # below a positive level
    if chain is None:
        return np.zeros(len(level), bool), negative
    unreachable = part.sense * level <= -UNREACHABLE
    best = part.curve(np.full(len(level), -part.sense * math.inf))[0]
    never = unreachable & ((chain.factor == 0) | (best >= limit))
    if (
        chain.restricts_domain and chain.open_floor and chain.floor >= 0
    ):  # no ratio ≤ 0 is in the domain
        never |= part.numerator.known_nonnegative() & (part.denominator_sign < 0)
    always = negative | (part.sense * level >= UNREACHABLE)
    if part.sense > 0:
        return never | (level < chain.floor), always
    return never, always | (level < chain.floor)


def settled_rows(part: Part, never: Array) -> Rows:
    """Return the row 0 ≤ −1 for each row that holds nowhere, and 0 ≤ 1 for the others."""
    return scipy.sparse.csr_array((len(never), part.numerator.n)), np.where(never, -1.0, 1.0)


def is_at_its_minimum(part: Part) -> bool:
    """Tell whether each row is like ‖z‖² ≤ 0, which holds just where its arguments z are 0.

    As a nonlinear constraint that has no gradient where it holds, and so no multiplier.
    """
    numerator, form = part.numerator, part.numerator.inner()
    if form is None or numerator.kinked or numerator.domain() is not None:
        return False
    if not (numerator.known_nonnegative() & (part.sense * part.denominator_sign > 0)).all():
        return False
    least = numerator.local(np.zeros(len(form.b)).reshape(numerator.m, -1))
    reached = (least.value == part.level) & ((part.denominator is None) | (least.value == 0))
    return bool(reached.all() and not least.gradient.any())


def is_edge_of_domain(part: Part) -> Array:
    """Return a mask of the rows that are like r^1.5 ≥ 0, which only restates the domain r ≥ 0."""
    chain, term, level = part.chain, part.numerator, np.asarray(part.level)
    is_edge = np.zeros(len(level), bool)
    if chain is not None and chain.restricts_domain:
        is_edge |= level == chain.floor
    if part.denominator is None and term.never_negative and term.domain() is not None:
        is_edge |= level == 0
    return is_edge & (part.sense < 0)


def linear_rows(part: Part) -> Rows | None:
    """Return a part whose signs are proved as rows, or None if it is nonlinear.

    With N and D affine, N ≤ level·D is one row and |N| ≤ level·D is two. These also admit the
    points with N = D = 0. The row of a monotone term also admits points outside the term's domain.
    """
    numerator, denominator, level = part.numerator, part.denominator, part.level
    above, below = numerator.inner(), None if denominator is None else denominator.inner()
    assert level is not None
    if above is not None and is_at_its_minimum(part):
        by_residual = np.arange(len(above.b)).reshape(numerator.m, -1).T.ravel()
        A, b = above.A[by_residual], above.b[by_residual]
        return stack([A, -A]), np.concatenate([-b, b])
    if numerator.affine and denominator is not None and denominator.function and not level.any():
        denominator = below = None  # N ≤ 0·D is linear whatever D is
    if above is None or (denominator is not None and (below is None or not denominator.affine)):
        return None
    never, always = levels_out_of_range(part)
    settled = never | (always & (np.abs(level) >= UNREACHABLE))
    if denominator is None and (bounded := numerator.level_rows(part.sense, level)) is not None:
        return _with_settled(bounded.A, -bounded.b, settled, never)
    if not numerator.affine and not (numerator.kinked and len(above.b) == numerator.m):
        return None
    sign = part.sense * part.denominator_sign
    # An absolute value over a negative denominator is below every positive level.
    restricts = numerator.affine | (sign > 0)
    matrices, right_sides = [], []
    for side in (1.0,) if numerator.affine else (1.0, -1.0):
        A = scipy.sparse.diags_array(side * sign * restricts) @ above.A
        b = side * above.b - level * (1.0 if below is None else below.b)
        if below is not None:
            A = A - scipy.sparse.diags_array(sign * level * restricts) @ below.A
        A, b = without_cancelled_rows(Form(A, b), above)
        A, b = _with_settled(A, -sign * b * restricts, settled, never)
        matrices.append(A)
        right_sides.append(b)
    return stack(matrices), np.concatenate(right_sides)


def without_residue(region: FeasibleRegion) -> FeasibleRegion:
    """Read a row 0 = b or 0 ≤ b as 0 = 0 if b is only rounding error, as 0.1 + 0.2 − 0.3 is."""

    def cleaned(A: Matrix, b: Array) -> Array:
        if not (tiny := (np.abs(b) < ROUNDING) & (b != 0)).any():
            return b
        return np.where(tiny & (row_norms(A) == 0), 0.0, b)

    b_ub, b_eq = cleaned(region.A_ub, region.b_ub), cleaned(region.A_eq, region.b_eq)
    if b_ub is region.b_ub and b_eq is region.b_eq:
        return region
    return replace(region, b_ub=b_ub, b_eq=b_eq)


def with_lost_domains(block: ComponentBlock, region: FeasibleRegion) -> FeasibleRegion:
    """Return the region within the closed domains of inequalities that have left it as rows.

    The region itself is returned if it implies them, as it does for ln(a·x + b) ≥ level.
    """
    within, _ = with_domains(block, region)
    identity = scipy.sparse.eye_array(region.n, format="csr")
    raised, lowered = np.flatnonzero(within.lb > region.lb), np.flatnonzero(within.ub < region.ub)
    added = slice(len(region.b_ub), None)
    b = np.concatenate([-within.lb[raised], within.ub[lowered], within.b_ub[added]])
    if not len(b):
        return region
    A = stack([identity[raised], -identity[lowered], -within.A_ub[added]])
    try:
        implied = ActivityBounds.on(region.enclosure).first_negative(A, b, 1.0) is None
    except EmptySet:
        implied = False
    return region if implied else within


def outer_domain(group: Group, parts: list[Part], region: FeasibleRegion) -> Group | None:
    """Return the inequality N/D ≥ floor, on which the outer function is defined, if it is needed.

    It is not needed if the level or the signs imply it, or if `Part.domains` states it.
    """
    for part in parts:
        if (chain := part.chain) is None or not chain.restricts_domain:
            continue
        dropped = levels_out_of_range(part)[1].any()
        if part.sense < 0 and not dropped:
            continue
        positive = part.numerator.known_nonnegative() & (part.denominator_sign > 0)
        if chain.floor <= 0 and positive.all():
            if dropped and chain.floor == 0 and (below := group._denominator) is not None:
                return Group(below, _level=np.zeros(below.m), _relation="at_least")
        elif _rows_without_floor(part, region).any():
            floor = np.full(group.m, chain.floor)
            return Group(group._numerator, group._denominator, _level=floor, _relation="at_least")
    return None


def outer_domains_of_components(block: ComponentBlock, region: FeasibleRegion) -> Form | None:
    """Collective: return the functions sign(D)·(N − floor·D) ≥ 0 that the region still lacks.

    `Part.domains` has those whose denominator has a sign on the box. The others get theirs from the
    rows.
    """
    team, own = block.layout.team, []
    with team.together(), suppress(EmptySet):
        for part in block.parts:
            if part.chain is None or not part.chain.restricts_domain or part.denominator is None:
                continue
            floor, above = part.chain.floor, part.numerator.sign_form()
            below = part.denominator.sign_form()
            if above is None or below is None or (floor and not all(t.affine for t in part.terms)):
                continue
            if (rows := np.flatnonzero(_rows_without_floor(part, region))).size:
                activity = ActivityBounds.on(region)
                signs, unsigned = activity.proved_signs(below.A[rows], below.b[rows])
                if unsigned is not None:  # presolve will refuse it
                    continue
                A = scipy.sparse.diags_array(signs) @ (above.A[rows] - floor * below.A[rows])
                form = Form(A, signs * (above.b[rows] - floor * below.b[rows]))
                own.append((part.first, form, activity.first_negative(*form, 1.0) is not None))
    found = sorted(team.pooled(own), key=lambda one: one[0])
    if not any(cuts for _, _, cuts in found):
        return None
    forms = [form for _, form, _ in found]
    return Form(stack([form.A for form in forms]), np.concatenate([form.b for form in forms]))


def _rows_without_floor(part: Part, region: FeasibleRegion) -> Array:
    """Return a mask of the rows for which `Part.domains` cannot state that r ≥ floor."""
    for domain in part.domains(region):
        if domain.what == "the ratio":
            return (row_norms(domain.form.A) == 0) & (domain.form.b > 0)
    return np.ones(part.numerator.m, bool)


def _with_settled(A: Matrix, b: Array, settled: Array, never: Array) -> Rows:
    if not settled.any():
        return A, b
    kept = scipy.sparse.diags_array(1.0 * ~settled) @ A
    return kept, np.where(settled, np.where(never, -1.0, 1.0), b)
