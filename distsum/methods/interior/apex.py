"""An apex that `scale_free` has not taken away: of sums of terms, say, or in a large problem.

Every ratio is 0/0 there, and every shortfall 0. So once a level is out of reach, the iterates are
drawn to it, and lose their digits. Everything here is collective.
"""

from dataclasses import replace

import numpy as np

from distsum.certificates.certificate import FarkasCertificate
from distsum.compiled.products import product_size, values_at
from distsum.core.types import Array
from distsum.methods.interior import convergence, settings
from distsum.methods.interior.lifting import Lifting
from distsum.model.terms.rows import TermRows
from distsum.prepare.evaluator import level_residuals
from distsum.prepare.presolved import PresolvedProblem


class Collapse:
    """Tells when a lone ratio of affine terms and norms has come too near to an apex.

    One that is `known` is exempt, since a level can be proved there.
    """

    def __init__(self, presolved: PresolvedProblem, *, known: bool) -> None:
        self._instance, self._watched = presolved, not presolved.is_minimax and not known
        terms = [term for part in presolved.block.parts for term in part.terms]
        straight = all(a.term.affine or a.term.kinked for term in terms for a in term.atoms)
        reach = presolved.scale + np.abs(presolved.preparation.origin)
        self._floors = [(t, _floor(t, reach)) for t in terms] if self._watched and straight else []

    def at(self, x: Array) -> bool:
        calls = self._instance.callbacks
        lost = (abs(term.values(x, calls)[0]) < floor for term, floor in self._floors)
        return self._watched and self._instance.team.any(bool(self._floors) and all(lost))[0]


def _floor(term: TermRows, reach: Array) -> float:
    size = 0.0
    for atom in term.atoms:
        form = atom.term.inner()
        assert form is not None
        inner = product_size(form.A, reach).reshape(atom.term.m, -1)
        size += np.abs(atom.weights) @ np.linalg.norm(inner, axis=1)
    return settings.COLLAPSED * size


def at_origin(presolved: PresolvedProblem, lifting: Lifting) -> Array | None:
    """The user's origin, if it is in X and makes every ratio 0/0, as where only x's direction
    counts. Every shortfall is 0 there, so no proof that a level is out of reach can be strict."""
    x, region = -presolved.preparation.origin, presolved.region
    if (x < region.lb).any() or (x > region.ub).any():
        return None
    terms = [term for part in presolved.block.parts for term in part.terms]
    ratios = all(part.denominator is not None for part in presolved.block.parts)
    other = not ratios or any(term.values(x, presolved.callbacks).any() for term in terms)
    if presolved.team.any(other)[0] or not convergence.meets_rows(lifting, lifting.lifted(x)):
        return None
    return x


def proof_at(
    presolved: PresolvedProblem, conflict: FarkasCertificate, x: Array
) -> FarkasCertificate:
    """Without the multipliers of the constraints that have room there."""
    region, rows = presolved.region, conflict.multipliers.rows.copy()
    rows[len(region.b_eq) :] *= values_at(region.A_ub, -region.b_ub, x) >= 0
    limits = conflict.multipliers.nonlinear
    if limits is not None and presolved.nonlinear is not None:
        limits = limits * (level_residuals(presolved.nonlinear, x) >= 0)
    return replace(
        conflict,
        point=x,
        multipliers=replace(conflict.multipliers, rows=rows, balls=(), nonlinear=limits),
    )
