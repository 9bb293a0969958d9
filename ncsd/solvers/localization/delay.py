"""Fits places on the globe to round-trip times.

RTT = slope * great-circle distance + each end's own delay. Errors are taken in the logarithm and
are heavy-tailed, more so upwards, since a path can wander but light cannot hurry.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.csgraph import dijkstra

from ncsd.solvers.arrays import Bools, Floats, Ints

EARTH_KM = 6371.0
_USUAL_MS_PER_KM = 0.017  # fibre gives 0.01 there and back, and routes are longer than arcs
_ERROR_ABOVE, _ERROR_BELOW = 0.3, 0.15  # scales of Student's t with 3 degrees of freedom
_DELAY_SPREAD, _SLOPE_SPREAD = 0.6, 0.5  # priors, in the logarithm
_NEAR_RANK = 20  # a host's 20th nearest counts half as much as its nearest
_HOSTS_WORTH = 2.0  # all unplaced hosts together count as much as twice the anchors
_MAX_PAIRS, _PAIRS_EACH = 40_000, 20
_SLOPE_STEP = 0.05
_SAME_PLACE = 1e-3  # of the Earth's radius; rounds off the corner of a distance at 0


@dataclass(frozen=True)
class Placed:
    points: Floats
    """Unit vectors."""
    spreads_km: Floats
    """Proportional to each host's likely error."""
    converged: bool
    iterations: int


def arcs_km(a: Floats, b: Floats) -> Floats:
    arcs: Floats = 2 * EARTH_KM * np.arcsin(np.minimum(np.linalg.norm(a - b, axis=-1) / 2, 1.0))
    return arcs


class DelayModel:
    """Every host must be joined to an anchor. ``points`` is read only for the anchors."""

    def __init__(self, ends: Ints, rtts: Floats, points: Floats, is_anchor: Bools) -> None:
        self._free, self._count = ~is_anchor, len(points)
        among = is_anchor[ends].all(axis=1)
        known = arcs_km(points[ends[among, 0]], points[ends[among, 1]])
        self._slope = np.median(rtts[among] / (known + 100)) if len(known) else _USUAL_MS_PER_KM
        self._start, nearest = _near_anchors(ends, rtts, points, is_anchor)
        self._reach = np.clip(nearest / self._slope / EARTH_KM, _SAME_PLACE, 2.0)
        self._step = 0.3 * np.sqrt(self._reach * np.median(self._reach[self._free]))[:, None]
        self._first_delay = np.log(0.1 * np.median(nearest[self._free]))
        weights = _pair_weights(ends, rtts, is_anchor)
        budget = max(_MAX_PAIRS, _PAIRS_EACH * self._count)
        chances = np.minimum(weights * budget / weights.sum(), 1) if len(rtts) > budget else 1.0
        kept = np.random.default_rng(0).random(len(rtts)) < chances
        self._a, self._b = ends[kept].T
        self._logs, self._weights = np.log(rtts[kept]), (weights / chances)[kept]
        eye = sparse.eye_array(self._count, format="csr")
        self._across = eye[self._a] - eye[self._b]
        self._both = eye[self._a] + eye[self._b]

    def fit(self, max_iterations: int) -> Placed:
        first = np.zeros(4 * self._count + 2)
        first[3 * self._count : -1] = self._first_delay
        found = minimize(
            self._cost,
            first,
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": max_iterations, "ftol": 1e-6},
        )
        points = _unit(self._moved(found.x))
        return Placed(points, self._spreads(found.x), found.status != 1, int(found.nit))

    def _moved(self, z: Floats) -> Floats:
        moves = z[: 3 * self._count].reshape(-1, 3) * self._free[:, None]
        moved: Floats = self._start + self._step * moves
        return moved

    def _predict(self, z: Floats, points: Floats) -> tuple[Floats, Floats, Floats]:
        """Each pair's RTT, the part of it due to distance, and its slope in the first point."""
        slope = self._slope * np.exp(_SLOPE_STEP * z[-1]) * EARTH_KM
        chords = self._across @ points
        lengths = np.sqrt(np.einsum("ij,ij->i", chords, chords) + _SAME_PLACE**2)
        halves = lengths / 2.001
        travel = 2 * slope * np.arcsin(halves)
        along = chords * (2 * slope / 2.001 / np.sqrt(1 - halves**2) / lengths)[:, None]
        return self._both @ np.exp(z[3 * self._count : -2]) + travel, travel, along

    def _cost(self, z: Floats) -> tuple[float, Floats]:
        """``z`` holds the moves, the log delays, their mean, and the slope's change."""
        moved, log_delays = self._moved(z), z[3 * self._count : -2]
        points = _unit(moved)
        predicted, travel, along = self._predict(z, points)
        errors = self._logs - np.log(predicted)
        scales = 3 * np.where(errors > 0, _ERROR_ABOVE, _ERROR_BELOW) ** 2
        pulls = -4 * self._weights * errors / (scales + errors**2) / predicted
        strays = (points - self._start) / self._reach[:, None]
        delays = (log_delays - z[-2]) / _DELAY_SPREAD
        slope = z[-1] * _SLOPE_STEP / _SLOPE_SPREAD
        cost = 2 * self._weights @ np.log1p(errors**2 / scales)
        cost += (np.sum(strays**2) + delays @ delays + slope**2) / 2

        by_point = self._across.T @ (along * pulls[:, None]) + strays / self._reach[:, None]
        by_point -= points * np.sum(by_point * points, axis=1, keepdims=True)
        by_point *= self._step * (self._free / np.linalg.norm(moved, axis=1))[:, None]
        by_delay = self._both.T @ pulls * np.exp(log_delays) + delays / _DELAY_SPREAD
        by_slope = _SLOPE_STEP * (pulls @ travel + slope / _SLOPE_SPREAD)
        rest = [-delays.sum() / _DELAY_SPREAD, by_slope]
        return float(cost), np.concatenate([by_point.ravel(), by_delay, rest])

    def _spreads(self, z: Floats) -> Floats:
        """The geometric mean of the nearest anchor's distance and the fit's own uncertainty."""
        predicted, _, along = self._predict(z, _unit(self._moved(z)))
        sharpness = self._weights * np.sum(along**2, axis=1) / (_ERROR_ABOVE * predicted) ** 2
        own = (self._both.T @ sharpness / 4 + self._reach**-2) ** -0.5
        spreads: Floats = EARTH_KM * np.sqrt(own * self._reach)
        return spreads


def _unit(vectors: Floats) -> Floats:
    units: Floats = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    return units


def _near_anchors(
    ends: Ints, rtts: Floats, points: Floats, is_anchor: Bools
) -> tuple[Floats, Floats]:
    """A blend of each host's nearest anchors, and the RTT to the nearest, directly or not."""
    count = len(points)
    graph = sparse.csr_array((rtts, (ends[:, 0], ends[:, 1])), shape=(count, count))
    nearest, _, sources = dijkstra(
        graph, False, np.flatnonzero(is_anchor), return_predecessors=True, min_only=True
    )
    direct = (graph + graph.T).tocoo()
    shares = (nearest[direct.row] / direct.data) ** 6 * is_anchor[direct.col]
    blend = sparse.csr_array((shares, (direct.row, direct.col)), shape=(count, count))
    return _unit(blend @ np.nan_to_num(points) + 0.1 * points[sources]), nearest


def _pair_weights(ends: Ints, rtts: Floats, is_anchor: Bools) -> Floats:
    """Far pairs share their detours, so each of them adds little."""
    hosts = ends.ravel()
    order = np.lexsort((np.repeat(rtts, 2), hosts))
    ranks = np.empty(len(hosts))
    ranks[order] = np.arange(len(hosts)) - np.searchsorted(hosts[order], hosts[order])
    worth = np.where(is_anchor[ends].any(axis=1), 1.0, min(_HOSTS_WORTH * is_anchor.mean(), 1.0))
    weights: Floats = worth / (1 + ranks.reshape(-1, 2).min(axis=1) / _NEAR_RANK)
    return weights
