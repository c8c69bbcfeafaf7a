"""The `global` method: branch and bound on a sum of linear ratios, fed by `gradient`."""

import logging
import math

import numpy as np
import scipy.sparse

from distsum._control import Stopped, now
from distsum._errors import InputError
from distsum._result import STAGES, row_type
from distsum._types import Array, Matrix
from distsum.methods.base import Outcome, Plan, State, nested, unnested
from distsum.methods.branch.problem import LinearRatios
from distsum.methods.branch.search import Search
from distsum.methods.evidence import Evidence
from distsum.methods.gradient.descent import Descent
from distsum.methods.gradient.state import RUNNING
from distsum.prepared.instance import Instance, alone
from distsum.prepared.part import Part
from distsum.sets.region import stack

log = logging.getLogger("distsum")
_POLISH_ITERATIONS = 30
_POLISH_SECONDS = 0.3
_EXHAUSTED = (
    "Rounding keeps the gap from closing any further; x and the bound are valid. Use a larger "
    "--tol."
)


class BranchAndBound:
    """Iterations are nodes. Every rank holds the whole problem, which has few components."""

    def __init__(self, instance: Instance, plan: Plan) -> None:
        _refuse_other_problems(instance)
        self._instance, self._plan, options = instance, plan, plan.options
        self.limit = 2**62 if options.max_iter is None else options.max_iter
        self._whole = whole = instance
        if instance.team.size > 1:
            preparation = instance.preparation
            with instance.team.together():
                whole = alone(
                    instance.problem,
                    preparation.stated_x0,
                    preparation.frame,
                    0.0,
                    instance.control,
                    preparation.stated,
                )
            self._whole = whole
        with instance.team.together():
            self._descent = Descent(whole, options.tol)
            self._descent.begin(whole.centre)  # which finds the size of the values
        ratios = _linear_ratios(whole)
        self._search = Search(
            ratios, instance.team, options.tol, self._descent.gauge.unit, self._polish
        )
        self._values = np.full(options.starts or 1, math.nan)
        self._recorded, self._begun = -1, False
        log.info("global: %d ratio%s", instance.m, "s" * (instance.m > 1))

    @property
    def done(self) -> bool:
        search = self._search
        at_limit = search.nodes >= self.limit and search.bound > -math.inf
        return self._begun and (search.closed or search.exhausted or at_limit)

    def advance(self, until: float) -> Array:
        search, every = self._search, self._plan.options.record_every
        if np.isnan(self._values).any():
            self._descend_from_next_starts()
            return self._rows()[:0]
        # Early rows come node by node, then ever more sparsely.
        stride = every - search.nodes % every if every else 1 + search.nodes // 4
        stride = stride if self._recorded >= 0 else 0
        search.advance(max(until - now(), 0.01), max(min(stride, self.limit - search.nodes), 0))
        self._begun = True
        due = not every or search.nodes % every == 0
        if not due or search.nodes <= self._recorded or search.bound == -math.inf or self.done:
            return self._rows()[:0]
        self._recorded = search.nodes
        return self._rows()

    def outcome(self) -> Outcome:
        search = self._search
        x = self._whole.centre if search.x is None else search.x
        return Outcome(
            x=x,
            fun=math.nan if search.x is None else search.best,
            x_last=x,
            iterations=search.nodes,
            evidence=Evidence(bound=search.bound, ray=search.ray),
            at_limit=not (search.closed or search.exhausted),
            remark=_EXHAUSTED
            if search.exhausted
            else "The bound is valid, but the gap is open." * (not search.closed),
            unit=self._descent.gauge.unit,
            start_values=self._values.copy(),
            last_row=self._rows(),
        )

    def state(self) -> State:
        own = {"values": self._values, "recorded": np.array(self._recorded)}
        return own | nested("search", self._search.state())

    def restore(self, state: State) -> None:
        self._values, self._recorded = state["values"], int(state["recorded"])
        self._search.restore(unnested("search", state))

    def _descend_from_next_starts(self) -> None:
        """Each rank takes one of the starts that are left."""
        team, whole = self._instance.team, self._whole
        left = np.flatnonzero(np.isnan(self._values))[: team.size]
        own = None
        with team.together():
            if team.rank < len(left):
                own = self._descend(whole.start(int(left[team.rank]), self._plan.options.seed))
        for k, found in zip(left, team.allgather(own), strict=False):
            assert found is not None
            self._values[k] = found[1]
            self._search.offer(found[0])

    def _descend(self, x: Array) -> tuple[Array, float]:
        give_up, p = now() + _POLISH_SECONDS, self._descent.begin(x)
        while p.ending == RUNNING and p.iteration < _POLISH_ITERATIONS and now() < give_up:
            p = self._descent.iterate(p)
        return p.x, p.at.true

    def _polish(self, x: Array) -> Array | None:
        try:
            return self._descend(x)[0]
        except Stopped:  # the search itself stops at its next exchange
            return None

    def _rows(self) -> Array:
        search, instance = self._search, self._instance
        seconds, stage = now() - instance.control.epoch, STAGES.index("global")
        row = search.nodes, search.best, search.best, search.bound, math.nan, seconds, stage, 0
        x = self._whole.centre if search.x is None else search.x
        kept = [x] if self._plan.keeps_x else []
        return np.array([(*row, *kept)], row_type(instance.n * self._plan.keeps_x))


def _refuse_other_problems(instance: Instance) -> None:
    if instance.linear_ratios:
        return
    if instance.feasibility:
        reason = "this is a feasibility problem"
    elif not instance.region.polyhedral:
        reason = f"the constraints include a {'ball' if instance.region.balls else 'CustomSet'}"
    else:
        parts = instance.block.parts
        own = [(p.group, term.name) for p in parts for term in p.terms if not term.affine]
        own = [(group, f"a {name} term") for group, name in own]
        own += [(p.group, "a function outside its ratios") for p in parts if p.chain]
        group, name = min(instance.team.pooled(own))
        reason = f"components[{group}] has {name}"
    raise InputError(
        f"global proves only sums of linear ratios over a polyhedron, but {reason}; "
        "use --method auto, with more --starts for a wider search"
    )


def _linear_ratios(whole: Instance) -> LinearRatios:
    """With the sense and the denominators' signs folded into the numerators."""

    def signed(part: Part, position: int, sign: Array) -> tuple[Matrix, Array]:
        if position == len(part.terms):
            return np.zeros((part.top.m, whole.n)), np.ones(part.top.m)
        form = part.terms[position].inner()
        assert form is not None
        return scipy.sparse.diags_array(sign) @ form.A, sign * form.b

    parts, r = whole.block.parts, whole.region
    N, n0 = zip(*(signed(part, 0, part.sense * part.side) for part in parts), strict=True)
    D, d0 = zip(*(signed(part, 1, part.side) for part in parts), strict=True)
    terms = stack(list(N)), np.concatenate(n0), stack(list(D)), np.concatenate(d0)
    return LinearRatios(*terms, r.A_ub, r.b_ub, r.A_eq, r.b_eq, r.lb, r.ub, whole.scale)
