"""The verbose log, and the two seams at which the iterate can be distributed."""

import ast
import logging
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import sparse_problems
from level_problems import distance, every_kind

import distsum as ds
from distsum.interface.log import IterationTable
from distsum.methods import interior
from distsum.methods.interior import base

HEADINGS = ["iter", "objective", "inf_pr", "dual_err", "mu", "step", "theta", "phase"]


def logged(solve, caplog, problem):
    """Return the result, the rows of the table as dictionaries, and the method's other lines."""
    with caplog.at_level(logging.DEBUG, "distsum"):
        result = solve(problem)
    lines = [message.split(maxsplit=len(HEADINGS) - 1) for message in caplog.messages]
    assert HEADINGS in lines
    rows = [dict(zip(HEADINGS, words, strict=True)) for words in lines if words[0].isdigit()]
    return result, rows, [line for line in caplog.messages if line.startswith("interior: ")]


def test_the_table_has_a_row_for_each_iteration_in_the_users_sense(solve, caplog):
    rng = np.random.default_rng(0)
    ratios = ds.Affine(rng.random((3, 6))) / ds.Affine(rng.random((3, 6)), 1)
    over = ds.Polyhedron(A_eq=[[1, 2, 3, 0, 0, 9], [1, 0, 0, 1, 9, 0]], b_eq=[1, 2], lb=0)
    result, rows, remarks = logged(solve, caplog, ds.maximize(ratios, over))
    first, last = rows[0], rows[-1]
    assert [int(row["iter"]) for row in rows] == list(range(result.iterations + 1))
    assert float(last["objective"]) == pytest.approx(result.fun, rel=1e-6)
    assert result.fun > 0  # it is a maximum, which the method negates
    assert first["step"] == "-" and 0 < float(last["step"]) <= 1
    assert float(last["mu"]) < 1e-4 * float(first["mu"])
    assert float(last["inf_pr"]) < 1e-8 and float(last["dual_err"]) < 1e-6 * result.fun
    assert (first["phase"], last["phase"]) == ("approach", "regular")
    assert "interior: regular phase, since the rows are nearly met" in remarks


def test_inertia_correction_shows_in_the_table(solve, caplog):
    _, rows, _ = logged(solve, caplog, sparse_problems.plants(8).problem())
    assert any(row["theta"] != "-" and 0 < float(row["theta"]) <= 1 for row in rows)


def test_phase_1_is_announced_with_its_reason(solve, caplog):
    apart = ds.minimize(ds.Affine([1, 1]), [distance(0, 0) <= 1, distance(3, 0) <= 1])
    result, rows, remarks = logged(solve, caplog, apart)
    assert (result.status, rows[-1]["phase"]) == ("infeasible", "phase 1")
    reason = "no iterate has met the nonlinear constraints"
    assert f"interior: switch to phase 1, since {reason}" in remarks


def test_restoration_is_announced_with_its_reason(solve, caplog):
    steep = [ds.Exp([1, 0]) <= ds.Affine([0, 1]), ds.Affine([1, 0]) >= 15]
    _, rows, remarks = logged(solve, caplog, ds.minimize(ds.Affine([0, 1]), steep))
    assert "restoration" in [row["phase"] for row in rows]
    assert "interior: restoration phase, since x diverges while it is infeasible" in remarks


def test_the_log_changes_no_bit_and_makes_no_row_when_off(solve, caplog, monkeypatch):
    problem = every_kind()["minimax"]
    verbose, *_ = logged(solve, caplog, problem)
    monkeypatch.setattr(IterationTable, "row", lambda *_: pytest.fail("a row was made"))
    quiet = solve(problem)
    assert (quiet.x.tolist(), quiet.bound) == (verbose.x.tolist(), verbose.bound)


class DenseKKT:
    """A second `KKTSystem`, which knows only the protocol and solves by dense LU."""

    pivoted = False

    def __init__(self, lifting, team, control):
        self.problem = lifting.problem

    def factor(self, hessian, jacobian, scales, damping, boost):
        problem, free = self.problem, self.problem.free
        patterns = zip(problem.hessian_pattern, problem.cones.hessian_pattern(), strict=True)
        places = tuple(np.concatenate(pair) for pair in patterns)
        H = scipy.sparse.coo_array((hessian, places), (problem.width,) * 2).toarray()
        H += np.diag(damping * scales.objective / scales.variables**2)
        J = scipy.sparse.coo_array((jacobian, problem.jacobian_pattern), problem.E.shape)
        J = (J + problem.E).toarray()[:, free]
        self.matrix = np.block([[H[free][:, free], J.T], [J, np.zeros((len(J), len(J)))]])

    def has_correct_inertia(self):
        return (np.linalg.eigvalsh(self.matrix) > 0).sum() >= self.problem.free.sum()

    def solve(self, dual, primal, accuracy):
        free, dw = self.problem.free, np.zeros(self.problem.width)
        solution = np.linalg.solve(self.matrix, np.append(dual[free], primal))
        dw[free] = solution[: free.sum()]
        return dw, solution[free.sum() :]


@pytest.mark.parametrize("name", ["signed weights", "curved", "minimax"])
def test_another_kkt_system_can_take_the_place_of_the_sparse_one(solve, monkeypatch, name):
    usual = solve(every_kind()[name])
    monkeypatch.setattr(base, "SparseKKT", DenseKKT)
    dense = solve(every_kind()[name])
    assert (dense.status, dense.fun) == (usual.status, pytest.approx(usual.fun, rel=2e-6))


def test_only_the_reductions_and_the_kkt_system_reduce_a_vector():
    """Any other dot product, norm or extremum would be wrong for a distributed iterate."""
    reducing = {"sum", "mean", "median", "max", "min", "any", "all", "dot", "norm", "argmax"}
    folder, found = Path(interior.__file__).parent, []
    # The components and the working set are divided among the ranks, and reduced by the team.
    exempt = {"Evaluator", "_enlarged"}
    for path in {*folder.glob("*.py"), folder / "formulation" / "problem.py"}:
        if path.stem in ("reductions", "kkt"):
            continue
        tops = [top for top in ast.parse(path.read_text()).body if name_of(top) not in exempt]
        for node in (node for top in tops for node in ast.walk(top)):
            if isinstance(node, ast.Attribute) and node.attr in reducing:
                allowed = ast.unparse(node.value).endswith(("reduce", "team", "float_info"))
            elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult):
                matrices = ("E", "transposed", "weights", "squares")
                allowed = any(ast.unparse(s).endswith(matrices) for s in (node.left, node.right))
            else:
                continue
            if not allowed:
                found.append(f"{path.name}: {ast.unparse(node)}")
    assert not found


def name_of(node):
    return getattr(node, "name", "")
