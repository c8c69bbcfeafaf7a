"""The portfolios with the best Sharpe ratio, in distsum's terms, and Sortino ratio, in CVXPY's."""

import cvxpy as cp
import numpy as np

import distsum as ds

assets = ["bonds", "banks", "energy", "health", "retail"]
random = np.random.default_rng(4)
mean, spread = np.array([0.2, 0.9, 1.1, 0.8, -0.2]) / 100, np.array([1, 5, 7, 3, 4]) / 100
returns = random.normal(mean, spread, (120, 5)) + random.normal(0, 0.01, (120, 1))  # by month
expected, covariance = returns.mean(axis=0), np.cov(returns.T)

weights = ds.Affine(np.eye(5))
risk = ds.Norm(np.linalg.cholesky(covariance).T, np.zeros(5))
allowed = [weights.sum() == 1, ds.Box(0, 0.4)]
sharpe = ds.solve(ds.maximize(expected @ weights / risk, over=allowed, names=assets))
print(f"{sharpe.status}: Sharpe ratio {sharpe.fun:.4f} at", sharpe.x.round(3))

# Only losses count as risk here, and at most 30% may be traded away from equal weights.
w = cp.Variable(5, nonneg=True)
downside = cp.sqrt(cp.mean(cp.square(cp.neg(returns @ w))))
problem = cp.Problem(cp.Maximize(expected @ w / downside), [sum(w) == 1, cp.norm1(w - 0.2) <= 0.3])
sortino = ds.solve(problem)
print(f"{sortino.status}: Sortino ratio {sortino.fun:.4f} at", w.value.round(3))
