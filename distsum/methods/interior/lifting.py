"""From a prepared problem to its lifted program, and back."""

import numpy as np

from distsum._types import Array
from distsum.methods.interior import groups as kinds
from distsum.methods.interior.assembly import Assembly, Triplets
from distsum.methods.interior.cones import Scalars
from distsum.methods.interior.forms import Rows, merge
from distsum.methods.interior.functions import Ratios, logarithms, squares
from distsum.methods.interior.groups import Group, Term
from distsum.methods.interior.limits import Limits
from distsum.prepared.instance import Instance
from distsum.sets.multipliers import EmptySet, Multipliers

_DEEPEST = -1.0  # the least common excess of inequalities that is looked for


class Lifting:
    """Collective to build."""

    def __init__(self, instance: Instance, groups: list[Group]) -> None:
        self._groups, self.n = groups, instance.n
        self._parts = {part.group: part for part in instance.block.parts}
        self._forms: dict[tuple[int, int], Scalars] = {}
        self.region, self.scale = instance.region, instance.scale
        distinct = self._lift_forms()
        self.forms = len(distinct.counts)
        self.form_variables = slice(self.n + 1, self.n + 1 + self.forms)
        self.spans = np.bincount(distinct.owners(), np.abs(distinct.values), self.forms)
        self._build = build = Assembly(self.limits.lower, self.limits.upper)
        own = np.arange(count := self.forms)
        entries = distinct.owners(), distinct.columns, distinct.values
        build.rows(np.zeros(count), entries, (own, self.n + 1 + own, -np.ones(count)))
        self.balls = [self._add_ball(*ball) for ball in instance.region.balls]
        self.kinks: dict[int, tuple[Scalars, Array]] = {}  # by group: the heads, and tails' places
        self.weights = np.empty(0)  # of the inequalities' rows
        self.excess = build.variables(int(instance.feasibility), _DEEPEST)
        self.slacks, first = np.empty(0, np.intp), build.height
        build.cost.append((self.excess, np.ones(len(self.excess))))
        for number, group in enumerate(groups):
            if len(group.level):
                self._add_inequalities(number, build.height - first)
            else:
                self._add_components(number)
        self.inequalities, self.depth = slice(first, build.height), build.depth
        self.program = build.program(instance.team, self.inequalities)
        del self._build, self._groups, self._forms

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

    def _lift_forms(self) -> Rows:
        region, scale, n = self.region, self.scale, self.n
        shared = {
            (number, position): term
            for number, group in enumerate(self._groups)
            for position, term in enumerate(group.terms)
            if term.kind != kinds.LOGARITHMS and not _stays_linear(group, term)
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
        for (number, position), term in shared.items():
            own, group = forms.take(slice(first, first + len(term.offsets))), self._groups[number]
            if len(term.domain):
                limits.keep_positive(own._replace(offset=term.domain))
            if position and len(term.signs) and not len(group.level):
                limits.keep_positive(own._replace(offset=term.signs).times(group.side))
            if len(term.sides) and term.sides.all():  # so that it keeps its curvature
                limits.keep_positive(own.times(term.sides))
            slope = np.where(own.variable == n, 0.0, own.slope)
            self._forms[number, position], first = own._replace(slope=slope), first + len(slope)
        return distinct

    def _add_ball(self, center: Array, radius: float) -> Array:
        distance, places = self._build.norms(Scalars(np.arange(self.n), self.scale, -center), 1)
        entry = np.zeros(1, np.intp), distance.variable, np.ones(1)
        self._build.rows(radius / distance.slope, entry)
        return places

    def _add_components(self, number: int) -> None:
        build, group = self._build, self._groups[number]
        top, m = group.terms[0], len(group.side)
        if _stays_linear(group, top):
            build.cost.append((top.rows.columns, group.sense * top.rows.values))
            build.constant += group.sense * top.offsets.sum()
        elif len(group.terms) == 1 and top.kind in (kinds.NORM, kinds.SQUARES):
            argument = self._argument(number, 0)
            build.cost.append((argument.variable, group.sense * argument.slope))
            build.constant += group.sense * argument.offset.sum()
        else:
            terms = [self._term(number, position) for position in range(len(group.terms))]
            if len(terms) == 1:
                one = Scalars(np.array([self.n]), np.zeros(1), np.ones(1))
                terms.append(build.outer.add(one, slice(0), None).repeat(m))
            build.ratios.append(
                Ratios(terms[0], terms[1], np.full(m, 1.0 * group.sense), group.side)
            )

    def _add_inequalities(self, number: int, first: int) -> None:
        """weight·shortfall + slack = excess, where the shortfall is ±(N − level·D)."""
        build, group = self._build, self._groups[number]
        factors, own = [np.ones(m := len(group.side)), -group.level], np.arange(m)
        sizes = sum(np.abs(f) * term.sizes for f, term in zip(factors, group.terms, strict=False))
        weights = 1 / np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0)
        factors = [factor * weights * group.sense * group.side for factor in factors]
        slacks = build.variables(m, 0.0)
        limits = -factors[1] if len(group.terms) == 1 else np.zeros(m)
        entries: list[Triplets] = [(own, slacks, np.ones(m))]
        entries.append((own, self.excess.repeat(m), -np.ones(m)))
        for position, term in enumerate(group.terms):
            if _stays_linear(group, term):
                rows, limits = term.rows.owners(), limits - factors[position] * term.offsets
                entries.append(
                    (rows, term.rows.columns, factors[position][rows] * term.rows.values)
                )
            else:
                terms = self._term(number, position)
                build.outer.weights.append((first + own, terms, factors[position]))
        build.rows(limits, *entries)
        self.slacks, self.weights = np.append(self.slacks, slacks), np.append(self.weights, weights)

    def _term(self, number: int, position: int) -> Array:
        part, argument = self._parts.get(number), self._argument(number, position)
        if part is None or self._groups[number].terms[position].kind not in _OWN_FUNCTION:
            return self._build.outer.add(argument, slice(0), None)
        own = part.terms[position]
        return self._build.outer.add(argument, slice(own.first, own.first + own.m), own.local)

    def _argument(self, number: int, position: int) -> Scalars:
        """The one number that each row of a term is a function of."""
        build, group = self._build, self._groups[number]
        term, m = group.terms[position], len(group.side)
        if term.kind == kinds.LOGARITHMS:
            used, columns = np.unique(term.rows.columns, return_inverse=True)
            factors = Scalars(used, np.ones(len(used)), np.zeros(len(used)))
            weights = term.rows.owners(), columns, term.rows.values
            return Scalars(build.define(factors, logarithms, weights, m), np.ones(m), term.offsets)
        forms = self._forms[number, position]
        if term.kind == kinds.NORM:
            heads, places = build.norms(forms, m)
            if position == 0:
                self.kinks[number] = heads, places.reshape(m, -1)
            return heads
        if term.kind == kinds.SQUARES:
            k = len(forms.slope) // m
            sizes = (forms.slope**2).reshape(m, k).sum(axis=1)
            sizes[sizes == 0] = 1.0
            weights = np.arange(m).repeat(k), np.arange(m * k), 1 / sizes.repeat(k)
            return Scalars(build.define(forms, squares, weights, m), sizes, term.constants)
        return forms


_OWN_FUNCTION = (kinds.FORM, kinds.LOGARITHMS)


def _stays_linear(group: Group, term: Term) -> bool:
    return term.kind == kinds.AFFINE and (len(group.terms) == 1 or len(group.level) > 0)
