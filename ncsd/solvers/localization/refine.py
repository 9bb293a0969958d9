"""Local least squares on the ranges, and two ways out of its false minima."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import orthogonal_procrustes
from scipy.sparse.csgraph import connected_components, dijkstra

from ncsd.solvers.arrays import Floats
from ncsd.solvers.localization.graph import RangeGraph
from ncsd.solvers.localization.linear import solver

_MAX_STEPS = 150
_MET = 1e-11  # a mean squared error at which a loose part may still be creeping
_PIVOTS = 60
_FLATTENING = (3e-4, 3e-3, 3e-2)
_FLATTENING_STEPS = 12
_FLIP_ROUNDS = 5


@dataclass(frozen=True)
class Refined:
    positions: Floats
    cost: float
    converged: bool


def least_squares(
    graph: RangeGraph,
    start: Floats,
    weights: Floats,
    *,
    flatten: float = 0.0,
    steps: int = _MAX_STEPS,
) -> Refined:
    """Levenberg-Marquardt on the weighted squared errors of the ranges.

    Coordinates past the second cost ``flatten`` times their square.
    """
    count, dimensions = start.shape
    pull = np.tile(np.where(np.arange(dimensions) < 2, 0.0, flatten), count)

    def cost_of(x: Floats) -> float:
        return float(weights @ graph.residuals(x) ** 2 + pull @ x.ravel() ** 2)

    x, cost, damping = start, cost_of(start), 1e-2
    for _ in range(steps):
        slopes = jacobian(graph, x)
        gradient = slopes.T @ (weights * graph.residuals(x)) + pull * x.ravel()
        normal = slopes.T @ (slopes * weights[:, None])
        while True:
            trial = x - solver(normal, pull + damping)(gradient).reshape(x.shape)
            if (lower := cost_of(trial)) <= cost or damping > 1e8:
                break
            damping *= 8
        if cost - lower <= 1e-6 * cost + 1e-24:
            return Refined(trial, lower, True) if lower < cost else Refined(x, cost, True)
        x, cost, damping = trial, lower, max(damping / 4, 1e-9)
    return Refined(x, cost, cost < _MET * len(weights))


def jacobian(graph: RangeGraph, positions: Floats) -> sparse.csr_array:
    """Of the edges' lengths in the sensors' coordinates."""
    offsets, dimensions = graph.offsets(positions), positions.shape[1]
    offsets[~offsets.any(axis=1), 0] = 1.0  # two points in one place may part in any direction
    units = offsets / np.linalg.norm(offsets, axis=1, keepdims=True)
    ends = np.column_stack([graph.tails, graph.heads])
    columns = (ends[:, :, None] * dimensions + np.arange(dimensions)).ravel()
    starts = np.arange(len(ends) + 1) * 2 * dimensions
    entries = (np.hstack([units, -units]).ravel(), columns, starts)
    every = sparse.csr_array(entries, shape=(len(ends), graph.size * dimensions))
    return every[:, : positions.size]


def unfold(
    graph: RangeGraph, start: Floats, heights: Floats, weights: Floats, seed: int
) -> Refined:
    """Fit in four dimensions, where a folded part can turn over, then press the result flat."""
    lift = np.random.default_rng(seed).standard_normal((len(start), 2))
    x = np.column_stack([start, lift * heights[:, None]])
    keep = graph.thinning()
    thin = graph.only(keep)
    for flatten in _FLATTENING:
        x = least_squares(
            thin, x, weights[keep], flatten=flatten, steps=_FLATTENING_STEPS
        ).positions
    return refine_with_flips(graph, x[:, :2], weights)


def refine_with_flips(graph: RangeGraph, start: Floats, weights: Floats) -> Refined:
    """Least squares, moving any sensor that fits far better on its neighbours' other side."""
    fit = least_squares(graph, start, weights)
    for _ in range(_FLIP_ROUNDS):
        images, costs = mirror_images(graph, fit.positions, weights)
        better = (
            costs < 0.7 * graph.per_sensor(weights * graph.residuals(fit.positions) ** 2) - 1e-12
        )
        if not better.any():
            break
        flipped = least_squares(graph, np.where(better[:, None], images, fit.positions), weights)
        if flipped.cost >= fit.cost:
            break
        fit = flipped
    return fit


def mirror_images(graph: RangeGraph, positions: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Each sensor's best place across the line through its neighbours, and its cost there."""
    owners, others, edges = graph.spokes()
    starts = np.searchsorted(owners, np.arange(graph.sensors))
    around, weight, ranges = (
        graph.with_anchors(positions)[others],
        weights[edges],
        graph.ranges[edges],
    )

    def scatter(vectors: Floats) -> Floats:
        return np.add.reduceat(np.einsum("i,ij,ik->ijk", weight, vectors, vectors), starts)

    centres = np.add.reduceat(around * weight[:, None], starts) / graph.per_sensor(weights)[:, None]
    normals = np.linalg.eigh(scatter(around - centres[owners]))[1][:, :, 0]
    images = positions - 2 * normals * np.sum((positions - centres) * normals, axis=1)[:, None]
    for step in range(9):
        offsets = images[owners] - around
        lengths = np.linalg.norm(offsets, axis=1) + 1e-300
        if step < 8:
            units = offsets / lengths[:, None]
            pull = np.add.reduceat(units * (weight * (lengths - ranges))[:, None], starts)
            damped = scatter(units) + 0.3**step * np.eye(2)
            images = images - np.linalg.solve(damped, pull[..., None])[..., 0]
    return images, np.add.reduceat(weight * (lengths - ranges) ** 2, starts)


def rough_map(graph: RangeGraph) -> Floats:
    """Classical scaling of shortest paths, turned onto the anchors, a component at a time."""
    lengths = graph.only(graph.thinning()).lengths()
    points = graph.with_anchors(np.zeros((graph.sensors, 2)))
    labels = connected_components(lengths, directed=False)[1]
    for label in np.unique(labels[: graph.sensors]):
        members = np.flatnonzero(labels == label)
        pivots = np.random.default_rng(0).permutation(len(members))[:_PIVOTS]
        squares = dijkstra(lengths[members][:, members], False, pivots) ** 2
        among = squares[:, pivots]
        centred = among - among.mean(axis=0) - among.mean(axis=1)[:, None] + among.mean()
        strengths, axes = np.linalg.eigh(-centred / 2)
        flat = -squares.T @ (axes[:, -2:] / np.sqrt(np.maximum(strengths[-2:], 1e-6))) / 2
        flat *= strengths[-2:] > 1e-6
        known = members >= graph.sensors
        flat -= flat[known].mean(axis=0)
        centre = points[members[known]].mean(axis=0)
        turn = orthogonal_procrustes(flat[known], points[members[known]] - centre)[0]
        points[members[~known]] = flat[~known] @ turn + centre
    return points[: graph.sensors]
