"""Turns ranges between points at different heights into ranges in the plane.

Anchors are seldom spread as widely in height as across, so ranges say little of a point's height.
The points are therefore given the simplest heights that fit: the anchors' own, then one for all of
them, and only on clear evidence one each.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import least_squares
from scipy.special import fdtrc

from ncsd.solvers.arrays import Bools, Floats
from ncsd.solvers.localization.graph import RangeGraph
from ncsd.solvers.localization.noise import EXACT
from ncsd.solvers.localization.search import first_layout

_CHANCE = 0.01  # a freer model must fit better than luck would make it, by an F test
_OUTLIER = 0.05  # of the median range
_MIRROR_ODDS = 16.0  # in chi-squared, as for a mirror image in the plane
_DENSE_UP_TO = 100  # sensors
_MAX_STEPS = 60


@dataclass(frozen=True)
class _SpaceFit:
    points: Floats  # sensors x 3
    cost: float
    spare: int  # ranges beyond the unknowns

    @property
    def variance(self) -> float:
        return max(self.cost / max(self.spare, 1), EXACT**2)

    def beats(self, simpler: "_SpaceFit") -> bool:
        freed, gain = simpler.spare - self.spare, simpler.cost - self.cost
        if freed < 1 or gain <= 0:
            return False
        chance = float(fdtrc(freed, max(self.spare, 1), gain / freed / self.variance))
        return self.spare > 0 and chance < _CHANCE


def flattened(graph: RangeGraph, heights: Floats) -> RangeGraph:
    """``heights`` has one for each point, the sensors first."""
    rises = heights[graph.tails] - heights[graph.heads]
    return replace(graph, ranges=np.sqrt(np.maximum(graph.ranges**2 - rises**2, 0)))


def find_heights(graph: RangeGraph, anchor_heights: Floats) -> tuple[Floats, Bools]:
    """Each sensor's height, and whether its place in the plane does not hang on a doubtful one."""
    low, high = anchor_heights.min(), anchor_heights.max()
    reach = max(high - low, 0.3)
    # The lowest comes first, and stays unless it is clearly worse: anchors tend to hang high.
    fits = [
        _fit(graph, anchor_heights, _start(graph, anchor_heights, height), "shared")
        for height in (low - reach, (low + high) / 2 - reach / 10, high + reach)
    ]
    best = _first_good(fits)
    if low == high:
        level = _fit(graph, anchor_heights, _start(graph, anchor_heights, low), "fixed")
        if not best.beats(level):
            best, fits = level, [level]
    if best.spare >= graph.sensors > 1:
        starts = [fit.points - (0, 0, 0.1 * (low == high)) for fit in fits]
        own = [_fit(graph, anchor_heights, start, "own") for start in starts]
        if _first_good(own).beats(best):
            best, fits = _first_good(own), own
    settled = np.ones(graph.sensors, dtype=bool)
    for rival in fits:
        if rival.cost - best.cost < _MIRROR_ODDS * best.variance:
            moves = np.linalg.norm((rival.points - best.points)[:, :2], axis=1)
            settled &= moves <= max(3 * np.sqrt(best.variance), 0.01)
    return best.points[:, 2], settled & (best.spare > 0)


def _first_good(fits: list[_SpaceFit]) -> _SpaceFit:
    least = min(fits, key=lambda fit: fit.cost)
    return next(fit for fit in fits if fit.cost - least.cost < 4 * least.variance)


def _start(graph: RangeGraph, anchor_heights: Floats, height: float) -> Floats:
    heights = np.full(graph.sensors, height)
    flat = flattened(graph, np.append(heights, anchor_heights))
    return np.column_stack([first_layout(flat, None).fit.positions, heights])


def _fit(graph: RangeGraph, anchor_heights: Floats, start: Floats, heights: str) -> _SpaceFit:
    """Least squares in space. The sensors' ``heights`` are "fixed", "shared" or their "own"."""
    count, anchors = graph.sensors, np.column_stack([graph.anchors, anchor_heights])
    columns = {"fixed": np.zeros((count, 0)), "shared": np.ones((count, 1))}
    lifts: Any = (
        sparse.csr_array(columns[heights]) if heights in columns else sparse.eye_array(count)
    )
    eye = sparse.eye_array(graph.size, count, format="csr")
    across: Any = eye[graph.tails] - eye[graph.heads]

    def points(moves: Floats) -> Floats:
        shifts = (moves[:count], moves[count : 2 * count], lifts @ moves[2 * count :])
        return start + np.column_stack(shifts)

    def offsets(moves: Floats) -> Floats:
        every = np.vstack([points(moves), anchors])
        return every[graph.tails] - every[graph.heads]

    def slopes(moves: Floats) -> Any:
        along = offsets(moves)
        along /= np.maximum(np.linalg.norm(along, axis=1, keepdims=True), 1e-9)
        x, y, z = (across * along[:, [axis]] for axis in range(3))
        matrix = sparse.csr_array(sparse.hstack([x, y, z @ lifts]))
        return matrix.toarray() if count <= _DENSE_UP_TO else matrix

    def misses(moves: Floats) -> Floats:
        lengths: Floats = np.linalg.norm(offsets(moves), axis=1)
        return lengths - graph.ranges

    found = least_squares(
        misses,
        np.zeros(2 * count + lifts.shape[1]),
        slopes,
        loss="soft_l1",
        f_scale=_OUTLIER,
        max_nfev=_MAX_STEPS,
    )
    return _SpaceFit(points(found.x), 2 * found.cost, len(graph.ranges) - len(found.x))
