"""Locate a point from its noisy images in six cameras, by its reprojection errors."""

import numpy as np

import distsum as ds


def camera(angle: float, focal: float = 800.0) -> np.ndarray:
    """The 3×4 matrix of a camera that looks at the origin from 5 m away."""
    cos, sin = np.cos(angle), np.sin(angle)
    return np.diag([focal, focal, 1]) @ [[cos, 0, -sin, 0], [0, 1, 0, 0], [sin, 0, cos, 5]]


cameras = np.array([camera(angle) for angle in np.linspace(-1, 1, 6)])
truth = np.array([0.4, -0.3, 0.7])
seen = cameras @ [*truth, 1]
pixels = seen[:, :2] / seen[:, 2:] + np.random.default_rng(0).normal(0, 1, (len(cameras), 2))

# With X = (x, 1), the error ‖P₁₂X / P₃X − pixel‖ is ‖(P₁₂ − pixel P₃)X‖ / P₃X.
offset, depth = cameras[:, :2] - pixels[:, :, None] * cameras[:, 2:], cameras[:, 2]
error = ds.Norm(offset[..., :3], offset[..., 3]) / ds.Affine(depth[:, :3], depth[:, 3])
result = ds.solve(ds.minimize(error, over=ds.Affine(depth[:, :3], depth[:, 3]) >= 0.1))
fairest = ds.solve(ds.minimax(error))  # which keeps the point in front of the cameras by itself

print(f"{result.status}: mean error {result.fun / len(cameras):.3f} pixels")
print(f"{fairest.status}: no point has all its errors below {fairest.bound:.3f} pixels")
print("found", result.x.round(4), "for", truth)
