"""The ranges as a graph of sensors and anchors."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from ncsd.solvers.arrays import Bools, Floats, Ints

_ALL_EDGES_UP_TO = 1_500
_EDGES_EACH = 8


@dataclass(frozen=True)
class RangeGraph:
    """Points 0 to ``sensors - 1`` are unknown, and the anchors follow. Each tail < its head."""

    sensors: int
    anchors: Floats
    tails: Ints
    heads: Ints
    ranges: Floats

    @property
    def size(self) -> int:
        return self.sensors + len(self.anchors)

    @cached_property
    def inner(self) -> Bools:
        """The edges between two sensors."""
        return self.heads < self.sensors

    @cached_property
    def degrees(self) -> Floats:
        return self.per_sensor(np.ones(len(self.ranges)))

    @cached_property
    def _incidence(self) -> tuple[Ints, Ints, Ints]:
        inner = np.flatnonzero(self.inner)
        owners = np.concatenate([self.tails, self.heads[inner]])
        order = np.argsort(owners, kind="stable")
        edges = np.concatenate([np.arange(len(self.tails)), inner])[order]
        others = np.concatenate([self.heads, self.tails[inner]])[order]
        return owners[order], others, edges

    def spokes(self, chosen: Bools | None = None) -> tuple[Ints, Ints, Ints]:
        """(sensor, neighbour, edge) for every edge of the chosen sensors, sorted by sensor."""
        owners, others, edges = self._incidence
        keep = slice(None) if chosen is None else chosen[owners]
        return owners[keep], others[keep], edges[keep]

    def per_sensor(self, per_edge: Floats) -> Floats:
        """For each sensor, the sum over its edges."""
        owners, _, edges = self._incidence
        return np.bincount(owners, per_edge[edges], self.sensors).astype(float)

    def over_groups(self, chosen: Bools, per_edge: Floats) -> Floats:
        """For each chosen sensor, the sum over the edges of its connected group of chosen ones."""
        inside = np.append(chosen, np.zeros(len(self.anchors), dtype=bool))
        within = self.only(inside[self.tails] & inside[self.heads])
        labels = connected_components(within.lengths(), directed=False)[1]
        owners = np.where(inside[self.heads], self.heads, self.tails)
        sums = np.bincount(labels[owners], per_edge, self.size)
        return sums[labels[: self.sensors]].astype(float)

    def with_anchors(self, positions: Floats) -> Floats:
        """All points. In extra dimensions the anchors are at 0."""
        points = np.zeros((self.size, positions.shape[1]))
        points[: self.sensors], points[self.sensors :, :2] = positions, self.anchors
        return points

    def offsets(self, positions: Floats) -> Floats:
        points = self.with_anchors(positions)
        return points[self.tails] - points[self.heads]

    def residuals(self, positions: Floats) -> Floats:
        lengths: Floats = np.linalg.norm(self.offsets(positions), axis=1)
        return lengths - self.ranges

    def lengths(self) -> sparse.csr_array:
        """For scipy's graph routines, to which a zero would be no edge."""
        entries = (self.ranges + 1e-12, (self.tails, self.heads))
        return sparse.csr_array(entries, shape=(self.size, self.size))

    def only(self, keep: Bools) -> "RangeGraph":
        return replace(
            self, tails=self.tails[keep], heads=self.heads[keep], ranges=self.ranges[keep]
        )

    def shortened(self, by: float) -> "RangeGraph":
        return replace(self, ranges=np.maximum(self.ranges - by, 0.0))

    def thinning(self) -> Bools:
        """The edges to keep of a large graph: for each sensor, a few to sensors and to anchors.

        They are spread from its shortest to its longest, and keep its path to an anchor.
        """
        if len(self.ranges) <= _ALL_EDGES_UP_TO:
            return np.ones(len(self.ranges), dtype=bool)
        owners, others, edges = self.spokes()
        groups = 2 * owners + (others >= self.sensors)
        order = np.lexsort((self.ranges[edges], groups))
        counts = np.bincount(groups)
        counts = counts[counts > 0]
        picks = np.rint(np.outer(counts - 1, np.linspace(0, 1, _EDGES_EACH))).astype(np.intp)
        keep = np.zeros(len(self.ranges), dtype=bool)
        keep[edges[order[(np.cumsum(counts) - counts)[:, None] + picks]]] = True
        anchors = np.arange(self.sensors, self.size)
        parents = dijkstra(self.lengths(), False, anchors, return_predecessors=True, min_only=True)[
            1
        ]
        keep[edges[parents[owners] == others]] = True
        return keep

    def colours(self) -> Ints:
        """A colour for each sensor that none of its neighbours has."""
        owners, others, _ = self.spokes()
        colours = np.full(self.size, -1)
        for sensor, around in enumerate(np.split(others, np.flatnonzero(np.diff(owners)) + 1)):
            taken = set(colours[around].tolist())
            colours[sensor] = next(c for c in range(len(taken) + 1) if c not in taken)
        return colours[: self.sensors]
