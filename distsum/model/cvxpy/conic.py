"""The program's feasible set as a conic problem, for the questions that an LP cannot answer.

These are solved by Clarabel, through CVXPY. The model has the true exponential cones in place of
their approximations.
"""

import warnings
from collections.abc import Container
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from distsum.core.types import Array
from distsum.model.cvxpy.linear import Linear
from distsum.model.cvxpy.nodes import TermNode
from distsum.model.cvxpy.program import Program
from distsum.model.cvxpy.reductions import Reduction
from distsum.process.control import run_interruptibly


class Solution(NamedTuple):
    value: float  # +∞ if infeasible was proved, −∞ if unbounded was, and NaN if the solver failed
    point: Array | None = None  # by slot


class ConicModel:
    """The constraints that a program has now, but for those added by the reductions `without`.

    Every slot is a variable of the model, and a term's slots lie in its epigraph or hypograph; with
    `affine` they are free, which leaves only the linear constraints. With
    `homogeneous`, every constant is multiplied by a variable τ ≥ 0, which gives the closed cone
    over the set (Charnes and Cooper, 1962).
    """

    def __init__(
        self,
        program: Program,
        without: Container[Reduction] = (),
        *,
        affine: bool = False,
        homogeneous: bool = False,
    ) -> None:
        self._program, self._width, self._affine = program, program.slots.width, affine
        self._slots = cp.Variable(self._width)
        self._one = cp.Variable(nonneg=True) if homogeneous else cp.Constant(1.0)
        self._constraints: list[Any] = []
        self._nodes: set[TermNode] = set()  # whose cones are among the constraints
        linear = [
            one for one in program.consequences if not program.slots.curvatures(one.linear).any()
        ]
        kept = [
            one
            for one in program.rows + linear
            if one.reduction not in without and one.reduction is not Reduction.LOG_QUADRATURE
        ]
        for equal in (False, True):
            rows = Linear.stacked([one.linear for one in kept if one.equal == equal])
            if (limited := rows.b > -np.inf).any():
                stated = self.expression(rows[limited])
                self._constraints.append(stated == 0 if equal else stated <= 0)
        for arguments in program.exponential_cones:
            self._constraints.append(cp.ExpCone(*map(self.expression, arguments)))

    def expression(self, linear: Linear) -> Any:
        """Return rows of variables and terms as an affine CVXPY expression."""
        for node, _ in self._program.slots.split(linear.A.indices):
            if isinstance(node, TermNode) and node not in self._nodes and not self._affine:
                self._nodes.add(node)
                self._constraints += self._cones(node)
        return linear.widened(self._width) @ self._slots + self._one * linear.b

    def minimise(self, objective: Any, *constraints: Any) -> Solution:
        """Solve the model with this objective and these further constraints."""
        try:
            with warnings.catch_warnings(action="ignore"):
                problem = cp.Problem(cp.Minimize(objective), [*self._constraints, *constraints])
                run_interruptibly(lambda: problem.solve(solver=cp.CLARABEL))
        except cp.SolverError:
            return Solution(np.nan)
        if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            point = self._slots.value  # None if the slots are in no constraint
            return Solution(float(problem.value), np.zeros(self._width) if point is None else point)
        return Solution({cp.INFEASIBLE: np.inf, cp.UNBOUNDED: -np.inf}.get(problem.status, np.nan))

    def _cones(self, node: TermNode) -> list[Any]:
        family, t = node.family, self.expression(node.entries)
        z, one = self.expression(self._program.arguments[node]), self._one * np.ones(node.size)
        matrix = cp.reshape(z, (family.k, node.size), order="F")
        if family.kind == "norm":
            return [cp.SOC(t, matrix)]
        if family.kind == "quadratic":
            return [cp.SOC(t + one, cp.vstack([cp.reshape(t - one, (1, -1), "F"), 2 * matrix]))]
        if family.kind == "cobb_douglas":
            return [cp.PowConeND(matrix, t, np.outer(family.p, np.ones(node.size)))]
        if family.kind == "exp":
            return [cp.ExpCone(z, one, t)]
        if family.kind == "log":
            return [cp.ExpCone(t, one, z)]
        if (p := family.p[0]) > 1:
            return [cp.PowCone3D(t, one, z, 1 / p), z >= 0]
        return [cp.PowCone3D(z, one, t, p) if p > 0 else cp.PowCone3D(t, z, one, 1 / (1 - p))]
