"""Transmit powers for links that disturb each other: the fairest, the fastest and the least."""

import numpy as np

import distsum as ds

# Row i has what receiver i hears of each transmitter, for a noise of 1.
gain = np.array([[60.0, 4, 2, 1], [6, 40, 3, 2], [1, 5, 30, 4], [2, 1, 6, 20]])
signal = np.diag(np.diag(gain))
sinr = ds.Affine(signal) / ds.Affine(gain - signal, 1)
rate, powers = ds.log1p(sinr) / np.log(2), ds.Box(0, 1)  # bits a second and hertz; watts

fairest = ds.solve(ds.maximin(rate, over=powers))
fastest = ds.solve(ds.maximize(rate, over=[powers, rate >= 1]))
least = ds.solve(ds.minimize(ds.Affine(np.ones(4)), over=[powers, rate >= 1]))

for name, result in {"fairest": fairest, "fastest": fastest, "least": least}.items():
    print(f"{name} ({result.status}): watts {result.x.round(3)}, rates {rate(result.x).round(2)}")
