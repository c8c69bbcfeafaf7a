"""The lifting: from a presolved problem to its lifted problem, and from w back to x.

An inequality N/D ≤ level becomes the row weight·(±(N − level·D)) + slack = e, with slack ≥ 0. The
variable e, the *excess*, is common to the components of a minimax or of phase 1, and is minimised.
The rows of the nonlinear constraints have 0 in its place.
"""

from typing import NamedTuple

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior.cones import ScaledVariables
from distsum.methods.interior.formulation.atoms import DENOMINATOR, NUMERATOR, AtomData, Kind
from distsum.methods.interior.formulation.builder import (
    GroupBuilder,
    Norms,
    ProblemBuilder,
    Triplets,
    usable_sizes,
)
from distsum.methods.interior.formulation.forms import RowBounds, SparseRows, merge_parallel
from distsum.methods.interior.formulation.functions import Ratios
from distsum.methods.interior.formulation.groups import GroupData, OwnRows
from distsum.model.functions.chain import Chain
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import check_interrupt
from distsum.sets.multipliers import EmptySet, Multipliers

_LEAST_EXCESS = -1.0  # keeps phase 1 bounded; any negative excess already gives a feasible point


class Inequalities(NamedTuple):
    """The inequality rows of the lifted problem. Each array has one entry for each."""

    numbers: Array  # of the components, or of the constraints
    weights: Array  # which scale the rows
    slacks: Array  # variables; the head of a norm's cone can grow, and so serves as a slack
    slack_slopes: Array  # their coefficients in the rows
    # Of a minimax only, whose level moves: the numbers of the terms D, 1 and e in each row.
    denominator_terms: Array
    constant_terms: Array
    excess_terms: Array

    @staticmethod
    def joined(parts: list["Inequalities"]) -> "Inequalities":
        empty = [np.empty(0, np.intp)] * len(Inequalities._fields)
        return Inequalities(*map(np.concatenate, zip(empty, *parts, strict=True)))


class GroupNorms(NamedTuple):
    """The cones of a group's norms, from whose multipliers the norms' subgradients are read."""

    own: tuple[OwnRows, ...]
    of_constraints: bool
    by_atom: dict[int, Norms]


class Lifting:
    """A lifted `problem`, and where the parts of the presolved problem stand in it."""

    def __init__(
        self,
        presolved: PresolvedProblem,
        groups: list[GroupData],
        constraints: list[GroupData],
        minimax: bool = False,
    ) -> None:
        """Lift the problem of minimising `groups` over X, subject to `constraints`. Collective.

        The objective is the groups' largest component if `minimax`; their excess if they are
        inequalities; and otherwise their sum. Raises EmptySet if two parallel rows contradict.
        """
        self.n, self.region, self.scale = presolved.n, presolved.region, presolved.scale
        all_groups = groups + constraints
        with presolved.team.together():
            distinct, forms = self._lift_forms(all_groups, minimax)
            check_interrupt()
        self.form_count = count = len(distinct.counts)  # their rows come first in c
        self.form_variables = slice(self.n + 1, self.n + 1 + count)
        self._measure_rows(distinct)

        builder, own = ProblemBuilder(self.bounds.lower, self.bounds.upper), np.arange(count)
        entries = distinct.row_of_entry(), distinct.columns, distinct.values
        builder.add_rows(np.zeros(count), entries, (own, self.n + 1 + own, -np.ones(count)))
        self.ball_places = [self._add_ball(builder, *ball) for ball in presolved.region.balls]
        has_excess = minimax or len(groups[0].level) > 0
        self.excess = builder.add_variables(int(has_excess), -np.inf if minimax else _LEAST_EXCESS)
        builder.cost.append((self.excess, np.ones(len(self.excess))))

        first_row, inequalities = builder.height, []
        self.norms: list[GroupNorms] = []
        for number, group in enumerate(all_groups):
            adder = GroupBuilder(builder, group, forms[number], self.n)
            is_constraint = number >= len(groups)
            if has_excess or is_constraint:
                excess = self.excess[:0] if is_constraint else self.excess
                so_far = builder.height - first_row
                inequalities.append(_add_inequalities(builder, adder, so_far, excess))
            else:
                _add_summands(builder, adder)
            self.norms.append(GroupNorms(group.own, group.replicated, adder.norms))
        self.inequalities, self.norm_depth = Inequalities.joined(inequalities), builder.norm_depth
        self.inequality_rows = slice(first_row, builder.height)
        # This many of the first inequalities hold the excess.
        self.excess_count = sum(len(group.numbers) for group in groups) if has_excess else 0
        self.has_constraints, self.minimises_constraints = bool(constraints), groups[0].replicated
        with presolved.team.together():
            check_interrupt()
        self.problem = builder.finish(presolved.team, self.inequality_rows)

    def all_norms(self) -> list[Norms]:
        return [norms for group in self.norms for norms in group.by_atom.values()]

    def x(self, w: Array) -> Array:
        return (w[: self.n] * self.scale).clip(self.region.lb, self.region.ub)

    def x_norm(self, w: Array) -> float:
        """Return ‖x‖∞ in the scaled variables, of which 1 is the typical size."""
        return self.problem.reduce.norm_inf(w[: self.n])

    def lifted(self, x: Array) -> Array:
        """Return the w that holds x and its forms, and is 0 elsewhere."""
        w = np.zeros(self.problem.width)
        w[: self.n] = x / self.scale
        return self.with_exact_forms(w)

    def with_exact_forms(self, w: Array) -> Array:
        """Return w with the forms recomputed from its x, so that their rows of c hold."""
        w = w.copy()
        w[self.form_variables] = 0.0
        w[self.form_variables] = (self.problem.E @ w)[: self.form_count]
        return w

    def multipliers(self, reduced_costs: Array, z: Array) -> Multipliers:
        """Return the multipliers of the rows and balls of X, from those of the lifted problem."""
        of_cones = z[self.problem.cones.bound_count :]
        of_rows = self.bounds.multipliers(reduced_costs[: self.form_variables.stop])[0]
        return Multipliers(of_rows, tuple(-of_cones[places] for places in self.ball_places))

    def _lift_forms(
        self, groups: list[GroupData], minimax: bool
    ) -> tuple[SparseRows, list[dict[int, ScaledVariables]]]:
        """Set `bounds`. Return the distinct forms, and each atom's forms as multiples of them."""
        region, scale, n = self.region, self.scale, self.n
        lifted = {
            (number, j): atom
            for number, group in enumerate(groups)
            for j, atom in enumerate(group.atoms)
            if atom.kind is not Kind.LOGARITHMS and not _enters_linearly(group, atom, minimax)
        }
        of_region = [SparseRows.of(A).scaled(scale) for A in (region.A_eq, region.A_ub)]
        rows = SparseRows.stacked([*of_region, *(atom.rows for atom in lifted.values())])
        variable, slope, distinct = merge_parallel(rows, n)
        offsets = [-region.b_eq, -region.b_ub, *(atom.offsets for atom in lifted.values())]
        forms, first = ScaledVariables(variable, slope, np.concatenate(offsets)), region.rows
        infinite = np.full(len(distinct.counts), np.inf)
        lower = np.concatenate([region.lb / scale, [0.0], -infinite])
        upper = np.concatenate([region.ub / scale, [0.0], infinite])
        self.bounds = bounds = RowBounds(lower, upper, forms.take(slice(first)), len(region.b_eq))
        if (proof := bounds.farkas_multipliers()) is not None:
            raise EmptySet(Multipliers(proof, tuple(np.zeros(n) for _ in region.balls)))
        by_group: list[dict[int, ScaledVariables]] = [{} for _ in groups]
        for (number, j), atom in lifted.items():
            own = forms.take(slice(first, first + len(atom.offsets)))
            first += len(atom.offsets)
            if len(atom.domain_offsets):
                bounds.require_nonnegative(own._replace(offset=atom.domain_offsets))
            if atom.signs.any() and (atom.position == DENOMINATOR or not minimax):
                signed = own._replace(offset=atom.sign_offsets).times(atom.signs)
                bounds.require_nonnegative(signed.take(atom.signs != 0))
            if len(atom.base_signs) and atom.base_signs.all():  # so that it keeps its curvature
                bounds.require_nonnegative(own.times(atom.base_signs))
            by_group[number][j] = own._replace(slope=np.where(own.variable == n, 0.0, own.slope))
        return distinct, by_group

    def _measure_rows(self, distinct: SparseRows) -> None:
        """Note the 1-norms of the rows of X, against which their residuals are measured."""
        rows, first_form = self.bounds.rows, self.form_variables.start
        of_forms = np.bincount(distinct.row_of_entry(), np.abs(distinct.values), self.form_count)
        of_variables = np.append(np.ones(first_form), of_forms)
        self.row_norms = np.abs(rows.slope) * of_variables[rows.variable]
        fixed = rows.variable[: self.bounds.equality_count] - first_form
        self.equality_forms = fixed[fixed >= 0]  # the forms that an equality fixes
        self.equality_norms = of_forms[self.equality_forms]

    def _add_ball(self, builder: ProblemBuilder, center: Array, radius: float) -> Array:
        """Add a cone whose head is fixed at the radius, and return the places of its tail."""
        head, places = builder.add_norms(ScaledVariables(np.arange(self.n), self.scale, -center), 1)
        builder.add_rows(radius / head.slope, (np.zeros(1, np.intp), head.variable, np.ones(1)))
        return places


def _enters_linearly(group: GroupData, atom: AtomData, minimax: bool) -> bool:
    """Return whether an atom goes straight into the cost or into E, and needs no variable."""
    if atom.kind is not Kind.AFFINE or (atom.summed and len(group.numbers) > 1):
        return False
    if len(group.level) or minimax:
        return len(group.level) > 0 or atom.position == NUMERATOR
    return not group.outers and group.atoms[-1].position == NUMERATOR


def _add_summands(builder: ProblemBuilder, adder: GroupBuilder) -> None:
    """Add the components of a group to the objective."""
    group = adder.group
    if group.outers or adder.atoms_at(DENOMINATOR):
        first = sum(len(ratios.numerator) for ratios in builder.ratios)
        terms = adder.add_whole(NUMERATOR), adder.add_whole(DENOMINATOR)
        builder.ratios.append(Ratios(*terms, group.factor, group.denominator_sign))
        if group.outers:
            places = slice(first, first + adder.m)
            builder.outer_functions.append((places, Chain(np.ones(1), group.outers)))
        return
    for j, atom in adder.atoms_at(NUMERATOR):  # a sum of sums needs no variables for the inner ones
        weight = group.factor[adder.target_rows(atom)] * atom.weights
        if atom.kind is Kind.AFFINE:
            coefficients = weight[atom.rows.row_of_entry()] * atom.rows.values
            builder.cost.append((atom.rows.columns, coefficients))
            builder.constant += (weight * atom.offsets).sum()
        elif atom.kind in (Kind.NORM, Kind.SQUARES):
            argument = adder.add_argument(j).times(weight)
            builder.cost.append((argument.variable, argument.slope))
            builder.constant += argument.offset.sum()
        else:
            numerators, ones = adder.add_terms(j), adder.add_one().repeat(len(weight))
            builder.ratios.append(Ratios(numerators, ones, weight, np.ones(len(weight))))


def _add_inequalities(
    builder: ProblemBuilder, adder: GroupBuilder, first: int, excess: Array
) -> Inequalities:
    """Add a row for each component of a group. `first` counts the inequalities before them.

    The components of a minimax have no level of their own, so the weights of D, 1 and e in their
    rows are left for `dinkelbach.LevelRows` to set.
    """
    group, m, weights_of_terms = adder.group, adder.m, builder.terms.weights
    minimax, own, none = not len(group.level), np.arange(m), np.empty(0, np.intp)
    level = np.zeros(m) if minimax else group.level
    weights = 1 / usable_sizes(adder.sizes(NUMERATOR) + np.abs(level) * adder.sizes(DENOMINATOR))
    factors = weights * group.sense * group.denominator_sign * np.array([np.ones(m), -level])
    rhs = np.zeros(m) if adder.atoms_at(DENOMINATOR) else -factors[DENOMINATOR]
    entries: list[Triplets] = [(none, none, np.empty(0))]
    slacks, slopes = none, np.ones(m)
    for position in (NUMERATOR,) if minimax else (NUMERATOR, DENOMINATOR):
        atoms = adder.atoms_at(position)
        if m > 1 and any(atom.summed for _, atom in atoms):
            weights_of_terms.append((first + own, adder.add_whole(position), factors[position]))
            continue
        for j, atom in atoms:
            rows = adder.target_rows(atom)
            factor = factors[position][rows] * atom.weights
            if _enters_linearly(group, atom, minimax):
                of_entry = atom.rows.row_of_entry()
                rhs = rhs - np.bincount(rows, factor * atom.offsets, m)
                coefficients = factor[of_entry] * atom.rows.values
                entries.append((rows[of_entry], atom.rows.columns, coefficients))
            elif atom.kind is Kind.NORM:
                heads = adder.add_argument(j)
                entries.append((rows, heads.variable, factor * heads.slope))
                if len(rows) == m and (factor > 0).all() and not (minimax and group.outers):
                    slacks, slopes = heads.variable, factor * heads.slope
            else:
                weights_of_terms.append((first + rows, adder.add_terms(j), factor))
    if not slacks.size:
        slacks = builder.add_variables(m, 0.0)
        entries.append((own, slacks, slopes))
    level_terms = none, none, none
    if minimax:
        denominators, ones = adder.add_whole(DENOMINATOR), adder.add_one().repeat(m)
        level_terms = denominators, ones, builder.add_identities(excess).repeat(m)
        weights_of_terms += [(first + own, terms, np.ones(m)) for terms in level_terms]
    elif excess.size:
        entries.append((own, excess.repeat(m), -np.ones(m)))
    builder.add_rows(rhs, *entries)
    return Inequalities(group.numbers, weights, slacks, slopes, *level_terms)
