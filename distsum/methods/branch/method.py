"""The `global` method: local solves for a first incumbent, then the search tree."""

import logging
import math
from dataclasses import replace

import numpy as np

from distsum.certificates.certificate import Certificate
from distsum.core.types import Array
from distsum.interface.log import IterationTable, explain
from distsum.methods.base import Outcome, Plan
from distsum.methods.branch.feasibility import is_bounded
from distsum.methods.branch.incumbent import Incumbent, PresolvedChecker
from distsum.methods.branch.local import LocalSolution, LocalSolver
from distsum.methods.branch.selection import select_relaxations
from distsum.methods.branch.tree import SearchTree
from distsum.methods.recorder import Recorder
from distsum.methods.state import Fields, State, nested, unnested
from distsum.prepare.derived import replicated
from distsum.prepare.presolved import PresolvedProblem
from distsum.process.control import Stopped, now

log = logging.getLogger("distsum")
_NO_LIMIT = 2**62  # on nodes
_MIN_SECONDS = 0.01  # of a call of the tree, so that one that begins late still makes progress
_TABLE_SECONDS = 5.0  # the longest pause between two rows of the verbose table

_AT_RESOLUTION = (
    "Rounding keeps the gap from closing any further; x and the bound are valid. Use a larger "
    "--tol."
)
_STALLED = (
    "The bound has stopped rising, as it can where a ratio is 0/0 or a variable has no limit; x "
    "and the bound are valid. Keep denominators from zero, bound the variables, or raise --tol."
)
_NO_BOUND = (
    "No finite bound could be proved: some component improves without limit, along a ray or "
    "towards a zero of its denominator. Bound the variables, or keep denominators from zero."
)
_NO_POINT = "The search found no point of the constraint set at which every component has a value."
_RECORD_DIVISOR = 4  # by default, the nodes grow by one part in this many between recorded rows


class BranchAndBound:
    """The driver's view of the search. Iterations are nodes."""

    state_version = 1
    _FIELDS = Fields(start_values="_start_values", recorded_nodes="_recorded_nodes")
    _UNBOUNDED_FIELDS = Fields(x="x", value="value", ray="ray", pole="pole")

    def __init__(self, presolved: PresolvedProblem, plan: Plan) -> None:
        options = plan.options
        self.limit = _NO_LIMIT if options.max_iter is None else options.max_iter
        self._team, self._options = presolved.team, options
        self._presolved = replicated(presolved)
        log.info("global: %d component%s", presolved.m, "s" if presolved.m > 1 else "")
        with self._team.together():
            self._local = LocalSolver(self._presolved, options.tol)
            checker = PresolvedChecker(self._presolved)
            incumbent = Incumbent(checker, options.tol, self._local.unit)
            relaxations = select_relaxations(self._presolved, checker.denominators)
        self._tree = SearchTree(relaxations, incumbent, self._team, self._local_search)
        self._start_values = np.full(options.starts or 1, math.nan)  # NaN for a start not made
        self._unbounded: LocalSolution | None = None  # a local solve that fell without limit
        self._best_local_value = math.inf  # on this rank
        self._final_ray: Array | None = None  # which the last local solve ended on
        self._has_advanced = False  # so that a finished tree, once restored, gets its last solve
        self._recorder, self._recorded_nodes = Recorder(presolved, plan, "global"), -1
        self._table = _TreeTable(presolved.preparation.original.sign)
        if (warm := plan.warm_start) is not None:
            made = warm.start_values[: len(self._start_values)]
            self._start_values[: len(made)] = made
            self._tree.offer(warm.x)
            self._tree.raise_dual_bound(warm.bound)

    @property
    def done(self) -> bool:
        tree = self._tree
        at_limit = tree.nodes >= self.limit and tree.has_root_bound
        is_over = self._has_advanced and (tree.is_finished or at_limit)
        return is_over or self._unbounded is not None

    def advance(self, until: float) -> Array:
        tree = self._tree
        if np.isnan(self._start_values).any():
            self._solve_from_next_starts()
            return self._recorder.table()
        tree.advance(max(until - now(), _MIN_SECONDS), self._nodes_to_next_record())
        self._share_unbounded()
        if tree.is_finished:
            self._solve_from_incumbent()
        self._has_advanced = True
        self._table.report(tree, is_last=self.done)
        if tree.is_exhausted:
            explain("global: the gap stays open: %s", tree.dead_end)
        every = self._options.record_every or 1
        is_due = tree.nodes > self._recorded_nodes and tree.nodes % every == 0
        if not is_due or tree.dual_bound == -math.inf or self.done:  # `outcome` has the last row
            return self._recorder.table()
        self._recorded_nodes = tree.nodes
        return self._trajectory_row()

    def outcome(self) -> Outcome:
        tree, incumbent, unbounded = self._tree, self._tree.incumbent, self._unbounded
        ray = self._final_ray if incumbent.ray is None else incumbent.ray.direction
        # A dual bound of ∞ would claim infeasibility, for which the tree has no certificate.
        bound = tree.dual_bound if tree.dual_bound < math.inf else -math.inf
        outcome = Outcome(
            x=self._x,
            fun=math.nan if incumbent.x is None else tree.primal_bound,
            x_last=self._x,
            iterations=tree.nodes,
            certificate=Certificate(bound=bound, ray=ray),
            at_limit=not tree.is_finished and unbounded is None,
            remark=self._remark(),
            unit=self._local.unit,
            start_values=self._start_values.copy(),
            last_row=self._trajectory_row(),
        )
        if unbounded is None:
            return outcome
        certificate = Certificate(ray=unbounded.ray, pole=unbounded.pole)
        return replace(outcome, x=unbounded.x, fun=unbounded.value, certificate=certificate)

    def state(self) -> State:
        state = self._FIELDS.save(self) | nested("tree", self._tree.state())
        if self._unbounded is not None:
            state |= nested("unbounded", self._UNBOUNDED_FIELDS.save(self._unbounded))
        return state

    def restore(self, state: State) -> None:
        self._FIELDS.restore(self, state)
        self._tree.restore(unnested("tree", state))
        if unbounded := self._UNBOUNDED_FIELDS.load(unnested("unbounded", state)):
            self._unbounded = LocalSolution(**unbounded, is_unbounded=True)

    @property
    def _x(self) -> Array:
        x = self._tree.incumbent.x
        return self._presolved.centre if x is None else x

    def _nodes_to_next_record(self) -> int:
        """Return how many nodes the tree may process before the trajectory's next row."""
        nodes, every = self._tree.nodes, self._options.record_every
        if not self._tree.has_root_bound:
            return 0
        if every:
            stride = every - nodes % every
        elif self._team.size == 1:  # early rows come node by node, and later ones more sparsely
            stride = 1 + nodes // _RECORD_DIVISOR
        else:  # ranks with a quota of nodes would wait for the slowest, so only the clock counts
            stride = _NO_LIMIT
        return max(min(stride, self.limit - nodes), 0)

    def _solve_from_next_starts(self) -> None:
        """Let each rank run the local solver from one of the starts that are left."""
        team, own = self._team, None
        starts = np.flatnonzero(np.isnan(self._start_values))[: team.size]
        with team.together():
            if team.rank < len(starts):
                start = self._presolved.start(int(starts[team.rank]), self._options.seed)
                own = self._solve_locally(start)
        for k, solution in zip(starts, team.allgather(own), strict=False):
            assert solution is not None
            self._start_values[k] = solution.value
            self._tree.offer(solution.x)
        self._share_unbounded()

    def _solve_from_incumbent(self) -> None:
        """Run a last local solve, if the incumbent has had none or may lie on a ray."""
        team, incumbent, solution = self._team, self._tree.incumbent, None
        if incumbent.x is None or incumbent.ray is not None:
            return
        with team.together():
            is_from_lp = incumbent.value < self._best_local_value
            if team.rank == 0 and (is_from_lp or not is_bounded(self._presolved)):
                solution = self._solve_locally(incumbent.x)
        if (solution := team.broadcast(solution)) is not None:
            self._tree.offer(solution.x)
            self._final_ray = solution.ray
            self._share_unbounded()

    def _solve_locally(self, x: Array) -> LocalSolution:
        solution = self._local.solve(x)
        self._best_local_value = min(self._best_local_value, solution.value)
        if solution.is_unbounded:
            self._unbounded = solution
        return solution

    def _local_search(self, x: Array) -> Array | None:
        try:
            return self._solve_locally(x).x
        except Stopped:  # the other ranks are not here, so the tree goes on to its next exchange
            return None

    def _share_unbounded(self) -> None:
        self._unbounded = next(filter(None, self._team.allgather(self._unbounded)), None)

    def _remark(self) -> str:
        tree = self._tree
        if self._unbounded is not None:  # for the case that the audit cannot confirm it
            return _NO_BOUND
        if not tree.is_exhausted:
            return "" if tree.is_solved else "The bound is valid, but the gap is open."
        if tree.incumbent.x is None:
            return _NO_POINT
        if tree.dual_bound == -math.inf:
            return _NO_BOUND
        return _AT_RESOLUTION if tree.is_at_resolution else _STALLED

    def _trajectory_row(self) -> Array:
        tree, value = self._tree, self._tree.primal_bound
        row = self._recorder.row(tree.nodes, value, value, tree.dual_bound, math.nan, 0, self._x)
        return self._recorder.table(row)


class _TreeTable:
    """The table of `--verbose`. A row is due when the nodes have doubled, or after a while."""

    def __init__(self, sign: float) -> None:
        self._sign = sign  # from minimised values to the user's
        self._due_nodes, self._due_time = 0, math.inf
        self._table = IterationTable(
            ("nodes", 9, "d"),
            ("open", 8, "d"),
            ("incumbent", 16, ".9g"),
            ("bound", 16, ".9g"),
            ("gap", 9, ".2e"),
        )

    def report(self, tree: SearchTree, *, is_last: bool) -> None:
        has_doubled = tree.has_root_bound and tree.nodes >= self._due_nodes
        if not (has_doubled or is_last or now() >= self._due_time):
            return
        self._due_nodes, self._due_time = max(2 * tree.nodes, 1), now() + _TABLE_SECONDS
        primal, dual = tree.primal_bound, tree.dual_bound
        gap = (primal - dual) / max(abs(primal), tree.incumbent.unit)
        values = self._sign * primal + 0.0, self._sign * dual + 0.0, gap  # adding 0 turns −0 into 0
        cells = (value if math.isfinite(value) else None for value in values)
        self._table.row(tree.nodes, tree.open_nodes, *cells)
