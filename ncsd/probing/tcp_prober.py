"""Measuring RTTs with TCP handshakes, for networks that drop UDP."""

import math
import time
from collections.abc import Callable

from ncsd.mesh.sample import Sample, Status
from ncsd.probing.handshake import Handshake
from ncsd.probing.paths import Way
from ncsd.probing.prober import Prober, sample_of
from ncsd.wire.addresses import Address


class TcpProber(Prober):
    def __init__(self, take: Callable[[Sample], None]) -> None:
        super().__init__(take)
        self._flights: dict[Handshake, tuple[str, Way]] = {}

    def close(self) -> None:
        for handshake in self._flights:
            handshake.close()
        self._flights.clear()

    @property
    def oldest_at(self) -> float:
        return next((handshake.sent_at for handshake in self._flights), math.inf)

    def expire(self, timeout_s: float) -> None:
        for handshake in list(self._flights):
            if time.monotonic() - handshake.sent_at > timeout_s:
                handshake.close()
                self._land(handshake, Status.LOST)

    def _send(self, name: str, address: Address, beacon: bytes, way: Way, retrying: bool) -> bool:
        try:
            handshake = Handshake(address, lambda result: self._land(handshake, result))
        except OSError:
            return False
        self._flights[handshake] = name, way
        return True

    def _land(self, handshake: Handshake, result: float | Status) -> None:
        name, way = self._flights.pop(handshake)
        self._end(sample_of(name, handshake.sent_at, result)._replace(flow=way.flow))
