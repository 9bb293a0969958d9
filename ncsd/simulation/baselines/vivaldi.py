"""Vivaldi as HashiCorp's Serf 0.9.4 runs it, with its default settings. Times here are seconds.

The method is from Dabek, Cox, Kaashoek and Morris, "Vivaldi: A Decentralized Network Coordinate
System".
"""

import numpy as np
from scipy.spatial.distance import cdist

from ncsd.simulation.baselines.peers import Peers
from ncsd.simulation.network import Estimate, Network
from ncsd.solvers.arrays import Floats, Ints

UPDATES = 1000  # of each host in each time slice: 17 minutes at Serf's probe a second

DIMENSIONS = 8
ERROR_GAIN = 0.25  # Serf's ce
MOVE_GAIN = 0.25  # Serf's cc
MAX_ERROR = 1.5
MIN_HEIGHT_S = 10e-6
FILTER_SAMPLES = 3
ADJUSTMENT_SAMPLES = 20
GRAVITY_RHO_S = 150.0
MAX_RTT_S = 10.0  # a longer one is ignored
NEGLIGIBLE = 1e-6


class Vivaldi:
    """All hosts probe in step, each going round its peers in an order shuffled for every lap."""

    def __init__(self, network: Network, references: int, rng: np.random.Generator) -> None:
        self._peers = Peers(network, references, rng)
        self._rng = rng
        self._coordinates = VivaldiState(network.hosts, rng)
        self._filter = LatencyFilter(*self._peers.targets.shape)

    def update(self) -> None:
        rtt_s = self._peers.probe() / 1000
        hosts, peers = rtt_s.shape
        everyone, order = np.arange(hosts), np.tile(np.arange(peers), (hosts, 1))
        for turn in range(UPDATES if peers else 0):
            if turn % peers == 0:
                order = self._rng.permuted(order, axis=1)
            who = np.flatnonzero(rtt_s[everyone, order[:, turn % peers]] <= MAX_RTT_S)
            slots = order[who, turn % peers]
            filtered_s = self._filter.add(who, slots, rtt_s[who, slots])
            self._coordinates.observe(who, self._peers.targets[who, slots], filtered_s)

    def estimate(self, hosts: Ints) -> Estimate:
        return Estimate(1000 * self._coordinates.distances_s(hosts))


class LatencyFilter:
    """The median of each pair's last three samples; of two, the larger."""

    def __init__(self, hosts: int, peers: int) -> None:
        self._samples = np.full((hosts, peers, FILTER_SAMPLES), np.inf)
        self._counts = np.zeros((hosts, peers), np.intp)

    def add(self, who: Ints, slots: Ints, rtt_s: Floats) -> Floats:
        counts = self._counts[who, slots]
        self._samples[who, slots, counts % FILTER_SAMPLES] = rtt_s
        self._counts[who, slots] += 1
        middle = np.minimum(counts + 1, FILTER_SAMPLES) // 2
        median: Floats = np.sort(self._samples[who, slots])[np.arange(len(who)), middle]
        return median


class VivaldiState:
    """Every host's point, height, adjustment and estimate of its own error."""

    def __init__(self, hosts: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self.points = np.zeros((hosts, DIMENSIONS))
        self.heights = np.full(hosts, MIN_HEIGHT_S)
        self.adjustments = np.zeros(hosts)
        self.errors = np.full(hosts, MAX_ERROR)
        self._residuals = np.zeros((hosts, ADJUSTMENT_SAMPLES))
        self._updates = np.zeros(hosts, np.intp)

    def observe(self, who: Ints, peers: Ints, rtt_s: Floats) -> None:
        """Each of ``who`` learns from one probe, and from the coordinate that came with it."""
        points, heights = self.points[peers], self.heights[peers]
        rtt_s = np.maximum(rtt_s, NEGLIGIBLE)
        offsets = self.adjustments[who] + self.adjustments[peers]
        misfit = rtt_s - _adjusted(self._raw_distances(who, points, heights), offsets)
        weight = self.errors[who] / np.maximum(self.errors[who] + self.errors[peers], NEGLIGIBLE)
        errors = self.errors[who] + ERROR_GAIN * weight * (abs(misfit) / rtt_s - self.errors[who])
        self.errors[who] = np.minimum(errors, MAX_ERROR)
        self._push(who, points, heights, MOVE_GAIN * weight * misfit)
        self._adjust(who, rtt_s - self._raw_distances(who, points, heights))
        self._pull_to_origin(who)

    def distances_s(self, hosts: Ints) -> Floats:
        """As [from, to], with NaN for a host that has never had an answer."""
        heights = np.where(self._updates[hosts] > 0, self.heights[hosts], np.nan)
        raw = cdist(self.points[hosts], self.points[hosts]) + np.add.outer(heights, heights)
        distances = _adjusted(raw, np.add.outer(self.adjustments[hosts], self.adjustments[hosts]))
        np.fill_diagonal(distances, 0)
        return distances

    def _raw_distances(self, who: Ints, points: Floats | float, heights: Floats | float) -> Floats:
        distances: Floats = _lengths(self.points[who] - points) + self.heights[who] + heights
        return distances

    def _push(
        self, who: Ints, points: Floats | float, heights: Floats | float, force: Floats
    ) -> None:
        """Move away from the points; from one in the same spot, in a random direction."""
        away = self.points[who] - points
        lengths = _lengths(away)
        together = lengths <= NEGLIGIBLE
        if together.any():
            away[together] = self._rng.random((together.sum(), DIMENSIONS)) - 0.5
            lengths = _lengths(away)
        self.points[who] += away * (force / lengths)[:, None]
        growth = np.where(together, 0, (self.heights[who] + heights) * force / lengths)
        self.heights[who] = np.maximum(self.heights[who] + growth, MIN_HEIGHT_S)

    def _adjust(self, who: Ints, residuals: Floats) -> None:
        """Each end of a pair carries half of what the geometry has lately missed."""
        self._residuals[who, self._updates[who] % ADJUSTMENT_SAMPLES] = residuals
        self._updates[who] += 1
        self.adjustments[who] = self._residuals[who].mean(axis=1) / 2

    def _pull_to_origin(self, who: Ints) -> None:
        distances = _adjusted(self._raw_distances(who, 0.0, MIN_HEIGHT_S), self.adjustments[who])
        self._push(who, 0.0, MIN_HEIGHT_S, -((distances / GRAVITY_RHO_S) ** 2))


def _lengths(vectors: Floats) -> Floats:
    lengths: Floats = np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
    return lengths


def _adjusted(raw: Floats, offsets: Floats) -> Floats:
    return np.where(raw + offsets > 0, raw + offsets, raw)
