"""Naming the inequalities that fail, and the constraints that conflict. All of it is collective."""

import bisect

import numpy as np

from distsum.compiled.products import least_on_box, row_norms
from distsum.core.types import TINY, Array
from distsum.driver.audit.inequalities import unmet
from distsum.prepare.curvature import keeps_to_positive_side
from distsum.prepare.evaluator import PointEvaluation
from distsum.prepare.original import OriginalProblem
from distsum.prepare.part import Part
from distsum.sets.multipliers import Multipliers

_IN_FRONT = "A ratio counts as below its level only where its denominator is positive."
_NAMED = 3
_SLIGHT = 1e-6  # of a conflict: no more than an interior-point method leaves on an idle row


def failing(at: PointEvaluation, tol: float) -> str:
    """A sentence on the inequalities that fail at a point; empty if none does."""
    original, mask = at.original, unmet(at, tol, 0.0)
    if not (count := sum(original.team.allgather(int(mask.sum())))):
        return ""
    excess = original.block.joined([rows.f for rows in at.parts])
    words = [
        f"{_name(original, i)} " + (f"by {size:.3g}" if size < np.inf else "outside its domain")
        for i, size in _largest(original, np.where(mask, excess, 0.0))
    ]
    verb = "fails" if count == 1 else "fail" if count <= _NAMED else "fail, the worst being"
    colon = ":" * (count <= _NAMED)
    return (
        f"At x, {count:,} of {original.layout.m:,} inequalities {verb}{colon} {'; '.join(words)}."
    )


def conflicting(at: PointEvaluation, weights: Array, whole: OriginalProblem | None = None) -> str:
    """A sentence on those with the largest shares in Σ weights × shortfalls, at its point.

    They may be the curved constraints of a `whole` problem.
    """
    original = at.original

    def name(i: int) -> str:
        return _name(original, i, "" if whole is None else _among_constraints(whole, i))

    missing = [rows.level_residuals() for rows in at.parts]
    shares = np.nan_to_num(np.maximum(weights, 0) * np.maximum(original.block.joined(missing), 0))
    if not (total := original.layout.total(shares)) > 0:
        return ""
    shares = np.where(shares > _SLIGHT * total, shares / total, 0.0)
    count, largest = (
        sum(original.team.allgather(int((shares > 0).sum()))),
        _largest(original, shares),
    )
    if count == 1:
        return f"This one cannot be met there: {name(largest[0][0])}."
    words = "; ".join(f"{name(i)} ({100 * share:.2g}%)" for i, share in largest)
    if count <= _NAMED:
        return f"These conflict, with their shares: {words}."
    return f"Of the {count:,} that conflict, these have the largest shares: {words}."


def reading(at: PointEvaluation, weights: Array) -> str:
    """A sentence on how the conflict's ratios were read, if a denominator may be negative."""
    first, open_sign = at.original.layout.first, False
    for part in at.original.block.parts:
        counted = weights[part.first - first :][: part.numerator.m] > 0
        open_sign |= bool((counted & keeps_to_positive_side(part) & ~_is_positive(part, at)).any())
    return _IN_FRONT if at.original.team.any(open_sign)[0] else ""


def emptiness(original: OriginalProblem, proof: Multipliers) -> str:
    """A clause on why the constraint set is empty."""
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
    return f"no point meets all the linear constraints{within}{_rows_of(original, proof)}"


def _rows_of(original: OriginalProblem, proof: Multipliers) -> str:
    """The user's rows that weigh most in a proof."""
    region, problem, found = original.region, original.problem, []
    both = zip(("A_eq", "A_ub"), np.split(proof.rows, [len(region.b_eq)]), strict=True)
    for kind, multipliers in both:
        A, labels = getattr(problem._region, kind), problem._labels.get(kind)
        weights = np.abs(multipliers[: A.shape[0]]) * np.maximum(row_norms(A), TINY)
        rows = np.flatnonzero(weights).tolist()
        found += [(weights[i], (labels and labels[i]) or f"{kind}[{i}]") for i in rows]
    found += _inequalities_of(original, proof.rows[len(region.b_eq) :])
    found.sort(key=lambda pair: -pair[0])
    names = [name for weight, name in found if weight > _SLIGHT * found[0][0]]
    more = f" and {len(names) - _NAMED:,} more" * (len(names) > _NAMED)
    return f"; the proof rests on {', '.join(names[:_NAMED])}{more}" if names else ""


def _inequalities_of(original: OriginalProblem, multipliers: Array) -> list[tuple[float, str]]:
    """The weights and names of those among the constraints that are stated as rows of A_ub."""
    weights = np.abs(multipliers) * np.maximum(row_norms(original.region.A_ub), TINY)
    found, first = [], 0
    for placed in original.inequalities:
        for part, rows in zip(placed.alone.block.parts, placed.rows, strict=True):
            own = weights[rows or slice(0)].reshape(-1, part.numerator.m).sum(axis=0)
            for i in np.flatnonzero(own) + part.first:
                name = _name(placed.alone, int(i), f"inequalities[{first + i}]")
                found.append((own[i - part.first], name))
        first += placed.alone.layout.m
    return found


def _among_constraints(original: OriginalProblem, limit: int) -> str:
    """The place among all the inequalities of the curved one that has this number."""
    first = 0
    for placed in original.inequalities:
        if placed.curved is not None and 0 <= limit - placed.curved < placed.alone.layout.m:
            return f"inequalities[{first + limit - placed.curved}]"
        first += placed.alone.layout.m
    return ""


def _is_positive(part: Part, at: PointEvaluation) -> Array | np.bool_:
    """Whether the bounds keep each denominator from being negative."""
    if part.denominator is None or (form := part.denominator.sign_form()) is None:
        return np.True_
    return least_on_box(form.A, 1.0, *at.original.region.implied_box) + form.b >= 0


def _largest(original: OriginalProblem, sizes: Array) -> list[tuple[int, float]]:
    own = np.flatnonzero(sizes > 0)
    own = own[np.argsort(-sizes[own], kind="stable")[:_NAMED]]
    pairs = original.team.pooled([(original.layout.first + int(i), float(sizes[i])) for i in own])
    return sorted(pairs, key=lambda pair: -pair[1])[:_NAMED]


def _name(original: OriginalProblem, component: int, unlabelled: str = "") -> str:
    """A label alone would not tell a row's lower limit from its upper one."""
    problem = original.problem
    k = bisect.bisect_right(problem._offsets, component) - 1
    group, row = problem._groups[k], component - problem._offsets[k]
    labels = problem._labels["components"]
    assert group._level is not None
    name = (labels and labels[component]) or unlabelled or f"components[{k}], row {row}"
    return f"{name} {'≥' if group._at_least else '≤'} {group._level[row]:.6g}"
