"""The structures by which driver/policy.py chooses a route. Every test here is collective.

The sizes are break-even points between methods, from scripts/benchmark.py. "Entries" are the stored
numbers of the terms and of the linear constraints together.
"""

import numpy as np

from distsum.certificates.infeasibility import MOST_REPLICATED_ENTRIES, entries_per_inequality
from distsum.inputs import arrays
from distsum.methods.branch.tree_size import has_small_tree
from distsum.methods.envelope import is_banded
from distsum.prepare.partition import partition_of
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.feasibility import MANY_ACTIVE_ROWS
from distsum.sets.region import FeasibleRegion

_SMALL = 20_000  # entries, which `interior` solves in milliseconds
_PROVABLE = 100_000  # entries of one ratio, up to which the proof is worth the time of `interior`
_MODEST = 300_000  # entries, which `interior` solves in about a second if the factor is sparse
_AFFORDABLE = 5_000_000  # entries, which every rank can hold several times over

MOST_DENSE_VARIABLES = 4000  # a dense factorisation of this order takes about a second
_MANY_VARIABLES = 200  # on fewer, a projection is quick however many rows are active
_SPARSE = 0.1  # the share of a matrix that may be filled
_MANY_EQUALITIES = 20  # on many variables with bounds, these make gradient steps zigzag
_MANY_INEQUALITIES = range(200, 1500)  # enough to be active, and few enough for a dense factor
_TALL = 20  # inequalities for each variable, beyond which few of them are likely to be active
_MOST_SIMPLEX_EQUALITIES = 3000  # beyond which the simplex method is the slower one
_LARGE_SUBPROBLEM = 2000  # nonzeros, from which a run's own set-up costs less than its iterations
_SHORT_NORM = 4  # entries in each row of a norm, as in differences of neighbours


def entries(problem: PresolvedProblem) -> int:
    return problem.block.entries + problem.region.entries


# Kinds of problem.


def minimax(problem: PresolvedProblem) -> bool:
    return problem.is_minimax


def feasibility(problem: PresolvedProblem) -> bool:
    return problem.feasibility


def nonlinear_constraints(problem: PresolvedProblem) -> bool:
    return problem.nonlinear is not None


def no_gradient(problem: PresolvedProblem) -> bool:
    return not problem.differentiable


def custom_functions(problem: PresolvedProblem) -> bool:
    return problem.block.custom or bool(problem.region.customs)


def one_linear_ratio(problem: PresolvedProblem) -> bool:
    """Return whether it is a linear-fractional program, of which an LP is a special case."""
    return problem.m == 1 and problem.linear_ratios


def needs_parametric_proof(problem: PresolvedProblem) -> bool:
    """Return whether optimality is proved by showing that a lower level is infeasible.

    That is so for a minimax, and for one ratio that is neither convex nor linear.
    """
    if problem.m > 1 or problem.feasibility or problem.is_minimax:
        return problem.is_minimax
    ratio = problem.problem._groups[0]._denominator is not None
    return ratio and not (problem.convex or problem.linear_ratios)


# Independent subproblems, and the size of a search.


def independent_subproblems(problem: PresolvedProblem) -> bool:
    return partition_of(problem) is not None


def large_subproblems(problem: PresolvedProblem) -> bool:
    """Return whether the independent subproblems are, on average, worth a run each.

    The subgradients of norms are not carried over from those runs, and the audit needs them.
    """
    if (partition := partition_of(problem)) is None or problem.kinked or problem.has_inner_kinks:
        return False
    return bool(partition.entries.mean() >= _LARGE_SUBPROBLEM)


def large_tree(problem: PresolvedProblem) -> bool:
    """Return whether branch and bound is likely to take far longer than many local solves."""
    return not problem.pseudoconvex and not has_small_tree(problem)


# Structures that suit a library.


def linear_over_a_box(problem: PresolvedProblem) -> bool:
    return _is_linear_program(problem) and not problem.region.rows


def simplex_program(problem: PresolvedProblem) -> bool:
    return _is_linear_program(problem) and suits_simplex(problem.region)


def suits_simplex(region: FeasibleRegion) -> bool:
    few_equalities = len(region.b_eq) <= _MOST_SIMPLEX_EQUALITIES
    return region.rows > 0 and few_equalities and region.entries <= _AFFORDABLE


def _is_linear_program(problem: PresolvedProblem) -> bool:
    ratios = any(part.denominator is not None for part in problem.block.parts)
    return problem.linear_ratios and not problem.team.any(ratios)[0]


def conic_program(problem: PresolvedProblem) -> bool:
    """Return whether it is a small sum of weighted short norms and affine terms, on a
    polyhedron."""
    region = problem.region
    if not (problem.kinked and region.polyhedral and problem.m + region.entries <= _SMALL):
        return False
    plain = all(
        part.denominator is None
        and not (part.chain and part.chain.outers)
        and part.atoms[0][1].term is part.numerator
        and (part.numerator.affine or (part.numerator.kinked and part.sense > 0))
        for part in problem.block.parts
    )
    return not problem.team.any(not plain)[0] and short_norms(problem)


# Structures that suit the interior-point method.


def affordable_kkt_system(problem: PresolvedProblem) -> bool:
    return entries(problem) <= _AFFORDABLE


def many_equalities(problem: PresolvedProblem) -> bool:
    return len(problem.region.b_eq) >= MANY_ACTIVE_ROWS


def short_norms(problem: PresolvedProblem) -> bool:
    """Return whether each variable is in a few short norms, as in total variation.

    Many of those norms are 0 at the optimum, where smoothed gradient steps crawl.
    """
    few_each = problem.m <= 2 * _SHORT_NORM * problem.n and problem.n > 5 * _SHORT_NORM
    if not (problem.kinked and few_each and problem.block.entries <= 10 * _AFFORDABLE):
        return False
    rows = filled = 0
    for term in (term for part in problem.block.parts for term in part.terms):
        if (form := term.inner()) is not None:
            dense = isinstance(form.A, np.ndarray)
            filled += int(np.count_nonzero(form.A != 0)) if dense else arrays.entries(form.A)
            rows += len(form.b)
    rows, filled = np.sum(problem.team.allgather((rows, filled)), axis=0)
    return bool(filled <= _SHORT_NORM * rows)


def inner_norms(problem: PresolvedProblem) -> bool:
    """Return whether a norm lies inside a sum of terms, where `gradient` cannot smooth it."""
    return problem.has_inner_kinks and affordable_kkt_system(problem)


def modest_ratio(problem: PresolvedProblem) -> bool:
    return needs_parametric_proof(problem) and entries(problem) <= _PROVABLE


def small_convex_sum(problem: PresolvedProblem) -> bool:
    return problem.convex and entries(problem) <= _SMALL


def banded_convex_sum(problem: PresolvedProblem) -> bool:
    modest = problem.n >= _MANY_VARIABLES and entries(problem) <= _MODEST
    return problem.convex and modest and is_banded(problem)


def slow_projections(problem: PresolvedProblem) -> bool:
    """Return whether many rows are likely to be active, and the KKT system is cheap to factor."""
    if many_equalities(problem):
        return True
    region, inequalities = problem.region, len(problem.region.b_ub)
    sparse = region.entries <= max(_SPARSE * region.rows * region.n, _SMALL)
    equalities = len(region.b_eq) >= _MANY_EQUALITIES
    most = max(_TALL * region.n, _MANY_INEQUALITIES[-1])
    many_rows = equalities or _MANY_INEQUALITIES.start <= inequalities <= most
    if not (region.n >= _MANY_VARIABLES and sparse and many_rows):
        return False
    light_terms = problem.block.entries <= _SMALL + 2 * region.entries
    small_factor = equalities or min(inequalities, region.n) < _MANY_INEQUALITIES.stop
    return (light_terms and small_factor) or is_banded(problem)


def system_on_many_rows(problem: PresolvedProblem) -> bool:
    """Return whether it is a feasibility problem whose set X is expensive to project onto."""
    return problem.feasibility and slow_projections(problem)


def working_set_growth(n: int) -> int:
    """Return the most inequalities that one round of constraint generation adds.

    By Helly's theorem n + 1 convex inequalities decide a system, so a few times n is plenty.
    """
    return 3 * n + 100


def affordable_working_set(problem: PresolvedProblem) -> bool:
    rows = min(problem.m, working_set_growth(problem.n))
    most = MOST_REPLICATED_ENTRIES if problem.n <= MOST_DENSE_VARIABLES else _MODEST
    return rows * entries_per_inequality(problem) + problem.region.entries <= most
