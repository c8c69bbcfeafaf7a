"""How large a search would be, from the shape of the problem alone."""

import math

import numpy as np

from distsum.compiled.products import product, row_norms
from distsum.inputs.arrays import generic_vector
from distsum.prepare.part import Part
from distsum.prepare.presolved import PresolvedProblem

_FEW = 10  # hard components: the LP of all their operations is small, however few the variables
_PER_SQUARE = 0.6  # hard components for each n², at which both spaces take about as long
_MANY, _FEW_VARIABLES = 200, 5  # with more components of any kind, and so few variables, it is slow
_COUNTED = 5000  # components; more are all taken to be hard, which spares a pass over them
# These come from the random problems of the manual. The most hard components, and the most
# logarithms of ratios, that take seconds; and that may take hours.
_QUICK, _POSSIBLE = (12, 20), (20, 40)
# In the space of x: seconds a component, in so many dimensions; and the factor for each more.
_SECONDS, _DIMENSIONS, _GROWTH = 0.01, 4, 8.0
_MINUTE, _DAY = 60, 86400
_SMALL, _LARGE = 200_000, 2_000_000  # entries, for a quick search and for a possible one
_DIGITS = 12  # of the marks by which equal denominators are found
_CONVEX_ALONE = ("Affine", "Norm", "Quadratic", "CobbDouglas")  # with the sign that is accepted


def dimension(presolved: PresolvedProblem) -> int:
    region = presolved.region
    return max(int((region.lb < region.ub).sum()) - len(region.b_eq), 0)


def hard_components(presolved: PresolvedProblem) -> int:
    """Collective: how many need branching. Plain ratios count once for each denominator."""
    if presolved.m > _COUNTED:
        return presolved.m
    own = [key for part in presolved.block.parts for key in _keys(part)]
    return len(set().union(*presolved.team.allgather(set(own))))


def _keys(part: Part) -> list[object]:
    """One for each hard component; the same for those that share a denominator."""
    rows: list[object] = [*range(part.first, part.first + part.numerator.m)]
    if part.chain is not None and part.chain.outers:
        return rows
    if part.denominator is None:
        return rows * (part.numerator.name not in _CONVEX_ALONE and len(part.numerator.atoms) == 1)
    if all(atom.summed for atom in part.denominator.atoms):
        return [("shared", part.group)]
    if not part.denominator.affine or (form := part.denominator.inner()) is None:
        return rows
    generic, lengths = generic_vector(form.A.shape[1]), row_norms(form.A)
    marks = part.denominator_sign * (product(form.A, generic) + form.b) / np.hypot(lengths, form.b)
    return [("affine", mark) for mark in marks[lengths > 0].round(_DIGITS).tolist()]


def branches_on_variables(whole: PresolvedProblem) -> bool:
    """A node in the ratios' space costs about m³, but far fewer are needed than in that of x."""
    n = dimension(whole)
    if whole.m > _MANY and n <= _FEW_VARIABLES:
        return True
    return hard_components(whole) > max(_FEW, _PER_SQUARE * n**2)


def outlook(presolved: PresolvedProblem) -> str:
    """Collective: a sentence on whether `global` would finish; empty if it is needless, or would
    refuse the problem."""
    if (
        presolved.pseudoconvex
        or presolved.feasibility
        or presolved.block.custom
        or presolved.region.customs
    ):
        return ""
    n, entries = dimension(presolved), presolved.block.entries + presolved.region.entries
    unlikely = "A proof by --method global is unlikely to finish at this size"
    if entries > _LARGE:
        return f"{unlikely}."
    hard = hard_components(presolved)
    chains = [part.chain for part in presolved.block.parts if part.denominator is not None]
    (not_all_logs,) = presolved.team.any(
        any(not (chain and chain.outers and "log" in chain.outers[0].name) for chain in chains)
    )

    def ends_in(most: tuple[int, int], seconds: float) -> bool:
        in_x = math.log(seconds / (_SECONDS * presolved.m), _GROWTH) >= n - _DIMENSIONS
        return hard <= most[0 if not_all_logs else 1] or in_x

    if ends_in(_QUICK, _MINUTE) and entries <= _SMALL:
        return "At this size --method global is likely to prove the optimum within a minute."
    if ends_in(_POSSIBLE, _DAY):
        return "--method global may prove the optimum, but at this size that can take hours."
    return f"{unlikely}: {hard:,} components that are not convex, in {n:,} dimensions."
