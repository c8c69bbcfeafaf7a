"""From a prepared problem to its lifted program, and back."""

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior import groups as kinds
from distsum.methods.interior.assembly import Assembly
from distsum.methods.interior.atoms import Atoms, Norms, stays_linear
from distsum.methods.interior.cones import Scalars
from distsum.methods.interior.forms import Rows, merge
from distsum.methods.interior.functions import Ratios
from distsum.methods.interior.groups import Group, Held
from distsum.methods.interior.inequalities import Inequalities, add_rows
from distsum.methods.interior.limits import Limits
from distsum.model.outer.chain import Chain
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import check_interrupt
from distsum.sets.multipliers import EmptySet, Multipliers

_DEEPEST = -1.0  # the least common excess of inequalities that is looked for


class Lifting:
    """Collective to build. `groups` are a sum; or, `by_level`, their largest is minimised; or they
    have levels, and their common excess is. The `constraints` must hold in any case."""

    def __init__(
        self,
        presolved: PresolvedProblem,
        groups: list[Group],
        constraints: list[Group],
        by_level: bool = False,
    ) -> None:
        self.n, self.region, self.scale = presolved.n, presolved.region, presolved.scale
        everything = groups + constraints
        with presolved.team.together():
            distinct, forms = self._lift_forms(everything, by_level)
            check_interrupt()
        self.forms = len(distinct.counts)
        self.form_variables = slice(self.n + 1, self.n + 1 + self.forms)
        of_forms = np.bincount(distinct.owners(), np.abs(distinct.values), self.forms)
        spans = np.append(np.ones(self.n + 1), of_forms)[self.limits.rows.variable]
        self.row_spans = np.abs(self.limits.rows.slope) * spans  # Σ|a| for each row of X
        equal = self.limits.rows.variable[: self.limits.equalities] - (self.n + 1)
        self.equalities = equal[equal >= 0], of_forms[equal[equal >= 0]]  # forms, with their Σ|a|
        build = Assembly(self.limits.lower, self.limits.upper)
        own = np.arange(count := self.forms)
        entries = distinct.owners(), distinct.columns, distinct.values
        build.rows(np.zeros(count), entries, (own, self.n + 1 + own, -np.ones(count)))
        self.balls = [self._add_ball(build, *ball) for ball in presolved.region.balls]
        as_rows = by_level or len(groups[0].level) > 0
        self.excess = build.variables(int(as_rows), -np.inf if by_level else _DEEPEST)
        build.cost.append((self.excess, np.ones(len(self.excess))))
        first, rows = build.height, []
        self.norms: list[tuple[tuple[Held, ...], bool, dict[int, Norms]]] = []
        for number, group in enumerate(everything):
            atoms, hard = Atoms(build, group, forms[number], self.n), number >= len(groups)
            if as_rows or hard:
                excess = self.excess[: int(not hard)]
                rows.append(add_rows(build, atoms, build.height - first, excess))
            else:
                _add_components(build, atoms)
            self.norms.append((group.held, group.everywhere, atoms.norms))
        self.rows, self.depth = Inequalities.joined(rows), build.depth
        self.inequalities = slice(first, build.height)
        self.soft = sum(len(group.side) for group in groups) * as_rows  # rows with the excess
        self.constrained, self.of_limits = bool(constraints), groups[0].everywhere
        with presolved.team.together():
            check_interrupt()
        self.program = build.program(presolved.team, self.inequalities)

    def all_norms(self) -> list[Norms]:
        return [one for _, _, norms in self.norms for one in norms.values()]

    def x(self, w: Array) -> Array:
        return np.clip(w[: self.n] * self.scale, self.region.lb, self.region.ub)

    def lifted(self, x: Array) -> Array:
        """x with its forms; all that follows them is 0."""
        w = np.zeros(self.program.width)
        w[: self.n] = x / self.scale
        return self.exact(w)

    def exact(self, w: Array) -> Array:
        """w with the forms that its x has."""
        w = w.copy()
        w[self.form_variables] = 0.0
        w[self.form_variables] = (self.program.E @ w)[: self.forms]
        return w

    def multipliers(self, reduced: Array, z: Array) -> Multipliers:
        """Given the reduced costs that the bounds hold back, and the duals of bounds and cones."""
        duals = z[self.program.cones.bounds :]
        rows = self.limits.multipliers(reduced[: len(self.limits.lower)])[0]
        return Multipliers(rows, tuple(-duals[places] for places in self.balls))

    def _lift_forms(
        self, groups: list[Group], by_level: bool
    ) -> tuple[Rows, list[dict[int, Scalars]]]:
        """The distinct forms; and those of each group's atoms, as multiples of them."""
        region, scale, n = self.region, self.scale, self.n
        shared = {
            (number, j): term
            for number, group in enumerate(groups)
            for j, term in enumerate(group.terms)
            if term.kind != kinds.LOGARITHMS and not stays_linear(group, term, by_level)
        }
        given = [Rows.of(A).scaled(scale) for A in (region.A_eq, region.A_ub)]
        rows = Rows.stacked([*given, *(term.rows for term in shared.values())])
        variable, slope, distinct = merge(rows, n)
        offsets = [-region.b_eq, -region.b_ub, *(term.offsets for term in shared.values())]
        forms, first = Scalars(variable, slope, np.concatenate(offsets)), region.rows
        open_ended = np.full(len(distinct.counts), np.inf)
        lower = np.concatenate([region.lb / scale, [0.0], -open_ended])
        upper = np.concatenate([region.ub / scale, [0.0], open_ended])
        self.limits = limits = Limits(lower, upper, forms.take(slice(first)), len(region.b_eq))
        if (proof := limits.crossed()) is not None:
            raise EmptySet(Multipliers(proof, tuple(np.zeros(n) for _ in region.balls)))
        by_group: list[dict[int, Scalars]] = [{} for _ in groups]
        for (number, j), term in shared.items():
            own = forms.take(slice(first, first + len(term.offsets)))
            if len(term.domain):
                limits.keep_positive(own._replace(offset=term.domain))
            if term.signs.any() and (term.position or not by_level):
                signed = own._replace(offset=term.sign_offsets).times(term.signs)
                limits.keep_positive(signed.take(term.signs != 0))
            if len(term.sides) and term.sides.all():  # so that it keeps its curvature
                limits.keep_positive(own.times(term.sides))
            slope = np.where(own.variable == n, 0.0, own.slope)
            by_group[number][j], first = own._replace(slope=slope), first + len(slope)
        return distinct, by_group

    def _add_ball(self, build: Assembly, center: Array, radius: float) -> Array:
        distance, places = build.norms(Scalars(np.arange(self.n), self.scale, -center), 1)
        entry = np.zeros(1, np.intp), distance.variable, np.ones(1)
        build.rows(radius / distance.slope, entry)
        return places


def _add_components(build: Assembly, atoms: Atoms) -> None:
    group = atoms.group
    if group.outers or atoms.at(1):
        first = sum(len(ratios.numerator) for ratios in build.ratios)
        build.ratios.append(Ratios(atoms.whole(0), atoms.whole(1), group.factor, group.side))
        if group.outers:
            build.chains.append((slice(first, first + atoms.m), Chain(np.ones(1), group.outers)))
        return
    for j, term in atoms.at(0):  # a sum of sums needs no variables for the inner ones
        weight = group.factor[atoms.owners(term)] * term.weights
        if term.kind == kinds.AFFINE:
            build.cost.append((term.rows.columns, weight[term.rows.owners()] * term.rows.values))
            build.constant += (weight * term.offsets).sum()
        elif term.kind in (kinds.NORM, kinds.SQUARES):
            argument = atoms.argument(j).times(weight)
            build.cost.append((argument.variable, argument.slope))
            build.constant += argument.offset.sum()
        else:
            tops, ones = atoms.term(j), atoms.constant().repeat(len(weight))
            build.ratios.append(Ratios(tops, ones, weight, np.ones(len(weight))))
