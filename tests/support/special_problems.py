"""Small problems that each take one of the solver's special routes: 0/0, rays, poles and kinks."""

import numpy as np
import scipy.sparse as sp

import distsum as ds


def information_ratio(n=6, seed=0):
    """Excess return over tracking error, which is 0/0 at the benchmark."""
    rng = np.random.default_rng(seed)
    mean, risk, benchmark = rng.normal(size=n), rng.normal(size=(n, n)), np.full(n, 1 / n)
    ratio = ds.Affine(mean, -mean @ benchmark) / ds.Norm(risk, -risk @ benchmark)
    return ds.maximize(ratio, ds.Polyhedron(A_eq=np.ones(n), b_eq=1, lb=0))


def noiseless_sir(n=5, seed=0):
    """The worst signal-to-interference ratio, which is 0/0 at zero power."""
    gain = np.random.default_rng(seed).uniform(0.05, 0.3, (n, n)) * (1 - np.eye(n))
    return ds.maximin(ds.Affine(np.eye(n)) / ds.Affine(gain), ds.Box(0, 1))


def homogeneous_norms(n=4, m=5, seed=0):
    """A sum of norms over affine terms, none of which has a constant."""
    rng = np.random.default_rng(seed)
    ratios = ds.Norm(rng.normal(size=(m, 2, n))) / ds.Affine(rng.uniform(0.2, 1, (m, n)))
    return ds.minimize(ratios, ds.Box(0, 1))


def risk_with_costs(n=5, seed=0):
    """One ratio whose denominator is a sum of terms, and which is 0/0 at the origin."""
    rng = np.random.default_rng(seed)
    risk = ds.Norm(rng.normal(size=(1, n, n))) + ds.Affine(rng.uniform(0, 0.2, n))
    return ds.maximize(ds.Affine(rng.uniform(0.1, 1, n)) / risk, ds.Box(0, 1))


def sharpe(n=8, seed=0):
    rng = np.random.default_rng(seed)
    ratio = ds.Affine(rng.uniform(0.1, 1, n)) / ds.Norm(rng.normal(size=(1, 2 * n, n)))
    return ds.maximize(ratio, ds.Polyhedron(A_eq=np.ones(n), b_eq=1, lb=0))


def large_sharpe():
    return sharpe(250)


def one_linear_ratio(n=12, seed=0):
    rng = np.random.default_rng(seed)
    ratio = ds.Affine(rng.normal(size=n), 1) / ds.Affine(rng.random(n), 1)
    return ds.maximize(ratio, ds.Polyhedron(rng.random((5, n)), 1, lb=0))


def hidden_ray():
    """Unbounded along x₂, which loses at first, so that a descent stays away from it."""
    ratios = ds.Affine([[0, -1e-3], [0, 5], [1, 0]], [0, 0, 1])
    return ds.minimize(ratios / ds.Affine([[1, 0], [0, 1], [2, 0]], 1), ds.Box(0, [1, np.inf]))


def limit_along_a_ray():
    return ds.maximize(ds.Affine([[2, 1], [1, 3]]) / ds.Affine([[1, 1], [1, 2]], 1), ds.Box(0))


def pole():
    ratios = ds.Affine([[0, 0], [1, 1]], [-1, 0]) / ds.Affine([[1, 0], [1, 2]], [0, 1])
    return ds.minimize(ratios, ds.Box(0, 1))


def weighted_kinks(n=6, m=20, seed=0):
    """A least-absolute-deviations fit, with weights that span four orders of magnitude."""
    rng = np.random.default_rng(seed)
    misses = abs(ds.Affine(rng.normal(size=(m, n)), rng.normal(size=m)))
    return ds.minimize(10 ** rng.uniform(-2, 2, m) * misses)


def facility_chain(count=40, seed=0):
    """Points in the plane, each drawn to an anchor and to its neighbours."""
    anchors = np.random.default_rng(seed).normal(size=(count, 2))
    steps = sp.kron(sp.csr_array(np.diff(np.eye(count), axis=0)), sp.eye_array(2), format="csr")
    links = ds.Norm(steps, np.zeros((count - 1, 2)))
    return ds.minimize([ds.Norm(sp.eye_array(2 * count, format="csr"), -anchors), 1.5 * links])


def sum_rate(n=8, seed=0):
    """Interfering links, whose sum of rates has many local maxima."""
    gain = np.random.default_rng(seed).exponential(size=(n, n))
    own = np.diag(np.diag(gain))
    return ds.maximize(ds.log1p(ds.Affine(own) / ds.Affine(gain - own, 0.01)), ds.Box(0, 1))


def production():
    return ds.load("mcdpe:projects=20,factors=20,productions=30,seed=1,budget=100")


def production_without_budget():
    return ds.load("mcdpe:projects=10,factors=10,productions=10,seed=1")


def custom_gradient():
    centres = np.random.default_rng(0).normal(size=(6, 3))

    def value(i, x):
        return np.log1p((x - centres[i]) @ (x - centres[i]))

    def gradient(i, x):
        return 2 * (x - centres[i]) / np.exp(value(i, x))

    term = ds.Custom(6, 3, value, gradient, gradient)
    return ds.minimize(term, ds.Ball(np.zeros(3), 2))


PROBLEMS = {
    build.__name__: build
    for build in (
        *(information_ratio, noiseless_sir, homogeneous_norms, risk_with_costs),
        *(sharpe, large_sharpe, one_linear_ratio, hidden_ray, limit_along_a_ray, pole),
        *(weighted_kinks, facility_chain, sum_rate, production, production_without_budget),
        custom_gradient,
    )
}
