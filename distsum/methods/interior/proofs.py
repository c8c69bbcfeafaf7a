"""The evidence in an iterate, for the prepared problem. Everything here is collective."""

from dataclasses import replace

import numpy as np

from distsum.certificates.certificate import FarkasCertificate
from distsum.core.types import Array
from distsum.methods.interior import convergence
from distsum.methods.interior.compression import expanded, is_compressed
from distsum.methods.interior.lifting import Lifting
from distsum.methods.interior.position import Position
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.multipliers import NormSubgradients


def shown(
    presolved: PresolvedProblem, lifting: Lifting, end: Position, counted: Array | bool = True
) -> FarkasCertificate:
    """The weights of the components' shortfalls, if they are rows, and all other multipliers."""
    found, rows, layout = (
        convergence.exact_duals(lifting, end.p, end.at),
        lifting.rows,
        presolved.layout,
    )
    weights = found.y[lifting.inequalities] * rows.weights
    own, limits = _kinks(lifting, found, end)
    multipliers = lifting.multipliers(found.reduced, end.p.z)
    first = 0 if lifting.of_limits else lifting.soft
    if presolved.nonlinear is not None:
        held = np.bincount(rows.numbers[first:], weights[first:], presolved.nonlinear.layout.m)
        multipliers = replace(multipliers, nonlinear=held, kinks=limits)
    numbers, weights = rows.numbers[:first] - layout.first, weights[:first] * counted
    mine = (numbers >= 0) & (numbers < layout.end - layout.first)
    weights = np.bincount(numbers[mine], weights[mine], layout.end - layout.first).astype(float)
    return FarkasCertificate(lifting.x(end.p.w), weights, multipliers, own)


def _kinks(
    lifting: Lifting, found: convergence.Duals, end: Position
) -> tuple[NormSubgradients, NormSubgradients]:
    """Of this rank's components, and of the constraints."""
    program, kinks = lifting.program, (NormSubgradients(), NormSubgradients())
    duals = end.p.z[program.cones.bounds :]
    forces = found.at.gradient + program.pulled(found.at, found.y)
    for held, everywhere, norms in lifting.norms:
        for j, (heads, places) in norms.items():
            weight = (forces[heads.variable] / heads.slope)[:, None]
            u = np.where(weight > 0, -duals[places] / weight, 0.0)
            for part, rows, where in held:
                own, (term, _, summed) = u, part.atoms[j][1]
                if not summed:
                    own = np.zeros((part.numerator.m, u.shape[1]))
                    own[rows] = u[where]
                kinks[everywhere][part.first, j] = (
                    expanded(term, own) if is_compressed(term) else own
                )
    return kinks
