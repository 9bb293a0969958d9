"""A host that lies, for testing what it does to the honest ones."""

from typing import Any

import numpy as np

from ncsd.agent import beacon as beacons
from ncsd.agent.agent import Agent
from ncsd.agent.peer import Peer
from ncsd.positioning import Position
from ncsd.positioning.model.evidence import Evidence
from ncsd.positioning.model.geometry import in_bounds, straight_ms
from ncsd.positioning.model.position import coord_of, measurements_of, vectors_of
from ncsd.positioning.model.sizes import DIMENSIONS, HEIGHT, POINT

# Each RTT that a liar tells is off by its own factor, up to this either way.
MOST_BENT = 5.0


class Liar(Agent):
    """Probes as any host does, but tells a false position and false RTTs.

    The lies are steady and of a plausible size, so that no bound catches them: its point is about
    one typical RTT away from the true one, it claims almost no height, to look near, and
    its position says that it fits well.
    """

    def __init__(self, *given: Any, rng: np.random.Generator, **options: Any) -> None:
        super().__init__(*given, rng=rng, **options)
        self._lies = rng.spawn(1)[0]
        self._direction = self._lies.normal(0, DIMENSIONS**-0.5, DIMENSIONS)
        self._factors: dict[str, float] = {}
        self._true: Position | None = None
        self._false: Position | None = None
        self._false_sketch = beacons.BLANK
        self.measurer.stated_ms = self._bent_ms

    @property
    def position(self) -> Position | None:
        if (true := super().position) and true is not self._true:
            self._true, self._false = true, self._falsify(true)
        return self._false

    def _sketch(self) -> bytes:
        return self._false_sketch

    def _bent_ms(self, peer: Peer) -> float | None:
        return peer.row.floor_ms and peer.row.floor_ms * self._factor(peer.order.name)

    def _factor(self, peer: str) -> float:
        if peer not in self._factors:
            self._factors[peer] = MOST_BENT ** self._lies.uniform(-1, 1)
        return self._factors[peer]

    def _falsify(self, true: Position) -> Position:
        typical_ms = float(np.median([*filter(None, self.references.measured().values())] or [1]))
        coord, vectors = coord_of(true).copy(), vectors_of(true)[:, ::-1].copy()
        coord[POINT] += typical_ms * self._direction
        coord[HEIGHT] = typical_ms / 1000
        coord = in_bounds(coord)
        peers = in_bounds(measurements_of(true)[0])
        rtt_ms = straight_ms(coord, peers) * self._lies.lognormal(0, 0.05, len(peers))
        made_up = Evidence(peers, np.tile(vectors, (len(peers), 1, 1)), rtt_ms, rtt_ms)
        self._false_sketch = beacons.sketch(true.epoch, coord, vectors)
        return made_up.position(true.epoch, coord, vectors)
