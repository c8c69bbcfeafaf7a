"""One iteration: Mehrotra's predictor and corrector, and a line search."""

import math

import numpy as np

from distsum.core.types import Array
from distsum.methods.interior import settings
from distsum.methods.interior.cones import Scaling
from distsum.methods.interior.point import Direction, Point, tempered
from distsum.methods.interior.program import Program, Values
from distsum.methods.interior.search import LineSearch
from distsum.methods.interior.system import Breakdown, Sizes, System


class Iteration:
    """Collective. The step from one point. `wanted` is the error that is small enough.

    When `proving`, the multipliers are to become exact at that error, wherever x then is.
    `shares` are the slacks' parts of the gap, with a mean of 1, if those are not all alike.
    """

    def __init__(
        self,
        program: Program,
        system: System,
        p: Point,
        at: Values,
        wanted: float,
        *,
        proving: bool,
        shares: Array | None = None,
    ) -> None:
        self._program, self._system, self._p, self._at = program, system, p, at
        self._cones, self._gap, self._wanted = program.cones, p.gap, wanted
        self._resting, self._pull_back = False, program.cones.pull_back(p.s, p.reach)
        self._proving, self._shares = proving, shares
        if shares is not None:
            self._pull_back *= shares[program.cones.open]
        self._degree = max(program.cones.degree, 1)
        self._scaling = Scaling(program.cones, p.s, p.z)
        lengths = np.maximum(np.abs(p.w), 1.0)
        mu = self._gap / self._degree
        value = (
            max(float(np.abs(at.gradient) @ (lengths * program.free)) / program.width, mu) or 1.0
        )
        finest, coarsest = settings.ACCURACY
        last = settings.LAST_ACCURACY * max(self._gap / wanted, 1.0)
        self._accuracy = max(min(settings.ACCURACY_LEAD * mu / value, last, coarsest), finest)
        # In a linear program, only poor solves let the gradient's error outgrow the gap.
        checked = self._accuracy <= settings.UNREFINED or (
            program.linear and p.lag > p.gap and p.step > 0
        )
        self._rough = settings.PREDICTOR * self._accuracy if checked else math.inf
        # The step does not depend on the y of linear rows, so a stale one can be found afresh.
        self._y = (
            np.where(np.arange(program.height) < program.linear_rows, 0.0, p.y) if p.stale else p.y
        )
        rows = program.row_sizes(at, tempered(p.w) + settings.SMALL)
        # A solve must not miss a row by more than a share of the gap is worth, rounding permitting.
        worth = settings.LAG * (self._gap or math.inf) / np.abs(self._y)
        rows = np.minimum(rows, np.maximum(worth, finest * rows) / self._accuracy)
        self._sizes = Sizes(lengths, rows, value)
        self._reduced = at.gradient + program.pulled(at, self._y)
        # Rows that leave no interior would take some slacks, and so 1/z, toward 0 without end.
        self._missing = np.where(np.abs(at.residual) > settings.ROUNDING, -at.residual, 0.0)

    def taken(self, convex: bool, share: float) -> tuple[Point, Values] | None:
        """At most this share of the way to the boundary. None if no step could be made."""
        for caution in settings.CAUTIONS:
            try:
                return self._moved(self._downhill(convex and not self._p.damping, caution), share)
            except Breakdown:
                continue
        return None

    def _downhill(self, convex: bool, caution: float) -> Direction:
        # Where pivoting is needed the inertia is mere rounding, and the step itself must tell.
        if self._p.pivoted and not convex:
            self._factor(True, caution)
            d = self._corrected()
            if self._program.bend(self._hessian, d.w) + d.stiffness > 0:
                return d
        self._factor(convex, caution)
        return self._corrected()

    def _factor(self, convex: bool, caution: float) -> None:
        """Blend in about as little of the convex correction as gives the right inertia."""
        p, system, (lowered, raised, least) = self._p, self._system, settings.BLEND
        exact, correction = self._program.hessian(self._at, p.y, corrected=not convex)
        barrier, known = self._scaling.curvature(), not correction.any()
        # A blend that was barely enough gives a long step, of which little can be taken.
        blocked = p.blended and p.step < settings.BARELY and not known
        self._blend = min(raised * p.blend, 1.0) if blocked else 0.0
        while True:
            self._hessian = exact + self._blend * correction if self._blend else exact
            curvature = np.concatenate([self._hessian, barrier])
            system.factor(curvature, self._at.slopes, self._sizes, p.damping, caution)
            if known or self._blend == 1 or system.is_convex():
                return
            self._blend = min(raised * self._blend, 1.0) or max(lowered * p.blend, least)

    def _corrected(self) -> Direction:
        none, accuracy = np.zeros(len(self._p.s)), self._accuracy
        if not self._cones.degree:
            return self._direction(none, 0.0, settings.ACCURACY[0])
        if not self._gap > 0:  # it has underflowed
            raise Breakdown
        affine = self._direction(none, 0.0, self._rough)
        gap, held = self._next_gap(affine)
        mu = gap / self._degree
        centring = mu * self._scaling.inverse
        if self._shares is not None:
            centring *= self._shares
        if held:  # the step will not be like the predictor, so that has nothing to correct
            return self._direction(centring, mu, accuracy)
        second = self._scaling.second_order(affine.s, affine.z)
        # In a linear program these products add up to 0. Otherwise they can swamp the gap.
        added, most = -float(affine.s @ affine.z), settings.SECOND_ORDER * self._gap
        if added > most and not self._program.linear:
            second *= most / added
        if self._shares is not None:
            return self._recentred(centring - second, mu, self._shares)
        d = self._direction(centring - second, mu, accuracy)
        if d.length < max(settings.CORRECTED * affine.length, settings.BLOCKED):
            # The product is that of a whole predictor step, which was far from possible.
            other = self._direction(centring - affine.length**2 * second, mu, accuracy)
            uphill = self._at.gradient @ d.w > 0 > self._at.gradient @ other.w
            d = other if other.length > d.length or uphill else d
        return d

    def _recentred(self, pull: Array, mu: float, shares: Array) -> Direction:
        """Gondzio's correctors: among many cones, a few that are off centre block the step."""
        p, (low, high), (factor, added) = self._p, settings.CENTRAL, settings.BOLDER
        d = self._direction(pull, mu, self._rough)
        for _ in range(settings.CORRECTORS):
            if d.length > settings.CENTRED[0]:
                break
            aim = min(factor * d.length + added, 1.0)
            own = (aim * mu + (1 - aim) * self._gap / self._degree) * shares[self._cones.open]
            gain = self._scaling.recentring(p.s + aim * d.s, p.z + aim * d.z, low * own, high * own)
            other = self._direction(pull + gain / aim, mu, self._rough)
            if other.length < settings.LONGER * d.length:
                break
            d, pull = other, pull + gain / aim
        return d if self._rough == math.inf else self._direction(pull, mu, self._accuracy)

    def _next_gap(self, affine: Direction) -> tuple[float, bool]:
        """Mehrotra's, with safeguards; and whether the gradient's error holds it up."""
        p, gap = self._p, self._gap
        primal, dual = min(affine.primal, 1.0), min(affine.dual, 1.0)
        left = float((p.s + primal * affine.s) @ (p.z + dual * affine.z)) / gap
        predicted, lagging = min(left, 1.0) ** 3 * gap, min(settings.LAG * p.lag, gap)
        # Far out, the predictor runs off along the ray and is blocked at once, which says nothing.
        blind = p.pivoted and affine.length < settings.BLOCKED < p.step
        if p.step > settings.CENTRED[0] or blind:
            predicted = min(predicted, settings.CENTRED[1] * gap)
        # Along a ray the gradient keeps changing after little is left to gain. Newton's decrement
        # knows that, and decides until the gap is as small as wanted.
        bend = self._program.bend(self._hessian, affine.w)
        decrement = max(abs(bend), bend + affine.stiffness - gap)
        self._resting = max(gap, decrement) <= self._wanted < p.lag and not p.damping
        lagging = min(lagging, max(settings.DECREMENT * decrement, settings.RESTING * self._wanted))
        # A point that is too near to the bounds for what is still to be done needs a larger gap.
        owed = settings.JAMMED * p.lag if 0 < p.step < settings.BLOCKED else 0.0
        worth = float(np.abs(p.y) @ np.abs(self._missing))
        owed = max(owed, worth if primal < settings.BLOCKED else min(settings.LAG * worth, gap))
        last = min(settings.OVERSHOOT * self._wanted, settings.LAST_FALL * gap)
        if self._proving:  # a smaller gap would only cost the digits that the multipliers need
            last = max(last, min(settings.PROVING * self._wanted, p.lag, gap))
            self._resting = False
        held = not self._program.linear and (blind or lagging > max(predicted, settings.HELD * gap))
        return max(predicted, lagging, min(owed, settings.GROWTH * gap), last), held

    def _direction(self, pull: Array, mu: float, accuracy: float) -> Direction:
        """Newton's step for multipliers z that aim at `pull`."""
        p, cones, net = self._p, self._cones, pull
        if mu:
            net = pull.copy()
            net[cones.open] -= mu * self._pull_back
        dw, dy = self._system.solve(cones.force(net) - self._reduced, self._missing, accuracy)
        ds = cones.moved(dw)
        resisted = self._scaling.stiffness(ds)
        dz = pull - p.z - resisted
        if not math.isfinite(dw.sum() + dy.sum() + dz.sum()):
            raise Breakdown
        steps = cones.longest_step(p.s, ds), cones.longest_step(p.z, dz)
        return Direction(dw, dy, ds, dz, *steps, mu, float(ds @ resisted))

    def _moved(self, d: Direction, share: float) -> tuple[Point, Values] | None:
        program, p, damping = self._program, self._p, self._p.damping
        step, dual = (min(1.0, share * step) for step in (d.primal, d.dual))
        if self._cones.count:  # unequal steps would turn s and z apart, and jam them on the cone
            step = dual = min(step, dual)
        if program.linear:
            new = program.at(p.w + step * d.w, self._at.emphasis)
        else:
            search, longest = LineSearch(program, p, self._at, d, self._hessian, dual), step
            clear = search.clear_of_bounds(longest)
            if (found := search.true_to_model(clear, self._sizes.value)) is None:
                return None
            (step, new), (first, most, raised, lowered) = found, settings.DAMPING
            dual = dual if step == longest else min(dual, step)
            if step < settings.CUT * clear:
                damping = min(max(raised * damping, first), most)
            elif step == clear:
                damping = lowered * damping if damping >= first else 0.0
        if self._resting:  # hold x still on its ray, so that the multipliers can catch up
            damping = settings.REST_DAMPING
        y = program.completed(new, self._y + (1.0 if p.stale else dual) * d.y)
        z = p.z + dual * d.z
        (lag, stale), blend = self._errors(new, y, z), self._blend
        memory = blend or p.blend, blend > 0, self._system.pivoted, stale, damping, lag, step
        return Point(new.w, y, p.s + step * d.s, z, p.reach, *memory), new

    def _errors(self, at: Values, y: Array, z: Array) -> tuple[float, bool]:
        """What the error in the Lagrangian's gradient is worth; and whether y is stale.

        Dependent rows keep their part of y for ever, and its rounding can hide all later forces.
        """
        program, held = self._program, self._cones.force(z)
        forces, lengths = program.column_sizes(at, y), self._sizes.variables * program.free
        error = np.abs(at.gradient + program.pulled(at, y) - held) - settings.ROUNDING * forces
        live = (np.abs(at.gradient) + np.abs(held)) @ lengths
        lag = np.maximum(error, 0.0) @ program.room(at.w, lengths)
        return float(lag), bool(forces @ lengths > settings.STALE * live)
