"""The user's inequality constraints: linear ones become rows, and the others stay nonlinear.

`reductions` has the rules for one inequality. They need the signs of its denominators, which any of
the other constraints may give. So this module reduces whatever it can, adds that to the set on
which signs are proved, and tries the rest again. The order of the user's list does not matter.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_array

from distsum.compiled.products import least_on_box, product_size, values_at
from distsum.core.errors import InputError
from distsum.core.types import Array
from distsum.interface.log import explain, silent_subproblem
from distsum.model.constraints import is_linear
from distsum.model.group import Group
from distsum.model.problem import Problem
from distsum.model.senses import feasible, minimize
from distsum.model.terms import Affine
from distsum.model.terms.rows import Form
from distsum.parallel.team import Team
from distsum.prepare import reductions
from distsum.prepare.block import ComponentBlock
from distsum.prepare.curvature import has_convex_residuals
from distsum.prepare.derived import on_one_rank, presolve_silently
from distsum.prepare.domain import with_domains
from distsum.prepare.original import InequalityPlacement, OriginalProblem
from distsum.prepare.overflow import exponent_limits
from distsum.prepare.part import Part
from distsum.prepare.preparation import PresolveSettings
from distsum.prepare.presolved import PresolvedProblem
from distsum.prepare.signs import forms_needing_signs, keeps_to_positive_side, prove_affine_signs
from distsum.process.control import Control
from distsum.sets.multipliers import EmptySet
from distsum.sets.region import FeasibleRegion, stack

# The tolerances of the solves that prove a sign. The second is used for a minimum near zero.
_SIGN_TOLERANCES = (1e-3, 1e-9)
_SAFETY_FACTOR = 10.0  # a minimum is trusted to this many times the tolerance of its solve
_MOST_REPLICATED = 1_000_000  # stored numbers of a system that every rank reads for its signs


class _Certificate(Protocol):
    @property
    def converged(self) -> bool: ...
    @property
    def farkas(self) -> object | None: ...


class _Outcome(Protocol):
    @property
    def x(self) -> Array | None: ...
    @property
    def fun(self) -> float: ...
    @property
    def certificate(self) -> _Certificate: ...


# Solves a convex problem to a tolerance. The methods lie in a higher layer, so they pass one in.
ConvexSolver = Callable[[PresolvedProblem, float], _Outcome]


def original_problem(
    problem: Problem,
    block: ComponentBlock,
    control: Control,
    solve: ConvexSolver | None = None,
    *,
    lost_domains: bool = True,
) -> OriginalProblem:
    """Collective: check the problem's inequality constraints, and reduce them.

    Without `solve`, no sign is taken from a nonlinear constraint. Without `lost_domains` the region
    has the rows that it has in a checkpoint from before `reductions.with_lost_domains`.
    """
    team, solve = block.layout.team, None if block.custom or problem._region.customs else solve

    def reduced(signs_on: FeasibleRegion) -> _Reduced:
        with team.together():
            reducer = _Reducer(problem._inequalities, signs_on, control, solve)
            return reducer.assembled(problem._region, lost_domains=lost_domains)

    try:
        found = reduced(problem._region)
    except InputError:  # the domain of the objective may be what gives a denominator its sign
        found = reduced(with_domains(block, problem._region)[0])
    original = OriginalProblem(problem, block, found.region, found.nonlinear)
    original.inequalities, original.assumption = found.placements, found.assumption
    original.has_lost_domains = found.has_lost_domains
    implied = None
    if solve is not None and found.nonlinear is not None:
        implied = _implied_signs(block.parts, original, control, solve)
    if implied is not None:
        count = len(implied.b)
        explain(
            "presolve: redundant rows added for signs that nonlinear constraints imply: %d", count
        )
        original = _where_nonnegative(original, implied)
    if lost_domains and (form := reductions.outer_domains_of_components(block, original.region)):
        original = _where_nonnegative(original, form)
        original.has_lost_domains = True
    return original


def _where_nonnegative(original: OriginalProblem, form: Form) -> OriginalProblem:
    A, b = form
    return original.replaced(
        constraints=original.constraints.with_rows(-A, b), region=original.region.with_rows(-A, b)
    )


def can_share_signs(original: OriginalProblem) -> bool:
    """Tell whether `with_signs_from_components` applies to the problem, and is affordable."""
    built_in = not original.block.custom and not original.region.customs
    return original.feasibility and built_in and original.block.entries <= _MOST_REPLICATED


def has_depths_in_doubt(original: OriginalProblem) -> bool:
    """Collective: tell whether a denominator is taken as positive beside a curved inequality.

    That may have been given in `over=`, on which signs are judged. A linear one would have stayed
    there, so as a component it is part of the system, and may contradict the positive sign.
    """
    depths = _unsigned_depths(original.block.parts, original.region)
    groups = set(original.team.pooled([part.group for part, _ in depths]))
    others = (group for k, group in enumerate(original.problem._groups) if k not in groups)
    return bool(groups) and not all(map(is_linear, others))


def with_signs_from_components(
    original: OriginalProblem, control: Control, solve: ConvexSolver
) -> OriginalProblem:
    """Collective: add to X the rows that the inequalities of a feasibility problem imply.

    No solution is lost, and one inequality can then give another's denominator its sign. Every rank
    reads all the components. Raises InputError if a sign is still missing.
    """
    with original.team.together():
        reducer = _Reducer(original.problem._groups, original.constraints, control, solve)
        region = reducer.assembled(original.constraints).region
    return original.replaced(constraints=region, region=with_domains(original.block, region)[0])


class _Reduced(NamedTuple):
    """All the constraints, reduced. `OriginalProblem` describes the fields."""

    region: FeasibleRegion
    nonlinear: OriginalProblem | None
    placements: list[InequalityPlacement]
    assumption: str | None
    has_lost_domains: bool


class _Inequality(NamedTuple):
    """One group of inequalities, reduced."""

    group: Group
    alone: OriginalProblem  # as a feasibility problem, with its signs
    rows: list[reductions.Rows | None]  # for each part
    curved: Array  # the indices of the rows that stay nonlinear

    @property
    def nonlinear(self) -> Group:
        return self.group._with_rows(None if len(self.curved) == self.group.m else self.curved)


class _Reducer:
    """Reduces groups of inequalities on the calling rank. Raises InputError if one is not convex.

    A group that may be read as "in front of the camera" comes after all the others that can be
    reduced, since those may prove its denominator negative.
    """

    def __init__(
        self,
        groups: list[Group],
        region: FeasibleRegion,
        control: Control,
        solve: ConvexSolver | None,
    ) -> None:
        self._control, self._solve = control, solve
        self._given = self._region = region  # the latter has all the rows and domains so far
        self._done: dict[int, _Inequality] = {}
        self._outer_domains: list[_Inequality] = []
        self._implied: list[Form] = []  # functions ≥ 0, by the nonlinear constraints
        self._assumption: str | None = None
        self._order = sorted(range(len(groups)), key=lambda index: len(groups[index]._terms))
        self._groups, self._problems = groups, [feasible(group) for group in groups]
        self._blocks = [ComponentBlock(problem, Team()) for problem in self._problems]
        pending = self._order
        while pending:
            self._reduce_some(pending)
            pending = [index for index in pending if index not in self._done]

    def assembled(self, region: FeasibleRegion, *, lost_domains: bool = True) -> _Reduced:
        """Add the rows to the user's sets, in an order that does not depend on the proofs."""
        slices: dict[int, list[slice | None]] = {}
        given, own_sets, first_new = self._given, region, len(region.b_ub)
        for index in self._order:
            slices[index] = []
            for rows in self._done[index].rows:
                first, region = len(region.b_ub), region.with_rows(*rows) if rows else region
                slices[index].append(slice(first, len(region.b_ub)) if rows else None)
        for A, b in self._implied:
            region = region.with_rows(-A, b)
        done = [self._done[index] for index in sorted(self._done)]
        before = region = reductions.without_residue(region)
        if lost_domains:
            for rows in (rows for one in self._outer_domains for rows in one.rows if rows):
                region = region.with_rows(*rows)
            for one in done:
                if len(one.curved) < one.group.m and _has_domain(one.alone):
                    region = reductions.with_lost_domains(one.alone.block, region)
        has_lost_domains = region is not before
        if given is not own_sets:  # the signs rest on the domain of the objective too
            region = replace(
                region, lb=np.fmax(region.lb, given.lb), ub=np.fmin(region.ub, given.ub)
            )
            region = region.with_rows(given.A_ub[first_new:], given.b_ub[first_new:])
        if (nonlinear := self._nonlinear(region)) is not None:
            region = nonlinear.region
            limits = [exponent_limits(part, region) for part in nonlinear.block.parts]
            for A, b in filter(None, limits):
                region = nonlinear.region = region.with_rows(-A, b)
        placements, first = [], 0
        for index, one in enumerate(done):
            numbers = np.full(one.group.m, -1)
            numbers[one.curved] = first + np.arange(len(one.curved))
            placements.append(InequalityPlacement(one.alone, slices[index], numbers))
            first += len(one.curved)
        return _Reduced(region, nonlinear, placements, self._assumption, has_lost_domains)

    def _reduce_some(self, pending: list[int]) -> None:
        """Reduce at least one group, by the most exact means that can."""
        errors: dict[int, InputError] = {}

        def any_reduced(indices: list[int]) -> bool:
            for index in indices:
                try:
                    self._reduce(index)
                except InputError as error:
                    errors[index] = error
            return any(index in self._done for index in indices)

        cameras = [i for i in pending if _unsigned_depths(self._blocks[i].parts, self._region)]
        others = [index for index in pending if index not in cameras]
        if any_reduced(others) or (self._add_implied_signs(pending) and any_reduced(others)):
            return
        if not any_reduced(cameras):
            raise errors[next(index for index in pending if index in errors)]

    def _reduce(self, index: int) -> None:
        group, place = self._groups[index], f"inequalities[{index}]"
        alone, presolved = self._checked(self._problems[index], self._blocks[index], place)
        if presolved is not None and (row := _row_with_assumed_sign(group, presolved)) is not None:
            self._assumption = (
                f"The denominator of {place}, row {row}, takes both signs, and only its positive "
                "side was searched; add a constraint on its sign."
            )
        self._done[index] = self._included(group, alone)
        if (domain := reductions.outer_domain(group, alone.block.parts, self._region)) is not None:
            problem = feasible(domain)
            try:
                alone, _ = self._checked(problem, ComponentBlock(problem, Team()), place)
            except InputError:  # it is not convex, so only the answer can be tested against it
                return
            self._outer_domains.append(self._included(domain, alone))

    def _included(self, group: Group, alone: OriginalProblem) -> _Inequality:
        """Reduce a group whose signs are proved, and narrow the set for the proofs to come."""
        rows, curved, self._region = [], np.zeros(group.m, bool), alone.region
        for part in alone.block.parts:
            if (own := reductions.linear_rows(part)) is None:
                never, always = reductions.levels_out_of_range(part)
                curved[part.first :][: len(never)] = ~never & ~always
                own = reductions.settled_rows(part, never) if never.any() else None
            rows.append(own)
            self._region = self._region.with_rows(*own) if own else self._region
        return _Inequality(group, alone, rows, np.flatnonzero(curved))

    def _add_implied_signs(self, pending: list[int]) -> bool:
        """Add rows for the signs that the nonlinear constraints so far give these groups."""
        if self._solve is None or (nonlinear := self._nonlinear(self._region)) is None:
            return False
        within = OriginalProblem(nonlinear.problem, nonlinear.block, self._region, nonlinear)
        before = len(self._implied)
        for index in pending:
            parts = self._blocks[index].parts
            if (form := _implied_signs(parts, within, self._control, self._solve)) is not None:
                self._implied.append(form)
                self._region = self._region.with_rows(-form.A, form.b)
        return len(self._implied) > before

    def _nonlinear(self, region: FeasibleRegion) -> OriginalProblem | None:
        """Return the inequalities that have stayed nonlinear, as one feasibility problem."""
        done = [*(self._done[index] for index in sorted(self._done)), *self._outer_domains]
        if not (groups := [one.nonlinear for one in done if len(one.curved)]):
            return None
        problem = feasible(groups)
        return self._checked(problem, ComponentBlock(problem, Team()), "inequalities", region)[0]

    def _checked(
        self,
        problem: Problem,
        block: ComponentBlock,
        place: str,
        region: FeasibleRegion | None = None,
    ) -> tuple[OriginalProblem, PresolvedProblem | None]:
        """Prove the signs of a feasibility problem, by default on the constraints so far.

        Raises InputError if its inequalities do not define a convex set. The presolved problem is
        None if the region seems to be empty.
        """
        problem._region = region or self._region
        original, settings = OriginalProblem(problem, block), PresolveSettings(cleaned=False)
        try:
            presolved = presolve_silently(original, None, settings, 0.0, self._control)
            for part in presolved.block.parts:
                convex = has_convex_residuals(part, presolved.activity)
                if not convex and reductions.linear_rows(part) is None:
                    name = part.numerator.name
                    raise InputError(f"{place}: {name} is not convex on this side of its level")
        except EmptySet:  # the solve itself will find this again, and prove it
            return original, None
        except InputError as error:
            raise InputError(str(error).replace("components[0]", place)) from None
        original.adopt(presolved.block)
        return original, presolved


def _has_domain(alone: OriginalProblem) -> bool:
    """Tell whether some term or outer function of a group is not defined everywhere."""
    domains = (one for part in alone.block.parts for one in part.domains(alone.constraints))
    return next(domains, None) is not None or bool(alone.positive.any())


def _unsigned_depths(parts: list[Part], region: FeasibleRegion) -> list[tuple[Part, Form]]:
    """Return the denominators that may be taken as positive, and that the box lets be negative."""
    found = []
    for part in parts:
        if part.denominator is None or not (exempt := keeps_to_positive_side(part)).any():
            continue
        if (form := part.denominator.sign_form()) is not None:
            rows = np.flatnonzero(
                exempt & (least_on_box(form.A, 1.0, *region.implied_box) < -form.b)
            )
            if rows.size:
                found.append((part, Form(form.A[rows], form.b[rows])))
    return found


def _row_with_assumed_sign(group: Group, presolved: PresolvedProblem) -> int | None:
    """Return a row of an even function of a linear ratio whose denominator takes both signs.

    As written, that inequality can hold on either side of the pole, but only one side is convex.
    """
    for part in presolved.block.parts if is_linear(Group(group._numerator)) else ():
        if part.even and part.denominator is not None:
            signs = keeps_to_positive_side(part) & ~reductions.levels_out_of_range(part)[1]
            if (row := part.denominator.first_against(1.0 * signs, presolved.activity)) is not None:
                return part.first + row
    return None


def _implied_signs(
    parts: list[Part], within: OriginalProblem, control: Control, solve: ConvexSolver
) -> Form | None:
    """Collective: return functions ≥ 0 on all the constraints, for the signs that parts need."""
    team = within.team
    own = [pair for part in parts for pair in forms_needing_signs(part)]
    depths = _unsigned_depths(parts, within.region)
    if team.any(bool(depths))[0]:
        # A denominator that is positive at some feasible point is taken as positive anyway. Under
        # an even function, a proof saves that from being an assumption.
        with team.together():
            x = inner_point(within, control, solve)
        for part, (A, b) in depths:
            is_assumed = part.even and part.level is not None
            if (
                x is not None
                and (rows := np.flatnonzero(is_assumed | (values_at(A, b, x) < 0))).size
            ):
                own.append(((part.group, -1, part.first), Form(A[rows], b[rows])))
    if not (forms := [form for _, form in sorted(team.pooled(own), key=lambda pair: pair[0])]):
        return None
    with team.together(), silent_subproblem():
        try:
            implied = _implied_rows(_stacked(forms), within, control, solve)
        except EmptySet:  # the solve itself will find this again, and prove it
            implied = None
    return implied


def inner_point(
    within: OriginalProblem, control: Control, solve: ConvexSolver, x0: Array | None = None
) -> Array | None:
    """Return a point well inside all the constraints, or the nearest miss. This is local."""
    nothing, tol = minimize(Affine(np.zeros(within.region.n))), _SIGN_TOLERANCES[0]
    within = within.replaced(constraints=within.region)
    try:
        presolved = on_one_rank(nothing, x0, PresolveSettings(), tol, control, within)
        x = solve(presolved, tol).x
    except EmptySet:
        return None
    return None if x is None else presolved.preparation.original_point(x)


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
