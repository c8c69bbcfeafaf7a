"""The Newton and L-BFGS directions, and the rule for when one takes over from spectral steps.

Both minimise a quadratic model gᵀd + ½dᵀBd over X, and differ in B.

L-BFGS cannot replace Newton's method. The curvature of a smoothed kink grows like 1/δ, and that of
the squared violations jumps whenever an inequality becomes violated, so secant pairs are out of
date before there are enough of them. The examples are in
tests/methods/gradient/test_search_directions.py.
"""

import numpy as np

from distsum.core.types import Array
from distsum.methods.gradient import settings
from distsum.methods.gradient.directions import AcceptedStep, SpectralDirection
from distsum.methods.gradient.iterate import Iterate, LocalScaling
from distsum.methods.gradient.quadratic_model import ModelMinimiser
from distsum.prepare.objective import Objective
from distsum.prepare.presolved import PresolvedProblem


def uses_newton(presolved: PresolvedProblem) -> bool:
    """Return whether the exact Hessian exists and is small enough. Otherwise L-BFGS is used."""
    return presolved.n <= settings.MAX_NEWTON_VARIABLES and not presolved.block.custom


def spectral_iterations(presolved: PresolvedProblem) -> int:
    """Return how many spectral steps a descent takes before the second-order steps."""
    if not uses_newton(presolved):
        return settings.FEW_SPECTRAL_ITERATIONS
    # Rough counts of multiplications: a Hessian and its QP, and a gradient with its projection.
    n, entries = presolved.n, presolved.block.entries + presolved.region.entries
    newton_step = entries * n + 10 * n**3
    spectral_step = 3 * entries + settings.ITERATION_OVERHEAD
    if presolved.kinked or presolved.feasibility:
        is_cheap = newton_step <= settings.CHEAP_NEWTON_STEP_IF_KINKED
        return 0 if is_cheap else settings.FEW_SPECTRAL_ITERATIONS
    if newton_step <= settings.CHEAP_NEWTON_STEP:
        return 0
    newton_descent = 10 * newton_step  # which usually takes about ten steps
    return int(np.clip(newton_descent / spectral_step, *settings.SPECTRAL_ITERATIONS))


class NewtonDirection:
    """The damped Newton step: B is the Hessian plus μ·magnitude·diag(s)⁻², made convex.

    As in the Levenberg-Marquardt method, μ falls after a full step and rises after a shortened one.
    """

    name = "Newton"

    def __init__(self, objective: Objective, minimiser: ModelMinimiser) -> None:
        self._objective, self._minimiser = objective, minimiser
        self.stall_iterations = settings.NEWTON_STALL

    def propose(self, iterate: Iterate, scaling: LocalScaling) -> Array | None:
        hessian = self._objective.hessian(iterate.x, iterate.smoothing)
        if not np.isfinite(hessian).all():
            return None
        return self._minimiser.by_qp(iterate, scaling, hessian, iterate.damping)

    def update(self, iterate: Iterate, scaling: LocalScaling, accepted: AcceptedStep) -> None:
        factor = settings.DAMPING_DECREASE if accepted.is_full else settings.DAMPING_INCREASE
        least, most = settings.DAMPING_RANGE
        iterate.damping = min(max(iterate.damping * factor, least), most)


class LBFGSDirection:
    """The limited-memory BFGS step (Nocedal and Wright 2006, section 7.2), kept inside X."""

    name = "L-BFGS"

    def __init__(self, n: int, spectral: SpectralDirection, minimiser: ModelMinimiser) -> None:
        self._spectral, self._minimiser = spectral, minimiser
        self._is_dense = n <= settings.MAX_DENSE_LBFGS_VARIABLES
        # BFGS may need about n steps to learn the curvature, and some more to renew its memory.
        self.stall_iterations = min(2 * (settings.LBFGS_MEMORY + n), settings.MAX_STALL)

    def propose(self, iterate: Iterate, scaling: LocalScaling) -> Array | None:
        diagonal = scaling.metric / iterate.spectral_length
        B = LBFGSMatrix(diagonal, iterate.secant_steps, iterate.secant_changes)
        if self._is_dense:
            return self._minimiser.by_qp(iterate, scaling, B.dense(), settings.DAMPING_RANGE[0])
        return self._minimiser.by_projections(
            iterate, B.times, B.initial, settings.LBFGS_PROJECTIONS
        )

    def update(self, iterate: Iterate, scaling: LocalScaling, accepted: AcceptedStep) -> None:
        self._spectral.update(iterate, scaling, accepted)  # which keeps λ and the secant pairs


class LBFGSMatrix:
    """The BFGS matrix in its unrolled form, B = B₀ + Σₖ (bₖbₖᵀ − aₖaₖᵀ).

    Here aₖ = Bₖsₖ/√(sₖᵀBₖsₖ) and bₖ = yₖ/√(sₖᵀyₖ) (Nocedal and Wright 2006, section 7.2). B₀ is
    the given diagonal, scaled to the curvature of the newest pair. Powell's damping of yₖ keeps B
    positive definite where f is not convex (section 18.3).
    """

    def __init__(self, diagonal: Array, steps: Array, changes: Array) -> None:
        self.initial = diagonal
        if len(steps) and (curvature := steps[-1] @ changes[-1]) > 0:
            self.initial = diagonal * ((changes[-1] ** 2 / diagonal).sum() / curvature)
        self._a, self._b = np.zeros((2, *steps.shape))
        least = settings.MIN_SECANT_CURVATURE
        for k, (s, y) in enumerate(zip(steps, changes, strict=True)):
            Bs = self.times(s)  # the later rows of a and b are still zero, so this is Bₖsₖ
            predicted, observed = s @ Bs, s @ y
            if not predicted > 0:
                continue
            if observed < least * predicted:
                theta = (1 - least) * predicted / (predicted - observed)
                y, observed = theta * y + (1 - theta) * Bs, least * predicted
            self._a[k], self._b[k] = Bs / np.sqrt(predicted), y / np.sqrt(observed)

    def times(self, d: Array) -> Array:
        """Return B·d."""
        return self.initial * d - (self._a @ d) @ self._a + (self._b @ d) @ self._b

    def dense(self) -> Array:
        return np.diag(self.initial) - self._a.T @ self._a + self._b.T @ self._b
