"""Proofs that inequalities have no common solution, from the point that misses them least."""

from distsum.certificates.certificate import FarkasCertificate
from distsum.certificates.infeasibility import certificate_from_least_squares
from distsum.certificates.weighted_residuals import EFFORT
from distsum.methods.gradient.state import Point
from distsum.prepare.presolved import PresolvedProblem

_ATTEMPTS = (32, 128, 512, 2048)  # the steps after which a long descent tries for a proof
_EFFORT_A_STEP = 30  # so that an attempt costs about as much as the steps before it


class EarlyProof:
    """On a large system a descent takes thousands of steps to end, and a proof needs few."""

    def __init__(self, presolved: PresolvedProblem) -> None:
        self._instance = presolved
        self._tried: Point | None = None
        self.conflict: FarkasCertificate | None = None

    def __call__(self, p: Point) -> bool:
        """Collective: whether there is one by now."""
        if p.iteration in _ATTEMPTS and p is not self._tried:
            effort = min(_EFFORT_A_STEP * p.iteration, EFFORT)
            self.conflict, self._tried = find_conflict(self._instance, p, effort), p
        return self.conflict is not None


def find_conflict(
    presolved: PresolvedProblem, p: Point, effort: int = EFFORT
) -> FarkasCertificate | None:
    return certificate_from_least_squares(presolved, p.x, p.at.smooth, p.at.gradient, effort)
