"""Made-up problems in the shapes of real ones: networks, plants and camera scenes."""

from __future__ import annotations  # so that a peer's process never loads the solver

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import distance_matrix

import distsum as ds
from benchmarks.checks import Array, excess


@dataclass(frozen=True)
class Network:
    """Flows x ≥ 0 by origin, with f = total·x on the links. The cost is the queueing delay
    Σ f/(c − f), or for roads with free-flow times t the potential Σ t·(f + 0.03·c·(f/c)⁵)."""

    total: Any
    conservation: Any
    supply: Array
    capacity: Array
    times: Array | None

    def model(self) -> ds.Problem:
        total, c, t = self.total, self.capacity, self.times
        rows = {"A_eq": self.conservation, "b_eq": self.supply, "lb": 0}
        if t is None:
            delays = ds.Affine(total) / ds.Affine(-total, c)
            return ds.minimize(delays, ds.Polyhedron(total, c, **rows))
        congestion = ds.Power(sp.diags_array(1 / c) @ total, 0, 5)
        return ds.minimize(
            [t * ds.Affine(total), (0.03 * t * c) * congestion], ds.Polyhedron(**rows)
        )

    def value(self, x: Array) -> float:
        f, c, t = self.total @ x, self.capacity, self.times
        if t is None:
            return float((f / (c - f)).sum()) if (f < c).all() else np.inf
        return float(t @ (f + 0.03 * c * (f / c) ** 5))

    def violation(self, x: Array) -> float:
        unit = np.abs(self.supply).max()
        return max(np.abs(self.conservation @ x - self.supply).max(), -x.min()) / unit


def network(nodes: int, origins: int, *, roads: bool, seed: int = 0) -> Network:
    """Towns in a square, each linked to its three nearest. One row too many for each origin."""
    rng = np.random.default_rng(seed)
    places = rng.random((nodes, 2))
    apart = distance_matrix(places, places)
    linked = minimum_spanning_tree(apart).toarray() > 0
    linked[np.arange(nodes)[:, None], np.argsort(apart)[:, 1:4]] = True
    tail, head = np.nonzero(linked | linked.T)
    ends = sp.eye_array(nodes, format="csc")
    incidence = ends[:, tail] - ends[:, head]
    supply = -rng.exponential(size=(origins, nodes))
    supply[np.arange(origins), np.arange(origins)] -= supply.sum(axis=1)
    # Capacities follow a routing that is known to fit: the least-squares flow, made one-way.
    spread = np.linalg.lstsq(incidence.toarray(), supply.T)[0]
    load = 2 * np.maximum(spread, 0).sum(axis=1)
    capacity = (load + 0.2 * load.mean()) * rng.uniform(1.1, 1.5, len(tail))
    total = sp.hstack([sp.eye_array(len(tail))] * origins, format="csr")
    conservation = sp.block_diag([incidence] * origins, format="csr")
    if not roads:
        return Network(total, conservation, supply.ravel(), capacity, None)
    return Network(total, conservation, supply.ravel(), capacity / 2, apart[tail, head])


def grid(*sides: int, seed: int = 0) -> Network:
    """One flow among the points of a grid, each with its own supply or demand. It has no blocks."""
    rng, points = np.random.default_rng(seed), np.arange(np.prod(sides)).reshape(sides)
    lines = [np.moveaxis(points, axis, 0) for axis in range(len(sides))]
    one, other = (np.concatenate([a[cut].ravel() for a in lines]) for cut in np.s_[:-1, 1:])
    ends = sp.eye_array(points.size, format="csc")
    incidence = sp.csr_array(ends[:, np.r_[one, other]] - ends[:, np.r_[other, one]])
    supply, links = rng.standard_normal(points.size), incidence.shape[1]
    total, capacity = sp.eye_array(links, format="csr"), rng.uniform(3, 6, links)
    return Network(total, incidence, supply - supply.mean(), capacity, None)


@dataclass(frozen=True)
class Plants:
    """Maximise Σ revenue·x / (cost·x + fixed), within capacities and meeting every demand."""

    revenue: Any
    cost: Any
    fixed: Array
    made: Any
    capacity: Array
    sold: Any
    demand: Array

    def model(self) -> ds.Problem:
        rows = ds.Polyhedron(self.made, self.capacity, self.sold, self.demand, lb=0)
        return ds.maximize(ds.Affine(self.revenue) / ds.Affine(self.cost, self.fixed), rows)

    def value(self, x: Array) -> float:
        return float((self.revenue @ x / (self.cost @ x + self.fixed)).sum())

    def violation(self, x: Array) -> float:
        unmet = np.abs(self.sold @ x / self.demand - 1).max()
        return max(excess(self.made @ x, self.capacity), unmet, -x.min())


def plants(count: int, seed: int = 0) -> Plants:
    """As many markets as plants; transport costs grow with the distance."""
    rng = np.random.default_rng(seed)
    apart = distance_matrix(*rng.random((2, count, 2))).ravel()
    plant, market = np.divmod(np.arange(count**2), count)
    made, sold = (sp.eye_array(count, format="csc")[:, k].tocsr() for k in (plant, market))
    capacity, demand = rng.uniform(50, 150, (2, count))
    revenue, cost = (
        sp.csr_array(made * each) for each in (rng.uniform(4, 8, count)[market], 1 + 3 * apart)
    )
    demand *= 0.8 * capacity.sum() / demand.sum()
    return Plants(revenue, cost, rng.uniform(40, 120, count), made, capacity, sold, demand)


@dataclass(frozen=True)
class Scene:
    """Pixel errors ‖offset·x + shift‖ / (depth·x + distance), with every depth at least 1."""

    offset: Any  # two rows for each sighting
    shift: Array
    depth: Any
    distance: Array
    worst: bool  # the largest counts, and not their sum

    def model(self) -> ds.Problem:
        errors = ds.Norm(self.offset, self.shift) / ds.Affine(self.depth, self.distance)
        state = ds.minimax if self.worst else ds.minimize
        return state(errors, ds.Polyhedron(-self.depth, self.distance - 1))

    def errors(self, x: Array) -> Array:
        misses = (self.offset @ x).reshape(-1, 2) + self.shift
        return np.linalg.norm(misses, axis=1) / (self.depth @ x + self.distance)

    def value(self, x: Array) -> float:
        return float(self.errors(x).max() if self.worst else self.errors(x).sum())

    def violation(self, x: Array) -> float:
        return float(np.max(1 - self.depth @ x - self.distance, initial=0.0))


def _sightings(points: Array, angles: Array, rng: np.random.Generator) -> Array:
    """For cameras 6 away that face the origin: two rows of pixel offsets, and the depth's."""
    cos, sin, zero = np.cos(angles), np.sin(angles), np.zeros(len(angles))
    axes = np.array([[cos, zero, sin], [zero, zero + 1, zero], [-sin, zero, cos]])
    axes = axes.transpose(2, 0, 1) * np.array([900, 900, 1])[:, None]
    local = np.einsum("mij,mj->mi", axes, points) + np.array([0, 0, 6])
    pixels = local[:, :2] / local[:, 2:] + rng.normal(0, 0.7, (len(angles), 2))
    axes[:, :2] -= pixels[:, :, None] * axes[:, 2:]
    return axes


def triangulation(cameras: int, seed: int) -> Scene:
    """One point, from known cameras."""
    rng, angles = np.random.default_rng(seed), np.linspace(-1, 1, cameras)
    rows = _sightings(np.tile(rng.uniform(-1, 1, 3), (cameras, 1)), angles, rng)
    centres = 6 * np.c_[np.sin(angles), 0 * angles, -np.cos(angles)]
    constants = -np.einsum("mij,mj->mi", rows, centres)
    return Scene(rows[:, :2].reshape(-1, 3), constants[:, :2], rows[:, 2], constants[:, 2], False)


def scene(points: int, cameras: int, seed: int = 0) -> Scene:
    """Points and camera positions, from known rotations. Five neighbours see each point."""
    rng, point = np.random.default_rng(seed), np.repeat(np.arange(points), 5)
    camera = (rng.integers(cameras, size=points)[:, None] + np.arange(5)).ravel() % cameras
    rows = _sightings(rng.uniform(-1, 1, (points, 3))[point], 2 * np.pi * camera / cameras, rng)
    m, bodies = len(point), sp.eye_array(points + cameras, format="csr")
    # The last camera is the origin.
    between = sp.kron((bodies[point] - bodies[points + camera])[:, :-1], sp.eye_array(3))
    offset, depth = (
        sp.csr_array(sp.bsr_array((part, np.arange(m), np.arange(m + 1))) @ between)
        for part in (rows[:, :2], rows[:, 2:])
    )
    return Scene(offset, np.zeros((m, 2)), depth, np.zeros(m), True)
