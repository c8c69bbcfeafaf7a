"""From the multipliers of an iterate to those of the presolved problem, and what they prove."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distsum.certificates.certificate import FarkasCertificate
from distsum.core.types import Array
from distsum.methods.interior import settings
from distsum.methods.interior.formulation.atoms import original_subgradients
from distsum.methods.interior.formulation.lifting import Lifting
from distsum.methods.interior.formulation.problem import Values
from distsum.methods.interior.iterate import Iterate
from distsum.prepare.presolved import PresolvedProblem
from distsum.sets.multipliers import Multipliers, NormSubgradients


class Duals(NamedTuple):
    """Multipliers y, and the reduced costs that they leave for the bounds and rows of X."""

    values: Values
    y: Array
    reduced_costs: Array


def duals_at(lifting: Lifting, iterate: Iterate, values: Values) -> Duals:
    """Return the iterate's multipliers, corrected so that the audit can use them.

    Those of inequalities become nonnegative, and those of norms become subgradients. A reduced cost
    on a form that no row of X can absorb is passed on to x, since the audit knows of no forms.
    """
    problem, cones, rows = lifting.problem, lifting.problem.cones, lifting.inequality_rows
    y = iterate.y.copy()
    y[rows] = np.maximum(y[rows], 0.0)
    y = problem.with_defined_multipliers(values, y)
    gradient, z = problem.lagrangian_gradient(values, y), iterate.z.copy()
    z[: cones.bound_count] = 0.0
    tails = z[cones.bound_count :]
    for heads, places in lifting.all_norms():
        # A subgradient of weight·‖·‖ is no longer than the weight.
        weight, own = np.maximum(gradient[heads.variable] / heads.slope, 0.0), tails[places]
        factors = np.fmin(weight / np.sqrt(np.einsum("ij,ij->i", own, own)), 1.0)
        tails[places] = own * factors[:, None]
    of_cones = cones.transposed_product(z)
    left_over = lifting.bounds.multipliers((gradient - of_cones)[: lifting.form_variables.stop])[1]
    y[: lifting.form_count] += left_over[lifting.form_variables]
    return Duals(values, y, problem.lagrangian_gradient(values, y) - of_cones)


def duals_at_x(lifting: Lifting, iterate: Iterate, values: Values) -> Duals:
    """Return `duals_at` the forms that the iterate's x really has. Collective."""
    problem = lifting.problem
    w = np.clip(lifting.with_exact_forms(iterate.w), problem.lower, problem.upper)
    exact = problem.evaluate(w, values.ratio_weights)
    return duals_at(lifting, iterate, exact if exact.objective < math.inf else values)


def duality_gap(
    lifting: Lifting,
    iterate: Iterate,
    duals: Duals,
    size: float,
    *,
    convex: bool,
    extra_terms: Array | float = 0.0,
) -> float:
    """Return how far these multipliers leave it possible for an objective of this size to fall.

    That is Σⱼ |reduced cost|ⱼ·(distance to the bound it points to) + (sᵀz of the cones) + |yᵀc|.
    If the problem is convex, it is the gap to the Lagrangian bound; an infinite distance then makes
    it infinite, unless the reduced cost is zero relative to its terms and any `extra_terms`. If
    the problem is not convex, a slope is trusted only over the size of its variable.
    """
    problem, (values, y, reduced_costs) = lifting.problem, duals
    w, slopes, dot = values.w, np.abs(reduced_costs), problem.reduce.dot
    distances = np.where(reduced_costs > 0, w - problem.lower, problem.upper - w)
    reach = np.maximum(np.abs(w), 1.0)
    if convex:
        slacks, x = problem.cones.slacks, slice(lifting.n)
        terms = (
            problem.column_magnitudes(values, y) + settings.NEGLIGIBLE * size / reach + extra_terms
        )
        terms += np.bincount(slacks.variable, np.abs(slacks.slope * iterate.z), problem.width)
        reach[x][slopes[x] > settings.DUAL_TOLERANCE * terms[x]] = math.inf
    of_bounds = dot(slopes, np.minimum(distances, reach))
    of_cones = problem.cones.cone_complementarity(iterate.s, iterate.z)
    return float(of_bounds + of_cones + abs(dot(y, values.residual)))


def farkas_multipliers(lifting: Lifting, iterate: Iterate, values: Values) -> Multipliers:
    """Return the multipliers of the rows and balls, as if there were nothing else.

    If X is empty, they grow along a Farkas certificate until the objective no longer counts.
    """
    y = iterate.y.copy()
    y[lifting.inequality_rows] = 0.0
    no_objective = replace(values, gradient=np.zeros(len(iterate.w)))
    duals = duals_at(lifting, iterate._replace(y=y), no_objective)
    return lifting.multipliers(duals.reduced_costs, iterate.z)


def all_multipliers(
    presolved: PresolvedProblem,
    lifting: Lifting,
    iterate: Iterate,
    values: Values,
    counted: Array | bool = True,
) -> FarkasCertificate:
    """Return the multipliers of the constraints and of this rank's components. Collective.

    Components have multipliers only where they are rows, and only the `counted` ones are reported.
    """
    duals, rows, layout = (
        duals_at_x(lifting, iterate, values),
        lifting.inequalities,
        presolved.layout,
    )
    weights = duals.y[lifting.inequality_rows] * rows.weights
    of_components, of_constraints = _norm_subgradients(lifting, duals, iterate.z)
    multipliers = lifting.multipliers(duals.reduced_costs, iterate.z)
    first = 0 if lifting.minimises_constraints else lifting.excess_count  # of the constraints' rows
    if presolved.nonlinear is not None:
        nonlinear = np.bincount(rows.numbers[first:], weights[first:], presolved.nonlinear.layout.m)
        multipliers = replace(multipliers, nonlinear=nonlinear, kinks=of_constraints)
    numbers, weights = rows.numbers[:first] - layout.first, weights[:first] * counted
    own = (numbers >= 0) & (numbers < layout.end - layout.first)
    weights = np.bincount(numbers[own], weights[own], layout.end - layout.first).astype(float)
    return FarkasCertificate(lifting.x(iterate.w), weights, multipliers, of_components)


def _norm_subgradients(
    lifting: Lifting, duals: Duals, z: Array
) -> tuple[NormSubgradients, NormSubgradients]:
    """Return the subgradients of the norms in this rank's components, and in the constraints."""
    problem, of_components, of_constraints = lifting.problem, NormSubgradients(), NormSubgradients()
    of_cones = z[problem.cones.bound_count :]
    gradient = problem.lagrangian_gradient(duals.values, duals.y)
    for group in lifting.norms:
        found = of_constraints if group.of_constraints else of_components
        for j, (heads, entries) in group.by_atom.items():
            weight = (gradient[heads.variable] / heads.slope)[:, None]
            subgradients = np.where(weight > 0, -of_cones[entries] / weight, 0.0)
            for part, rows, places in group.own:
                own, atom = subgradients, part.atoms[j][1]
                if not atom.summed:
                    own = np.zeros((part.numerator.m, subgradients.shape[1]))
                    own[rows] = subgradients[places]
                found[part.first, j] = original_subgradients(atom.term, own)
    return of_components, of_constraints
