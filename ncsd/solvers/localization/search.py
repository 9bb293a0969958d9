"""Looks for the best fit from several starts, and keeps the others that are nearly as good."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ncsd.solvers.arrays import Floats
from ncsd.solvers.localization.graph import RangeGraph
from ncsd.solvers.localization.noise import Noise, estimate_noise
from ncsd.solvers.localization.refine import (
    Refined,
    least_squares,
    refine_with_flips,
    rough_map,
    unfold,
)
from ncsd.solvers.localization.result import Relaxed

_RESTART_EDGES = 6_000  # small graphs can afford more starts
_LEAST_RESTARTS, _MAX_RESTARTS = 4, 16
_STRAIN = 3.5  # deviations
_ELSEWHERE = 0.2  # of the median range
_REWEIGHTINGS = 4
_PERFECT = 1e-20
_THIN = 0.2  # anchors this much wider than deep may hide a mirror image


@dataclass(frozen=True)
class Arrangement:
    fit: Refined
    noise: Noise
    rivals: tuple[Floats, ...] = ()


def first_layout(graph: RangeGraph, level: float | None) -> Arrangement:
    """A quick fit with no relaxation, good enough to judge the noise."""
    fit = unfold(graph, rough_map(graph), np.ones(graph.sensors), np.ones(len(graph.ranges)), 0)
    return polish(graph, fit, level)


def best_layout(
    graph: RangeGraph, earlier: Arrangement, relaxed: Relaxed, level: float | None
) -> Arrangement:
    """Start from the relaxation, then retry from off the plane while some part is strained."""
    weights = earlier.noise.shape**-2
    fits = [least_squares(graph, earlier.fit.positions, weights)]
    best = fits[0]

    def consider(fit: Refined) -> None:
        nonlocal best
        fits.append(fit)
        best = _combined(graph, best, fit, weights)

    consider(refine_with_flips(graph, relaxed.positions, weights))
    for seed in range(int(np.clip(_RESTART_EDGES // len(weights), 2, _MAX_RESTARTS))):
        if best.cost < _PERFECT or (seed >= _LEAST_RESTARTS and not _strained(graph, best)):
            break
        start = best.positions if seed % 2 else relaxed.positions
        consider(unfold(graph, start, np.sqrt(relaxed.traces) + min(seed, 3) / 2, weights, seed))
    if not np.array_equal(image := _mirrored(graph, best.positions), best.positions):
        consider(refine_with_flips(graph, image, weights))
    layout = polish(graph, best, level)
    far = (
        f.positions for f in fits if np.abs(f.positions - best.positions).max() > _ELSEWHERE / 10
    )
    return replace(layout, rivals=tuple(far))


def _combined(graph: RangeGraph, first: Refined, second: Refined, weights: Floats) -> Refined:
    """The better fit, with each part in which the other differs and does better still."""
    best, other = sorted((first, second), key=lambda fit: fit.cost)
    moved = np.linalg.norm(other.positions - best.positions, axis=1) > _ELSEWHERE
    change = graph.residuals(other.positions) ** 2 - graph.residuals(best.positions) ** 2
    better = moved & (graph.over_groups(moved, weights * change) < 0)
    if not better.any():
        return best
    mixed = least_squares(
        graph, np.where(better[:, None], other.positions, best.positions), weights
    )
    return mixed if mixed.cost < best.cost else best


def _strained(graph: RangeGraph, fit: Refined) -> bool:
    noise = estimate_noise(graph, fit.positions)
    return bool(np.any(np.abs(graph.residuals(fit.positions)) > _STRAIN * noise.deviations))


def polish(graph: RangeGraph, fit: Refined, level: float | None) -> Arrangement:
    """Alternate between judging the errors and fitting with the weights that they call for."""
    weights = None
    for _ in range(_REWEIGHTINGS):
        noise = estimate_noise(graph, fit.positions)
        noise = noise if level is None else replace(noise, level=level)
        earlier, weights = weights, noise.weights(graph, fit.positions)
        if earlier is not None and np.allclose(weights, earlier, rtol=0.05):
            break
        fit = refine_with_flips(graph, fit.positions, weights)
    return Arrangement(fit, noise)


def _mirrored(graph: RangeGraph, positions: Floats) -> Floats:
    """Each group of sensors whose anchors are nearly in line, reflected across that line."""
    labels = connected_components(graph.only(graph.inner).lengths(), directed=False)[1]
    points, outer = graph.with_anchors(positions), graph.only(~graph.inner)
    for label in np.unique(labels[: graph.sensors]):
        anchors = points[np.unique(outer.heads[labels[outer.tails] == label])]
        centre = anchors.mean(axis=0)
        spreads, axes = np.linalg.eigh((anchors - centre).T @ (anchors - centre))
        if spreads[0] < _THIN**2 * spreads[1]:
            group = labels == label
            points[group] -= 2 * np.outer((points[group] - centre) @ axes[:, 0], axes[:, 0])
    return points[: graph.sensors]
