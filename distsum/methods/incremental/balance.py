"""Where to cut a cycle into strings of equal work. The rule is our own heuristic.

Strings run at once only if each lies on a rank of its own, so the cuts are needed before the ranks
read their blocks. The work is therefore estimated from a stratified sample: the components are
divided into *strata* of consecutive ones, and a short run from each stratum stands for it.

The work of a component is the number of its matrix entries. In a system of inequalities it also
depends on the iterates, since screening skips an inequality that holds with room to spare, while a
tight one is stepped on again and again. A trial run of the ring on the sample tells them apart.

The estimate depends on the problem alone: never on the clock or on the number of ranks.
"""

import contextlib
import copy
import itertools
import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from distsum.core.errors import DistsumError
from distsum.core.types import Array
from distsum.inputs.arrays import LazyRows, take_rows
from distsum.interface.log import explain, silent_subproblem
from distsum.interface.options import Options
from distsum.methods.base import Plan
from distsum.methods.incremental.solver import IncrementalSolver
from distsum.methods.incremental.step import step
from distsum.model.group import Group
from distsum.model.problem import Problem
from distsum.parallel.layout import MOST_LEAVES
from distsum.parallel.team import Team
from distsum.prepare.block import ComponentBlock
from distsum.prepare.derived import presolve_silently
from distsum.prepare.evaluator import level_residuals
from distsum.prepare.original import OriginalProblem
from distsum.prepare.part import Part
from distsum.prepare.preparation import PresolveSettings
from distsum.prepare.presolved import PresolvedProblem
from distsum.prepare.sparsify import sparsified
from distsum.process.control import Control

log = logging.getLogger("distsum")
_FEWEST_ENTRIES = 1_000_000  # with fewer, a cycle takes about as long as the join that follows it
_STRATA = 100  # of equal length
# The sample is an eighth of the components, or less if that exceeds one of the two limits.
_SAMPLED_SHARE, _MOST_SAMPLED_ROWS, _MOST_SAMPLED_ENTRIES = 1 / 8, 16_384, 4_000_000
_FEWEST_READ_IN_RUNS = 16_000_000  # entries; one pass over fewer is quicker than a read a stratum
_ROW_OVERHEAD = 20  # the fixed cost of visiting a row, in matrix entries
_TRIAL_CYCLES = 4
# The work of an inequality, relative to evaluating it once a cycle. A step reads the row several
# times, and a sample needs a smaller share of steps than the whole system does. A screened row is
# still read in the first cycles, and while x moves fast.
_STEPPED_COST, _SCREENED_COST = 4.0, 0.25
# Strings of equal length are kept unless the slowest has this much more work than the mean. The
# estimate is no more exact than that, and such strings often coincide with the groups: with the
# lower limits of a thin system in one string and the upper in another, it needs half the cycles.
_TOLERATED_IMBALANCE = 1.3


def balanced_strings(problem: Problem, options: Options, team: Team) -> Array | None:
    """Return the first component of each string followed by m, or None to cut by count. Collective.

    Only in cyclic order does a string keep its components. The cost of a Custom term is unknown.
    """
    if not 1 < options.strings <= MOST_LEAVES or options.order != "cyclic":
        return None
    terms = [term for group in problem._groups for term in group._terms]
    entries = sum(term._entries() for term in terms)
    if entries < _FEWEST_ENTRIES or any(term._custom for term in terms):
        return None
    strata = _strata(problem)
    share = min(_SAMPLED_SHARE, _MOST_SAMPLED_ROWS / problem.m, _MOST_SAMPLED_ENTRIES / entries)
    counts = np.ceil(share * np.diff(strata)).astype(np.int64)
    try:
        # All ranks do this, so that they share the compiling. The work is small, and a control of
        # its own keeps a signal from interrupting some of them.
        with (control := Control()).running(), _quietly():
            sampled = _work_of_components(_sample(problem, strata, counts), control)
        work = np.add.reduceat(sampled, np.cumsum(counts) - counts) / counts
    except DistsumError:  # reading the whole problem will report the fault, with its true position
        work = None
    if (work := team.broadcast(work)) is None:
        return None
    return _equal_shares(strata, work, options.strings)


def _strata(problem: Problem) -> Array:
    """Return the first component of each stratum, followed by m. A few groups are kept apart."""
    edges = np.arange(_STRATA + 1) * problem.m // _STRATA
    return np.union1d(edges, problem._offsets if len(problem._groups) <= _STRATA else edges)


def _sample(problem: Problem, strata: Array, counts: Array) -> Problem:
    """Return a problem of so many consecutive components from each stratum, over the bounds alone.

    The other constraints are left out because a projection onto them can cost more than a cycle.
    """
    # Rows often follow a grid, and runs at regular intervals could all lie on its edge.
    firsts = strata[:-1] + np.random.default_rng(0).integers(np.diff(strata) - counts + 1)
    chosen = np.concatenate([np.arange(count) for count in counts]) + np.repeat(firsts, counts)
    by_group = np.split(chosen, np.searchsorted(chosen, problem._offsets[1:-1]))
    sample = copy.copy(problem)
    sample._groups = [
        _read_rows(group, components - offset)
        for group, offset, components in zip(
            problem._groups, problem._offsets, by_group, strict=False
        )
        if len(components)
    ]
    sample._offsets = [0, *itertools.accumulate(group.m for group in sample._groups)]
    sample.m, sample._inequalities = len(chosen), []
    A, b = np.empty((0, problem.n)), np.empty(0)
    sample._region = replace(problem._region, A_ub=A, b_ub=b, A_eq=A, b_eq=b, balls=(), customs=())
    return sample


def _read_rows(group: Group, rows: Array) -> Group:
    """Return these rows of a group. A large one is read run by run, and not in between."""
    if sum(term._entries(unread=True) for term in group._terms) < _FEWEST_READ_IN_RUNS:
        return group._with_rows(rows)
    runs = np.concatenate([[0], np.flatnonzero(np.diff(rows) > 1) + 1, [len(rows)]])

    def read(name: str, matrix: Any) -> Any:
        if not isinstance(matrix, LazyRows):
            return None
        edges = np.unique(runs * matrix.shape[0] // len(rows)).tolist()
        pieces = [take_rows(name, matrix, *run) for run in itertools.pairwise(edges)]
        if isinstance(pieces[0], np.ndarray):
            return np.concatenate(pieces)
        return scipy.sparse.vstack(pieces, format="csr")

    group = group._with_rows(rows)
    numerator, *denominator = (term._with_matrices(read) for term in group._terms)
    return replace(
        group, _numerator=numerator, _denominator=denominator[0] if denominator else None
    )


def _work_of_components(sample: Problem, control: Control) -> Array:
    """Return the work of each component, in matrix entries."""
    block = ComponentBlock(sample, Team())
    if (sparse := sparsified(sample, block)) is not sample:
        sample, block = sparse, ComponentBlock(sparse, Team())
    work = block.joined([_entries(part) + _ROW_OVERHEAD for part in block.parts])
    if sample.sense == "feasible":
        # The trial fails if, for one, the sign of a denominator rests on the constraints left out.
        with contextlib.suppress(DistsumError):
            original = OriginalProblem(sample, block)
            settings = PresolveSettings(cleaned=False, presolve=False)
            presolved = presolve_silently(original, sample.x0, settings, 0.0, control)
            work *= _Trial(presolved).relative_costs()
    return work


def _entries(part: Part) -> Array:
    """Return the matrix entries of each component of a part, without those that all share."""
    m = part.numerator.m
    entries = np.zeros(m)
    for _, (term, _, shared) in part.atoms:
        if shared:
            continue
        if (A := term.pattern()) is None:
            entries += term.arguments_per_row * term.n
        else:
            entries += np.diff(A.indptr[:: A.shape[0] // m])
    return entries


class _Trial(IncrementalSolver):
    """A few cycles of the ring, which note the components that they step on."""

    def __init__(self, presolved: PresolvedProblem) -> None:
        super().__init__(presolved, Plan(Options("ring", max_iter=1), watched=False), "ring")

    def relative_costs(self) -> Array:
        """Return each component's cost per entry, after a first cycle that mends the start."""
        block = self._presolved.block
        first_of = {part.data.address: part.first for part in block.parts}
        stepped = np.zeros(self._presolved.m, bool)

        def noting_step(work: int, token: int, segment: int, part: int, i: int) -> float:
            stepped[first_of[part] + i] = True
            return step.run(work, token, segment, part, i)

        self._run_to_limit()
        mended = self._tokens["x"][0].copy()
        self._work.step = self._presolved.callbacks.kernel(noting_step, *[int] * 5)
        self.limit = _TRIAL_CYCLES
        self._run_to_limit()

        # Screening skips an inequality while its slack exceeds L times the distance travelled. The
        # Lipschitz constant L is 0 where it is unknown.
        x = self._tokens["x"][0].copy()
        lipschitz = np.zeros(self._presolved.m)
        for part in block.parts:
            if part.data.lipschitz:
                lipschitz[part.data.first : part.data.end] = part.data.steepness
        slack = -level_residuals(block, x)
        screened = (lipschitz > 0) & (slack > lipschitz * np.linalg.norm(x - mended))
        return np.select([stepped, screened], [_STEPPED_COST, _SCREENED_COST], 1.0)

    def _run_to_limit(self) -> None:
        while not self.done:
            self.advance(math.inf)


def _equal_shares(strata: Array, work: Array, count: int) -> Array | None:
    """Return the edges of strings of equal work, or None if those of equal length will do."""
    before = np.append(0.0, np.cumsum(work * np.diff(strata)))  # the work before each stratum
    fractions, mean = np.linspace(0, 1, count + 1), before[-1] / count
    imbalance = np.diff(np.interp(fractions * strata[-1], strata, before)).max() / mean
    if imbalance <= _TOLERATED_IMBALANCE:
        return None
    explain("strings: cut by work; cut by count, one would have %.1f times its share", imbalance)
    return np.interp(fractions * before[-1], before, strata).round().astype(np.int64)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Keep the trial run out of the log. The notice that kernels are compiling still passes."""

    def is_warning(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.WARNING

    log.addFilter(is_warning)
    try:
        with silent_subproblem():
            yield
    finally:
        log.removeFilter(is_warning)
