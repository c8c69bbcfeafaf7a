"""Share transmit power among radio links, to maximise the sum of their bits per joule."""

import numpy as np

import distsum as ds

gain = np.array([40.0, 25.0, 12.0, 6.0, 2.5])  # signal-to-noise ratio per watt
links = len(gain)
amplifier, circuit, total_power = 0.35, 0.8, 0.8  # efficiency, watts a link, watts in all

# The links use separate channels, so each rate depends on the link's own power alone.
rate = ds.Log(np.diag(gain), np.ones(links))  # nats a second and hertz
drawn = ds.Affine(np.eye(links) / amplifier, np.full(links, circuit))
allowed = ds.Polyhedron(A_ub=[np.ones(links)], b_ub=[total_power], lb=0)
result = ds.solve(ds.maximize(rate / drawn, over=allowed))

print(f"{result.status}: {result.fun / np.log(2):.4f} bits per joule and hertz, over all links")
print("watts:", result.x.round(4))
