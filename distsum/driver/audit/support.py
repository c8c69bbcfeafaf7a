"""Sentences that name the inequalities that fail, or the support of a Farkas certificate.

The support is the set of constraints with a positive multiplier: those that contradict each other.
Every public function here is collective.
"""

import bisect

import numpy as np

from distsum.compiled.products import least_on_box, row_norms
from distsum.core.types import TINY, Array
from distsum.driver.audit.feasibility import violated
from distsum.prepare.evaluator import BlockEvaluation, PointEvaluation
from distsum.prepare.original import OriginalProblem
from distsum.prepare.part import Part
from distsum.prepare.signs import keeps_to_positive_side
from distsum.sets.multipliers import Multipliers
from distsum.sets.region import FeasibleRegion

_MOST_NAMED = 3
_NEGLIGIBLE = 1e-6  # of a certificate: what an interior-point method leaves on an inactive row


def failing(at: PointEvaluation, tol: float) -> str:
    """Return a sentence on the inequalities that fail at a point, or "" if none does."""
    original, mask = at.original, violated(at, tol)
    if not (count := sum(at.team.allgather(int(mask.sum())))):
        return ""
    violations = at.block.joined([rows.f for rows in at.parts])
    words = [
        f"{_name(original, i)} " + (f"by {size:.3g}" if size < np.inf else "outside its domain")
        for i, size in _largest(original, np.where(mask, violations, 0.0))
    ]
    verb = "fails:" if count == 1 else "fail:" if count <= _MOST_NAMED else "fail, the worst being"
    return f"At x, {count:,} of {at.layout.m:,} inequalities {verb} {'; '.join(words)}."


def conflicting(
    inequalities: OriginalProblem,
    at: BlockEvaluation,
    weights: Array,
    parent: OriginalProblem | None = None,
) -> str:
    """Return a sentence on the largest terms of Σ weights·residuals, at the certificate's point.

    `parent` is the problem whose nonlinear constraints these inequalities are, if there is one.
    """

    def name(i: int) -> str:
        return _name(inequalities, i, "" if parent is None else _place_of_nonlinear(parent, i))

    residuals = at.block.joined([rows.level_residuals() for rows in at.parts])
    terms = np.nan_to_num(np.maximum(weights, 0) * np.maximum(residuals, 0))
    if not (total := at.layout.total(terms)) > 0:
        return ""
    shares = np.where(terms > _NEGLIGIBLE * total, terms / total, 0.0)
    count = sum(at.team.allgather(int((shares > 0).sum())))
    largest = _largest(inequalities, shares)
    if count == 1:
        return f"This one cannot be met there: {name(largest[0][0])}."
    words = "; ".join(f"{name(i)} ({100 * share:.2g}%)" for i, share in largest)
    if count <= _MOST_NAMED:
        return f"These conflict, with their shares: {words}."
    return f"Of the {count:,} that conflict, these have the largest shares: {words}."


def assumed_signs(inequalities: OriginalProblem, weights: Array) -> str:
    """Return a caveat if the certificate takes a denominator to be positive that need not be."""
    assumed = False
    for part in inequalities.block.parts:
        in_support = weights[part.first - inequalities.layout.first :][: part.numerator.m] > 0
        in_doubt = keeps_to_positive_side(part) & ~_is_nonnegative(part, inequalities.region)
        assumed |= bool((in_support & in_doubt).any())
    if inequalities.team.any(assumed)[0]:
        return "A ratio counts as below its level only where its denominator is positive."
    return ""


def why_empty(original: OriginalProblem, proof: Multipliers) -> str:
    """Return a clause on why these multipliers prove the constraint set empty."""
    region, given, names = original.region, original.constraints, original.problem.names
    added = region.rows > given.rows or (region.lb > given.lb).any() or (region.ub < given.ub).any()
    within = " inside the domains of the terms" if added else ""
    if (crossed := region.lb > region.ub).any():
        j = int(crossed.argmax())
        name = names[j] if names else j
        return f"variable {name} must be ≥ {region.lb[j]:g} and ≤ {region.ub[j]:g}{within}"
    if proof.cuts:
        return f"the CustomSet does not meet the other constraints{within}"
    if region.balls and (proof.balls or not proof.rows.any()):
        return f"the other constraints do not reach the ball{within}"
    return f"no point meets all the linear constraints{within}{_heaviest_rows(original, proof)}"


def _heaviest_rows(original: OriginalProblem, proof: Multipliers) -> str:
    """Return a clause that names the user's rows with the most weight in a certificate."""
    problem, found = original.problem, []
    y_eq, y_ub = np.split(proof.rows, [len(original.region.b_eq)])
    for kind, y in (("A_eq", y_eq), ("A_ub", y_ub)):
        A, labels = getattr(problem._region, kind), problem._labels.get(kind)
        weights = np.abs(y[: A.shape[0]]) * np.maximum(row_norms(A), TINY)
        rows = np.flatnonzero(weights).tolist()
        found += [(weights[i], (labels and labels[i]) or f"{kind}[{i}]") for i in rows]
    found += _weighted_linear_inequalities(original, y_ub)
    found.sort(key=lambda pair: -pair[0])
    if not (names := [name for weight, name in found if weight > _NEGLIGIBLE * found[0][0]]):
        return ""
    more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
    return f"; the proof rests on {', '.join(names[:_MOST_NAMED])}{more}"


def _weighted_linear_inequalities(
    original: OriginalProblem, y_ub: Array
) -> list[tuple[float, str]]:
    """Return the weight and the name of each inequality in the support that became a row."""
    weights = np.abs(y_ub) * np.maximum(row_norms(original.region.A_ub), TINY)
    found, first = [], 0
    for placed in original.inequalities:
        for part, rows in zip(placed.alone.block.parts, placed.rows, strict=True):
            own = weights[rows or slice(0)].reshape(-1, part.numerator.m).sum(axis=0)
            for i in np.flatnonzero(own) + part.first:
                name = _name(placed.alone, int(i), f"inequalities[{first + i}]")
                found.append((own[i - part.first], name))
        first += placed.alone.layout.m
    return found


def _place_of_nonlinear(original: OriginalProblem, number: int) -> str:
    """Return the place among all the user's inequalities of the nonlinear one with this number."""
    first = 0
    for placed in original.inequalities:
        if (rows := np.flatnonzero(placed.curved == number)).size:
            return f"inequalities[{first + rows[0]}]"
        first += placed.alone.layout.m
    return ""


def _is_nonnegative(part: Part, region: FeasibleRegion) -> Array | np.bool_:
    """Return whether the implied bounds keep each denominator from being negative."""
    if part.denominator is None or (form := part.denominator.sign_form()) is None:
        return np.True_
    return least_on_box(form.A, 1.0, *region.implied_box) + form.b >= 0


def _largest(original: OriginalProblem, sizes: Array) -> list[tuple[int, float]]:
    """Return the numbers and sizes of the components with the largest positive sizes."""
    own = np.flatnonzero(sizes > 0)
    own = own[np.argsort(-sizes[own], kind="stable")[:_MOST_NAMED]]
    pairs = original.team.pooled([(original.layout.first + int(i), float(sizes[i])) for i in own])
    return sorted(pairs, key=lambda pair: -pair[1])[:_MOST_NAMED]


def _name(original: OriginalProblem, component: int, unlabelled: str = "") -> str:
    """Return an inequality's label with its level, which tells a lower limit from an upper one."""
    problem = original.problem
    k = bisect.bisect_right(problem._offsets, component) - 1
    group, row = problem._groups[k], component - problem._offsets[k]
    labels = problem._labels["components"]
    assert group._level is not None
    name = (labels and labels[component]) or unlabelled or f"components[{k}], row {row}"
    return f"{name} {'≥' if group._at_least else '≤'} {group._level[row]:.6g}"
