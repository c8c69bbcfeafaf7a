"""One rank's compiled search: the memory of its kernels, and the dive that is under way."""

import math
from typing import Any

import numpy as np

from distsum.compiled.clock import new_clock
from distsum.compiled.kernels import Kernel
from distsum.compiled.structs import address_of
from distsum.core.types import Array
from distsum.methods.branch.search import GRACE
from distsum.methods.branch.spatial import (
    graph,
    intervals,
    lifted,
    node,
    planes,
    proof,
    reduced,
    simplex,
    splitting,
    tableau,
    work,
)
from distsum.methods.branch.spatial.builder import Builder
from distsum.methods.branch.spatial.strategy import Strategy
from distsum.process.memory import require

_MOST_DEPTH, _STACK_BYTES = 48, 2e8  # of a dive, which keeps a whole LP for each open node
# Room for cuts: some spare, and some for each input of a curved variable, up to so many for each
# column, of which no more than one can bind.
_SPARE_CUTS, _CUTS_AN_INPUT, _CUTS_A_COLUMN = 32, 3, 12
_SPARE_ROUNDINGS = 16  # in a sum, beyond one for each variable and cut
_ROW_SLACK = 1e-8  # of its typical size: by which a candidate may miss a row, to be mended later


def _addresses(*kernels: Kernel) -> dict[str, int]:
    return {kernel._function.__name__: kernel.address for kernel in kernels}


class Diver:
    """A node is a bound and a box: the lower and upper ends of the LP's variables."""

    def __init__(self, b: Builder, strategy: Strategy, size: float) -> None:
        count = len(b)
        self._variables = variables = b.rows if strategy.reduced else count
        self._ends = np.array([b.low, b.high])
        self.root = self._ends[:, :variables].copy()
        lp = self._new_tableau(b, strategy)
        cuts = reduced if strategy.reduced else lifted
        kernels = _addresses(
            *(graph.evaluate, intervals.propagate, planes.plane, simplex.solve, proof.prove),
            *(tableau.rebuild, tableau.retire, work.assess, splitting.choose, splitting.tighten),
            *(cuts.weigh, cuts.separate, cuts.cut_off, node.relax, node.process, node.transfer),
        )
        self._work = w = work.Work(lp=lp, leaves=b.leaves, size=size, **kernels)
        w.goal = b.spare if strategy.reduced else count - 1
        w.by_leaves = strategy.reduced
        for name, value in strategy.effort._asdict().items():
            setattr(w, name, value)
        for name, kind in w._kinds.items():
            if kind is work.Doubles:
                setattr(w, name, np.zeros(count + 1))
        w.row_inputs = np.zeros(count + 1, np.int64)
        w.reals, w.integers = self._reals, self._integers
        w.real_count, w.integer_count = self._reals.shape[1], self._integers.shape[1]
        w.real_header, w.most_depth = self._real_header, len(self._reals) - 1
        w.candidate_value = w.given_up = math.inf
        w.anchor_excess = 0.0 if b.limits else -math.inf
        w.may_pause = 1
        self._describe(b, size)
        self._dive = node.dive.run  # compiled now, in the set-up

    def _new_tableau(self, b: Builder, strategy: Strategy) -> tableau.Tableau:
        count, variables, kinds = len(b), self._variables, np.array(b.kind)
        sizes = np.array([len(inputs) for inputs in b.inputs])
        curved = kinds[:variables] > graph.LINEAR
        width = b.leaves + int(curved.sum())
        cut_width = b.leaves if strategy.reduced else int(sizes[curved].max(initial=0)) + 1
        wide = sizes[:variables][curved].clip(2, None).sum() if curved.any() else 2 * b.leaves
        cuts = _SPARE_CUTS + min(_CUTS_AN_INPUT * int(wide), _CUTS_A_COLUMN * width)
        rows, ids = variables - width + cuts, count + cuts
        reals = {"bound": 1, "low": ids, "high": ids, "unit": ids, "value": ids}
        reals |= {"cut_weights": cuts * cut_width, "entries": rows * width}
        integers = {"height": 1, "basic": rows, "nonbasic": width, "place": ids}
        integers |= {"cut_size": cuts, "cut_life": cuts, "cut_inputs": cuts * cut_width}
        state = 8.0 * (sum(reals.values()) + sum(integers.values()))
        states = 1 + int(np.clip(_STACK_BYTES / state, 2, _MOST_DEPTH))
        what = f"global's dense LP of {rows:,} × {width:,}"
        require(states * state, what, "use --method auto")
        self._reals, fields = _laid_out(reals, states, np.float64)
        self._integers, more = _laid_out(integers, states, np.int64)
        self._real_header = self._reals.shape[1] - reals["entries"]
        self._lows, self._highs = (slice(1 + k * ids, 1 + k * ids + count) for k in range(2))
        del fields["bound"]
        g = graph.Graph(count=count, objective=count - 1, kind=kinds, power=np.array(b.power))
        g.start, g.typical = np.append(0, sizes.cumsum()), np.array(b.typical)
        g.inputs, g.weights = np.concatenate(b.inputs), np.concatenate(b.weights)
        g.horizon = np.where(
            b.has_horizon and b.sized_like_x(), graph.HORIZON * g.typical, math.inf
        )
        g.typical[b.spare] = b.typical[-1]
        g.rounding, g.plane = (
            graph.EPSILON * (_SPARE_ROUNDINGS + ids),
            np.zeros(sizes.max() + b.leaves),
        )
        if strategy.reduced and (level := b.equation()) is not None:
            g.level, g.level_size = level, b.leaves
        g.low, g.high, g.unit = (fields.pop(name) for name in ("low", "high", "unit"))
        lp = tableau.Tableau(graph=g, clock=new_clock(np.zeros(1, np.int64)), **fields, **more)
        lp.variables, lp.width, lp.most_cuts, lp.cut_width = variables, width, cuts, cut_width
        for name in ("cost", "rise", "fall", "span", "point", "pull", "size", "kept"):
            setattr(lp, name, np.zeros(count))
        for name, address in _addresses(tableau.add_row, tableau.exchange, tableau.add_cut).items():
            setattr(lp, name, address)
        return lp

    def _describe(self, b: Builder, size: float) -> None:
        w, typical = self._work, np.array(b.typical)
        slack = _ROW_SLACK * typical * (np.arange(len(b)) >= b.leaves)
        w.floor[:-1], w.ceiling[:-1] = self._ends[0] - slack, self._ends[1] + slack
        exempt = [*b.limits, *b.ties, *([] if b.chart is None else [b.chart])]
        w.floor[exempt], w.ceiling[exempt] = -math.inf, math.inf
        w.limits, w.limit_count = np.array(b.limits, np.int64), len(b.limits)
        w.seed[b.limits], w.seed[list(b.ties)] = size / typical[b.limits], list(b.ties.values())
        w.seed[len(b) - 1] = 1.0
        w.logarithmic = np.isin(np.arange(len(b)), list(b.logarithmic)).astype(np.int64)

    @property
    def nodes(self) -> int:
        return self._work.nodes

    @property
    def given_up(self) -> float:
        return self._work.given_up

    def __len__(self) -> int:
        return self._work.depth

    @property
    def is_full(self) -> bool:
        return self._work.depth >= self._work.most_depth

    def least(self) -> float:
        return float(self._reals[1 : len(self) + 1, 0].min(initial=math.inf))

    def open_nodes(self) -> list[tuple[float, Array]]:
        ends, some = [self._lows, self._highs], self._variables
        states = self._reals[1 : len(self) + 1]
        return [(float(one[0]), np.array([one[end][:some] for end in ends])) for one in states]

    def clear(self) -> None:
        self._work.depth = 0

    def begin(self, bound: float, box: Array) -> None:
        """A dive from this node, with an empty LP."""
        state, self._integers[1] = self._reals[1], 0
        state[0] = bound
        for end, original, own in zip((self._lows, self._highs), self._ends, box, strict=True):
            state[end] = original
            state[end][: self._variables] = own
        self._work.depth = 1

    def values_at(self, y: Array, t: float = 1.0) -> Array:
        """Of all the variables. The point may become the anchor."""
        leaves = np.append(y, [t, 1.0, 0.0])
        work.assess.run(self._work.address, address_of(leaves))
        return self._work.exact[:-1].copy()

    def begin_near(self, x: Array) -> None:
        """Take the first tangents near this point."""
        self._work.solution[:-1] = np.nan_to_num(self.values_at(x), posinf=0.0, neginf=0.0)

    def run(
        self, nodes: int, cutoff: float, best: float, until: float, *, punctual: bool
    ) -> Array | None:
        """Dive on for at most so many nodes. Returns leaves that seem to be better than `best`."""
        w = self._work
        w.cutoff, w.candidate_value, w.lp.clock.deadline = cutoff, best, until + GRACE
        w.pause_at = until if punctual else math.inf
        self._dive(w.address, w.nodes + nodes, until)
        return w.candidate[: w.leaves].copy() if w.candidate_value < best else None


def _laid_out(sizes: dict[str, int], states: int, dtype: Any) -> tuple[Array, dict[str, Array]]:
    """Room for some states, and the arrays that lie one after another in the first."""
    ends = np.cumsum(list(sizes.values()))
    memory = np.zeros((states, ends[-1]), dtype)
    return memory, dict(zip(sizes, np.split(memory[0], ends[:-1]), strict=True))
