"""Made-up minimax problems, and problems with curved constraints."""

import numpy as np
import scipy.sparse

import distsum as ds


def distance(*centre):
    return ds.Norm(np.eye(len(centre)), -np.array(centre, float))


def scene(points, cameras, seed=0):
    """Points and the centres of cameras that look along z, from images with errors of up to a
    pixel. The first camera is the origin, and depths of at least 1 fix the scale."""
    rng = np.random.default_rng(seed)
    places = np.r_[rng.uniform([-3, -3, 5], [3, 3, 20], (points, 3)), rng.normal(size=(cameras, 3))]
    places[-1] = 0
    point, camera = np.divmod(np.arange(points * cameras), cameras)
    index = scipy.sparse.eye_array(points + cameras, format="csr")
    link = (index[point] - index[points + camera])[:, :-1]
    across, up, depth = (scipy.sparse.kron(link, axis, format="csr") for axis in np.eye(3)[:, None])
    planted, angles = places[:-1].ravel(), rng.uniform(0, 2 * np.pi, len(point))
    misses = []
    for side, error in ((across, np.cos(angles)), (up, np.sin(angles))):
        seen = 1000 * (side @ planted) / (depth @ planted) + error * rng.random(len(point))
        misses.append(1000 * side - scipy.sparse.diags_array(seen) @ depth)
    rows = scipy.sparse.vstack(misses, format="csr")[
        np.arange(2 * len(point)).reshape(2, -1).T.ravel()
    ]
    errors = ds.Norm(rows, np.zeros((len(point), 2))) / ds.Affine(depth)
    return ds.minimax(errors, ds.Polyhedron(-depth, -1)), planted


def chebyshev(degree, count):
    """The best polynomial below this degree for tᵈ, which misses by 2¹⁻ᵈ if the grid is fine."""
    t = np.cos(np.linspace(0, np.pi, degree * count + 1))
    return ds.minimax(abs(ds.Affine(np.vander(t, degree), -(t**degree))))


def every_kind():
    """One problem for each of interior's programs, and for each way from one to another."""
    rng = np.random.default_rng(5)
    A, C, R = rng.random((7, 3)), rng.random((7, 3)), rng.normal(size=(7, 2, 3))
    ratios, box = ds.Affine(A, 0.1) / ds.Affine(C, 1), ds.Box(0, 2)
    signs = np.array([1, -2, -1, 3, 0, 1, -1])
    cost = (ds.Norm(R, 1) + ds.Exp(A)) / (ds.Log(C, 2) + ds.Power(A, 0, 0.5)).sum()
    ball = distance(1, 1, 1) <= 0.5
    return {
        "signed weights": ds.maximize([signs * ds.log1p(ratios), -cost], box),
        "curved": ds.minimize(cost, [box, ball, ds.Exp(A).sum() <= 32]),
        "contradiction": ds.minimize(
            ratios, [box, ball, ds.Exp(np.ones(3)).sum() + distance(0, 0, 0) <= 3]
        ),
        "implied signs": ds.minimize(ds.Affine(A) / ds.Affine(C), ball),
        "minimax": ds.minimax([signs * ratios**2, cost], [box, ball]),
        "scene": scene(40, 6)[0],
        "working set": chebyshev(7, 300),
        "rounds": ds.maximin(
            ds.Affine(np.eye(3)) / ds.Affine(0.2 * (1 - np.eye(3)) * [1, 2, 3], 1), ds.Box(0)
        ),
    }
