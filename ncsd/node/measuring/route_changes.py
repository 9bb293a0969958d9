"""Noticing that the routes to a node's references have changed, by tracking their RTTs.

Each round of the references makes a vector for a GROUSE tracker of rank 1. A reference's entry is
1 plus the logarithm of its RTT over its usual RTT, so that a near host counts as much as a far one,
and a quiet network lies along the constant vector, where a new tracker starts.
"""

import math
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily

from ncsd.solvers.arrays import Floats
from ncsd.solvers.grouse import Tracker
from ncsd.wire.status import MAX_AFFECTED, MAX_ROUTE_CHANGES, RouteChange

_SLOTS = 96  # the most references, and the landmarks besides
_PINNED = 16  # entries held at 1, or a rise to every reference would stay inside the subspace
_DITHER = 0.015  # a floor under the residual, whose logarithm would swing wildly near 0
_SAMPLES = 5
_RATE = 0.05  # slow drift is absorbed over some 20 rounds
_PADDING_MS = 2.0  # added to every RTT, so that a LAN's jitter is no news
_LEAST_SHIFT = 0.1  # of a logarithm: about 10%
_HISTORY, _SUSPECT = 32, 8  # rounds kept to prime the next tracker; the last few hold the change
_ABSENT = 20  # rounds with no answer, after which a reference gives up its slot


@dataclass(slots=True)
class _Route:
    """``level`` is the median of the last few samples, which a slow probe or two do not move."""

    slot: int
    samples: tuple[float, ...] = ()
    usual: float | None = None
    round_: int = 0

    @property
    def level(self) -> float:
        return math.log(sorted(self.samples)[_SAMPLES // 2] + _PADDING_MS)


class RouteChanges:
    def __init__(self, host: str) -> None:
        self._host = host
        self._routes: dict[str, _Route] = {}
        self._free = list(range(_SLOTS))
        self._tracker: Tracker | None = None
        self._history: deque[Floats] = deque(maxlen=_HISTORY)
        self._round = self._probes = self._count = 0
        self._changes: deque[tuple[float, tuple[str, ...]]] = deque(maxlen=MAX_ROUTE_CHANGES)

    def probed(self, name: str, rtt_ms: float | None) -> None:
        if rtt_ms is None:
            return
        if (route := self._routes.get(name)) is None:
            if not self._free:
                return
            route = self._routes[name] = _Route(self._free.pop())
        route.samples = (*route.samples[1 - _SAMPLES :], rtt_ms)
        route.round_ = self._round
        self._probes += 1
        if self._probes >= len(self._routes):
            self._end_round()

    def latest(self, count: int = MAX_ROUTE_CHANGES) -> tuple[RouteChange, ...]:
        """Newest first."""
        now = time.monotonic()
        return tuple(
            RouteChange(host=self._host, age_s=round(now - at, 3), references=names)
            for at, names in list(self._changes)[:count]
        )

    def metrics(self) -> Iterator[Metric]:
        yield CounterMetricFamily(
            "ncsd_node_route_changes", "Lasting, abrupt shifts in its RTTs.", self._count
        )

    def _end_round(self) -> None:
        tracker = self._tracker = self._tracker or self._primed()
        basis = tracker.basis[:, 0]
        expected, vector = basis / basis[-1], np.full(len(basis), np.nan)
        for name, route in list(self._routes.items()):
            if self._round - route.round_ > _ABSENT:
                self._free.append(self._routes.pop(name).slot)
            elif len(route.samples) == _SAMPLES:
                if route.usual is None:  # the slot may have drifted with its last reference
                    route.usual = 1 + route.level - expected[route.slot]
                vector[route.slot] = 1 + route.level - route.usual
        self._round, self._probes = self._round + 1, 0
        if not np.isnan(vector).all():
            vector[_SLOTS:] = 1.0
            vector[_SLOTS : _SLOTS + 2] += np.array([_DITHER, -_DITHER]) * (-1) ** self._round
            self._history.append(vector - expected)
            if tracker.update(vector).changed:
                self._note_change()

    def _note_change(self) -> None:
        """Record which references moved, if any did by enough, and start afresh from there."""
        lasting = np.abs(list(self._history)[-3:]).min(axis=0)
        moved = {name: lasting[route.slot] for name, route in self._routes.items()}
        affected = [name for name, shift in moved.items() if shift > _LEAST_SHIFT]
        if affected:
            affected.sort(key=moved.__getitem__, reverse=True)
            self._changes.appendleft((time.monotonic(), tuple(affected[:MAX_AFFECTED])))
            self._count += 1
        self._history = deque(list(self._history)[:-_SUSPECT], _HISTORY)
        self._tracker = None
        for route in self._routes.values():
            route.usual = None

    def _primed(self) -> Tracker:
        """A tracker that knows the usual jitter already, so that a flap back is not missed."""
        tracker = Tracker(_SLOTS + _PINNED, 1, step="constant", rate=_RATE)
        for shifts in self._history:
            tracker.update(1 + shifts)
        return tracker
