"""Measuring RTTs with TCP handshakes, for networks that drop UDP."""

import time

from ncsd.probing.handshake import Handshake
from ncsd.probing.paths import Way
from ncsd.probing.prober import PROBE_TIMEOUT_S, Outcome, Prober
from ncsd.wire.addresses import Address
from ncsd.wire.duties import Rejection


class TcpProber(Prober):
    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)
        self._flights: dict[Handshake, str] = {}

    def close(self) -> None:
        for handshake in self._flights:
            handshake.close()
        self._flights.clear()

    def expire(self) -> None:
        for handshake in list(self._flights):
            if time.monotonic() - handshake.sent_at > PROBE_TIMEOUT_S:
                handshake.close()
                self._fail(self._flights.pop(handshake))

    def _send(self, name: str, address: Address, beacon: bytes, way: Way, retrying: bool) -> bool:
        def ended(result: float | Rejection | None) -> None:
            del self._flights[handshake]
            if isinstance(result, float):
                self._succeed(name, result, None, way)
            else:
                self._fail(name)

        try:
            handshake = Handshake(address, ended)
        except OSError:
            return False
        self._flights[handshake] = name
        return True
