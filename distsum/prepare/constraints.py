"""The user's inequality constraints: linear ones become rows, and the others stay nonlinear."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np
import scipy.sparse
from scipy.sparse import csr_array

from distsum.compiled.products import product_size, values_at
from distsum.core.errors import InputError
from distsum.core.types import Array, Matrix
from distsum.interface.log import explain, silent_subproblem
from distsum.model.group import Group
from distsum.model.problem import Problem
from distsum.model.senses import feasible, minimize
from distsum.model.terms import Affine
from distsum.model.terms.rows import Form
from distsum.parallel.team import Team
from distsum.prepare.block import ComponentBlock
from distsum.prepare.curvature import has_convex_residuals
from distsum.prepare.derived import on_one_rank, presolve_silently
from distsum.prepare.original import InequalityPlacement, OriginalProblem
from distsum.prepare.part import Part
from distsum.prepare.preparation import PresolveSettings
from distsum.prepare.presolved import PresolvedProblem
from distsum.prepare.signs import forms_needing_signs, prove_affine_signs
from distsum.process.control import Control
from distsum.sets.multipliers import EmptySet
from distsum.sets.region import FeasibleRegion, stack

# The tolerances of the solves that prove a sign. The second is used for a minimum near zero.
_SIGN_TOLERANCES = (1e-3, 1e-9)
_SAFETY_FACTOR = 10.0  # a minimum is trusted to this many times the tolerance of its solve


class _Certificate(Protocol):
    @property
    def converged(self) -> bool: ...
    @property
    def farkas(self) -> object | None: ...


class _Outcome(Protocol):
    @property
    def fun(self) -> float: ...
    @property
    def certificate(self) -> _Certificate: ...


# Solves a convex problem to a tolerance. The methods lie in a higher layer, so they pass one in.
ConvexSolver = Callable[[PresolvedProblem, float], _Outcome]


def original_problem(problem: Problem, block: ComponentBlock, control: Control) -> OriginalProblem:
    """Collective: check the problem's inequality constraints, and sort them by linearity."""
    region, nonlinear = problem._region, None
    placements: dict[int, InequalityPlacement] = {}
    with block.layout.team.together():
        # Groups without a denominator come first, since they may be what gives one its sign.
        numbered = sorted(enumerate(problem._inequalities), key=lambda pair: len(pair[1]._terms))
        for index, group in numbered:
            alone = _checked(group, index, region, control)
            rows: list[slice | None] = []
            for part in alone.block.parts:
                if (linear := _linear_rows(part)) is None:
                    rows.append(None)
                else:
                    first, region = len(region.b_ub), region.with_rows(*linear)
                    rows.append(slice(first, len(region.b_ub)))
            placements[index] = InequalityPlacement(alone, rows)
        if indices := [index for index in sorted(placements) if None in placements[index].rows]:
            groups = [problem._inequalities[index] for index in indices]
            nonlinear = _checked(groups, None, region, control)
            region = nonlinear.region
            for index, first in zip(indices, nonlinear.problem._offsets, strict=False):
                placements[index] = placements[index]._replace(curved=first)
    original = OriginalProblem(problem, block, region, nonlinear)
    original.inequalities = [placements[index] for index in sorted(placements)]
    return original


def with_implied_signs(
    original: OriginalProblem, control: Control, solve: ConvexSolver
) -> OriginalProblem:
    """Collective: add redundant rows for the signs that only the nonlinear constraints prove."""
    own = [pair for part in original.block.parts for pair in forms_needing_signs(part)]
    forms = [form for _, form in sorted(original.team.pooled(own), key=lambda pair: pair[0])]
    if not forms:
        return original
    with original.team.together(), silent_subproblem():
        try:
            implied = _implied_rows(_stacked(forms), original, control, solve)
        except EmptySet:  # the solve itself will find this again, and prove it
            implied = None
    if implied is None:
        return original
    A, b = implied
    explain("presolve: redundant rows added for signs that nonlinear constraints imply: %d", len(b))
    return original.replaced(
        constraints=original.constraints.with_rows(-A, b), region=original.region.with_rows(-A, b)
    )


def _implied_rows(
    form: Form, original: OriginalProblem, control: Control, solve: ConvexSolver
) -> Form | None:
    """Return functions that are ≥ 0 on the feasible set, and prove the signs of `form`."""
    within = original.replaced(constraints=original.region)

    def presolved(problem: Problem, settings: PresolveSettings, tol: float) -> PresolvedProblem:
        return on_one_rank(problem, None, settings, tol, control, within)

    # The rows are stated as inequalities, since the constant of a cost has no say in the scaling.
    linear = presolved(feasible(Affine(*form) >= 0), PresolveSettings(), 0.0)
    settings, origin = linear.preparation.settings, linear.preparation.origin
    infeasible = False

    def lower_bound(a: Array, shifted_b: float) -> float:
        """Return −inf if a solve fails, and 0 for a minimum near zero or an empty set."""
        nonlocal infeasible
        b = values_at(a, np.array([shifted_b]), -origin)
        for tol in _SIGN_TOLERANCES:
            if infeasible:
                break
            problem = presolved(minimize(Affine(a, b)), settings, tol)
            outcome = solve(problem, tol)
            infeasible = outcome.certificate.farkas is not None
            if not outcome.certificate.converged:
                return 0.0 if infeasible else -math.inf
            size = max(product_size(a, problem.scale)[0], abs(outcome.fun))
            if abs(outcome.fun) > (error := _SAFETY_FACTOR * tol * size):
                return outcome.fun - error
        return 0.0

    shifted = Form(form.A, values_at(*form, origin))
    implied = prove_affine_signs(shifted, linear.activity, lower_bound).implied
    if not implied:
        return None
    A, b = _stacked(implied)
    return Form(A, values_at(A, b, -origin))


def _stacked(forms: list[Form]) -> Form:
    A = csr_array(stack([csr_array(form.A) for form in forms]))
    return Form(A, np.concatenate([form.b for form in forms]))


def _checked(
    groups: Group | list[Group], index: int | None, region: FeasibleRegion, control: Control
) -> OriginalProblem:
    """Return inequalities as a feasibility problem on this rank, with their signs proved.

    Raises InputError if they do not define a convex set.
    """
    problem = feasible(groups)
    problem._region = region
    original = OriginalProblem(problem, ComponentBlock(problem, Team()))
    try:
        presolved = presolve_silently(original, None, PresolveSettings(cleaned=False), 0.0, control)
    except EmptySet:  # the solve itself will find this again, and prove it
        return original
    except InputError as error:
        raise InputError(str(error).replace("components[0]", f"inequalities[{index}]")) from None
    for part in presolved.block.parts:
        if not has_convex_residuals(part, presolved.activity) and _linear_rows(part) is None:
            raise InputError(
                f"inequalities[{index}]: {part.numerator.name} is not convex on this side of its "
                "level"
            )
    original.adopt(presolved.block)
    return original


def _linear_rows(part: Part) -> tuple[Matrix, Array] | None:
    """Return a checked part as rows Ax ≤ b, or None if it is nonlinear.

    With N and D affine, N ≤ level·D is one row and |N| ≤ level·D is two.
    """
    numerator, denominator, level = part.numerator, part.denominator, part.level
    above, below = numerator.inner(), None if denominator is None else denominator.inner()
    assert level is not None
    if above is None or (denominator is not None and (below is None or not denominator.affine)):
        return None
    if denominator is None and (bounded := numerator.level_rows(part.sense, level)) is not None:
        return bounded.A, -bounded.b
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
        matrices.append(A)
        right_sides.append(-sign * b * restricts)
    return stack(matrices), np.concatenate(right_sides)
