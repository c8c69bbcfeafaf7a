"""The audit, given forged evidence; and what the driver does when it rejects an answer."""

import numpy as np
import pytest

import distsum as ds
from distsum.certificates.certificate import Certificate, FarkasCertificate
from distsum.driver.audit.objective import ObjectiveProperties
from distsum.driver.audit.paths import limit_along
from distsum.driver.audit.verdict import Audit
from distsum.methods.base import Outcome
from distsum.parallel.team import Team
from distsum.prepare.block import ComponentBlock
from distsum.prepare.constraints import original_problem
from distsum.prepare.scaling import Scaling
from distsum.process.control import Control
from distsum.sets.multipliers import Multipliers

pytestmark = pytest.mark.filterwarnings("ignore")
X, Y = [[1.0, 0.0]], [[0.0, 1.0]]
BUDGET = ds.Polyhedron([[1, 1]], [2], lb=0)
LOGS = ds.maximize(ds.Log(np.eye(2), 1), BUDGET)  # best at (1, 1), with a multiplier of 1/2


def audit_of(problem):
    original = original_problem(problem, ComponentBlock(problem, Team()), Control())
    return Audit(original, original, 1e-6)


def judged(problem, x, convex=False, at_limit=False, **certificate):
    certificate = {
        k: np.array(v, float) if isinstance(v, list) else v for k, v in certificate.items()
    }
    outcome = Outcome(np.array(x, float), certificate=Certificate(**certificate), at_limit=at_limit)
    return audit_of(problem).judge(outcome, ObjectiveProperties(convex=convex))


def rows(*multipliers):
    return Multipliers(np.array(multipliers, float))


def test_a_first_order_point_passes_and_gets_its_own_value():
    verdict = judged(LOGS, [1, 1], converged=True)
    assert (verdict.status, verdict.fun) == ("stationary", pytest.approx(-np.log(4)))
    assert judged(LOGS, [1, 1]).status == "stalled"


@pytest.mark.parametrize("at_limit", [False, True])
@pytest.mark.parametrize(("x", "words"), [([1, 1.001], "A_ub[0]"), ([-1e-12, 1], "variable 0")])
def test_a_point_outside_the_set_is_no_answer(x, words, at_limit):
    verdict = judged(LOGS, x, at_limit=at_limit, converged=True, bound=-np.log(4))
    assert verdict.status == "stalled"
    assert words in verdict.message


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_a_false_first_order_claim_fails_in_any_units(unit, offset):
    over = ds.Polyhedron([[1, 1]], [(2 + 2 * offset) * unit], lb=offset * unit)
    problem = ds.maximize(ds.Log(np.eye(2) / unit, 1 - offset), over)
    statuses = [
        judged(problem, (offset + np.array(x)) * unit, converged=True).status
        for x in ([1, 1], [1.02, 0.98], [0.999, 0.999])
    ]
    assert statuses == ["stationary", "stalled", "stalled"]


def test_a_way_down_along_a_kink_is_found():
    groups = [ds.Norm([[[100, -100]]]), ds.Affine([[1, 0]])]
    assert judged(ds.minimize(groups, ds.Box(0, 2)), [1, 1], converged=True).status == "stalled"
    assert judged(ds.minimize(groups, ds.Box(1, 2)), [1, 1], converged=True).status == "stationary"


@pytest.mark.parametrize("over", [ds.Ball(0, 1), ds.CustomSet(lambda x: x / max(1, np.hypot(*x)))])
def test_first_order_claims_on_curved_sets(over):
    problem = ds.minimize(ds.Affine([[3, 4]]), over)
    assert judged(problem, [-0.6, -0.8], converged=True).status == "stationary"
    assert judged(problem, [-0.8, -0.6], converged=True).status == "stalled"
    assert "misses" in judged(problem, [-3, -4], converged=True).message


def test_first_order_claims_on_a_nonlinear_constraint():
    problem = ds.minimize(ds.Affine([[3, 4]]), ds.Quadratic(np.eye(2), [0, 0]) <= 1)
    assert judged(problem, [-0.6, -0.8], converged=True).status == "stationary"
    assert judged(problem, [-0.8, -0.6], converged=True).status == "stalled"


def test_variables_outside_the_objective_get_their_lengths_through_a_chain_of_rows():
    over = ds.Polyhedron(A_eq=[[1e6, -1, 0], [0, 1e-3, -1]], b_eq=[0, 0])
    audit, x = audit_of(ds.minimize(ds.Affine([[1, 0, 0]]), over)), np.array([1, 1e6, 1e3])
    np.testing.assert_allclose(audit.lengths(audit.point(x), Outcome(x)), x)


def test_a_limit_is_found_beside_components_that_grow_and_cancel():
    """x²/(x + 1) − x tends to −1, but is 0 in floating point at x = 1e20."""
    components = [ds.Quadratic([[1]], [0]) / ds.Affine([[1]], 1), ds.Affine([[-1]])]
    at = audit_of(ds.minimize(components, ds.Box(1))).point(np.ones(1))
    assert limit_along(at, np.ones(1)) == pytest.approx(-1, abs=1e-5)


def test_multipliers_prove_a_convex_sum_only_if_they_are_right():
    verdict = judged(LOGS, [1, 1], convex=True, multipliers=rows(0.5))
    assert (verdict.status, verdict.bound) == ("optimal", pytest.approx(-np.log(4)))
    assert judged(LOGS, [1, 1], convex=True, multipliers=rows(0.4)).status == "stalled"
    assert judged(LOGS, [1.5, 0.5], convex=True, multipliers=rows(0.5)).status == "stalled"
    assert judged(LOGS, [1, 1], multipliers=rows(0.5), converged=True).status == "stationary"


@pytest.mark.parametrize("bound", [-np.log(3.75), -1.0])
def test_a_bound_that_x_or_a_point_near_it_beats_is_withdrawn(bound):
    verdict = judged(LOGS, [1.5, 0.5], bound=bound)
    assert (verdict.status, verdict.bound) == ("stalled", -np.inf)


def test_a_value_that_is_owed_to_a_tiny_violation_is_no_answer():
    ratio = ds.Affine([[0, 0]], 1) / ds.Affine([[1, -1]], 1e-6)
    problem = ds.maximize(ratio, ds.Polyhedron([-1, 1], 0, lb=0, ub=1e4))
    assert judged(problem, [5e3, 5e3], converged=True).status == "stationary"
    assert judged(problem, [5e3, 5e3 + 5e-7], converged=True).status == "stalled"


def test_rays():
    def along(top, over, x=(1, 1)):
        return judged(ds.maximize(top, over), x, ray=[1, 0], converged=True).status

    saturating = ds.Affine(X) / ds.Affine(X, 1)
    assert along(ds.Log(X), ds.Box(1)) == "unbounded"
    assert along(ds.Log(X), ds.Polyhedron([1e-9, 1], 9, lb=1)) == "stalled"
    assert along(saturating, ds.Box(1)) == "stalled"
    assert along(saturating, ds.Box(1), (1e8, 1)) == "not_attained"


@pytest.mark.parametrize(("epsilon", "status"), [(0, "unbounded"), (1e-13, "stalled")])
def test_poles(epsilon, status):
    problem = ds.maximize(ds.Affine(Y) / ds.Affine(X, epsilon), ds.Box(0, 1))
    assert judged(problem, [1e-3, 1], pole=[0, 1]).status == status


def test_inequalities_are_checked_again():
    problem = ds.feasible(ds.Affine(np.eye(2)) <= 1)
    assert judged(problem, [1 + 1e-7, 0], converged=True).status == "feasible"
    assert judged(problem, [1 + 1e-5, 0], converged=True).status == "stalled"


@pytest.mark.parametrize(("slope", "status"), [(0, "infeasible"), (1e-15, "stalled")])
def test_a_proof_of_emptiness_must_cancel_every_free_variable(slope, status):
    over = ds.Polyhedron([[0, 1], [slope, -1]], [0, -1])
    assert audit_of(ds.minimize(ds.Affine(X), over)).judge_empty(rows(1, 1)).status == status
    conflict = FarkasCertificate(np.zeros(2), np.ones(2), rows())
    problem = ds.feasible(ds.Affine([[0, 1], [slope, -1]]) <= [0, -1])
    assert judged(problem, [0, 0], farkas=conflict).status == status


def test_a_custom_set_that_misses_the_other_constraints_is_proved_so():
    over = [ds.CustomSet(lambda x: np.minimum(x, 0)), ds.Ball(3, 1)]
    assert ds.solve(ds.minimize(ds.Affine(X), over)).status == "infeasible"


def test_a_custom_set_that_barely_misses_a_ball_is_separated_from_it():
    centre = np.array([5, 2.05])
    disc = ds.CustomSet(lambda x: centre + (x - centre) / max(1, np.hypot(*(x - centre))))
    assert ds.solve(ds.minimize(ds.Affine(X), [disc, ds.Ball([5, 0], 1)])).status == "infeasible"


@pytest.fixture
def wrong_sizes(monkeypatch):
    """So small that the method takes its start for a first-order point."""
    monkeypatch.setattr(
        Scaling, "sizes", lambda self, region, *_: (np.full(2, 1e-14), np.ones(2, bool))
    )
    return ds.minimize(ds.Affine([[1, 2], [1, -1]], 8), ds.Box(-5, 5), x0=[0, 0])


def test_a_rejected_answer_leads_to_another_attempt(wrong_sizes, tmp_path, caplog):
    with caplog.at_level("INFO", "distsum"):
        result = ds.solve(wrong_sizes, "gradient", out=tmp_path / "run.h5")
    assert "a point near x is better" in caplog.text
    assert result.fun == pytest.approx(1)
    trajectory = ds.open_run(result.out).trajectory
    assert np.array_equal(trajectory.iteration, np.arange(result.iterations + 1))
    assert (np.diff(trajectory.best) <= 0).all()


def test_a_run_resumes_across_attempts(wrong_sizes, tmp_path):
    unbroken = ds.solve(wrong_sizes, "gradient")
    for limit in range(unbroken.iterations + 1):
        result = ds.solve(
            wrong_sizes, "gradient", max_iter=limit, out=tmp_path / "run.h5", resume=True
        )
    assert (result.status, result.x.tolist()) == (unbroken.status, unbroken.x.tolist())


# The larger of 1/x and x/4 is least, at 1/2, where x = 2. At level t, the weights (1, t) cancel x.
LARGER = ds.minimax(ds.Affine([[0], [1]], [1, 0]) / ds.Affine([[1], [0]], [0, 4]), ds.Box(0.1))


def at_level(problem, x, level, weights):
    conflict = FarkasCertificate(np.array(x, float), np.array(weights, float), rows())
    return judged(problem, x, converged=True, bound=level, farkas=conflict)


def test_a_level_that_is_out_of_reach_proves_a_minimax():
    level = 0.5 - 1e-7
    verdict = at_level(LARGER, [2], level, [1, level])
    assert (verdict.status, verdict.fun, verdict.bound) == ("optimal", 0.5, level)


@pytest.mark.parametrize(
    ("x", "level", "weights"),
    [
        ([3], 0.75 - 1e-7, [1, 0.75]),  # reached at x = 2
        ([3], 0.75 - 1e-7, [0, 1]),
        ([2], 0.5 - 1e-7, [1, 0.4]),  # true, but these weights do not show it
        ([2], 0.5 - 1e-7, [0, 0]),
    ],
)
def test_a_level_that_is_not_shown_out_of_reach_is_no_bound(x, level, weights):
    verdict = at_level(LARGER, x, level, weights)
    assert (verdict.status, verdict.bound) == ("stalled", -np.inf)


def test_a_far_level_is_a_bound_but_no_answer():
    verdict = at_level(LARGER, [2], 0.4, [1, 0.4])
    assert (verdict.status, verdict.bound) == ("stalled", 0.4)


def test_a_limit_is_looked_for_far_beyond_a_distant_point():
    problem = ds.minimize(ds.Affine([[0]], 1) / ds.Log([[1]], 2), ds.Box(0))
    assert judged(problem, [1e100], converged=True, ray=[1]).status != "not_attained"


def test_a_huge_point_does_not_make_an_empty_set_unbounded(monkeypatch):
    A_eq, ray = [[1, 1, 0], [0, 1, 1], [1, 0, -1]], np.array([-1.0, 1, -1])
    far = Outcome(1e10 * ray, certificate=Certificate(ray=ray))
    monkeypatch.setattr("distsum.driver.runner.postsolve_outcome", lambda *_: far)
    problem = ds.minimize(ds.Affine([[1, 1, 1]]), ds.Polyhedron(A_eq=A_eq, b_eq=[1, 1, 1]))
    assert ds.solve(problem, "interior").status == "infeasible"
