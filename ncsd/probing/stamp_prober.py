"""Measuring RTTs with STAMP: (T4 - T1) - (T3 - T2)."""

import math
import secrets
import socket
import time
from collections.abc import Callable
from typing import NamedTuple

from ncsd.limits import PROBE_TIMEOUT_S
from ncsd.mesh.sample import Sample, Status
from ncsd.probing.paths import Way, family_of
from ncsd.probing.prober import LEAST_RTT_MS, Prober
from ncsd.probing.timed_socket import Datagram, TimedSocket
from ncsd.wire import greeting, stamp
from ncsd.wire.addresses import Address, is_loopback, is_wildcard
from ncsd.wire.tokens import TokenFile

# Kernel stamps are wall-clock time. If that clock gains this much on the steady one during a
# probe, beyond the 500 parts in a million that NTP may slew it by, it was stepped.
_STEP_NS = 200_000
_MOST_SLEW = 500e-6


def clock_stepped(wall_ns: int, steady_ns: int) -> bool:
    """Whether the wall clock was stepped since the moment at which the two clocks read so."""
    passed_ns = time.monotonic_ns() - steady_ns
    return abs(time.time_ns() - wall_ns - passed_ns) > _STEP_NS + _MOST_SLEW * passed_ns


class _Flight(NamedTuple):
    name: str
    sent_ns: int
    steady_ns: int
    way: Way
    size: int

    def ended(
        self, status: Status, rtt_ms: float = math.nan, beacon: bytes | None = None
    ) -> Sample:
        sent_at = self.steady_ns / 1e9
        return Sample(self.name, sent_at, status, rtt_ms, self.way.flow, self.size, beacon)


class StampProber(Prober):
    """Sends from ``shared``, the reflector's socket, so that a firewall needs only that one port.

    It opens a spare port for the other IP version, and for a host that has stopped answering: a
    firewall's state for the one flow between two fixed ports can go bad, and outlives a restart.
    """

    def __init__(self, name: str, tokens: TokenFile | None, take: Callable[[Sample], None]) -> None:
        super().__init__(take)
        self.shared: TimedSocket | None = None
        self._name = name
        self._tokens = tokens
        self._spares: dict[str, list[TimedSocket]] = {}
        self._flights: dict[int, _Flight] = {}
        self._sequence = secrets.randbits(32)

    def close(self) -> None:
        for spares in self._spares.values():
            for spare in spares:
                spare.close()

    def is_reply(self, packet: bytes) -> bool:
        """Whether it answers one of our probes, however late."""
        reply = stamp.parse_reply(packet)
        return reply is not None and (self._sequence - reply.sequence) % 2**32 < self.sent

    @property
    def oldest_at(self) -> float:
        return next((flight.steady_ns / 1e9 for flight in self._flights.values()), math.inf)

    def expire(self, timeout_s: float) -> None:
        limit_ns = time.monotonic_ns() - int(timeout_s * 1e9)
        overdue = [key for key, flight in self._flights.items() if flight.steady_ns < limit_ns]
        if overdue and self.shared:
            self.shared.drain()  # if the loop was held up, the replies may be waiting
        for sequence in overdue:
            if flight := self._flights.pop(sequence, None):
                self._end(flight.ended(Status.LOST))

    def receive(self, datagram: Datagram) -> None:
        """A reply is known by its number and our stamp, not by its source, which NAT may change."""
        reply = stamp.parse_reply(datagram.data)
        flight = reply and self._flights.get(reply.sequence)
        if not reply or not flight or reply.sent_stamp != stamp.ntp_stamp(flight.sent_ns):
            return
        del self._flights[reply.sequence]
        greeted = greeting.read_reply(datagram.data, flight.name, self._keys())
        # Without a token, any STAMP reflector may stand in for a host.
        if greeted.key is None if greeted else self._tokens:
            self._end(flight.ended(Status.FOREIGN))
            return
        rtt_ns = datagram.received_ns - flight.sent_ns - reply.held_ns
        if rtt_ns < 0 or reply.held_ns < 0 or clock_stepped(flight.sent_ns, flight.steady_ns):
            self._end(flight.ended(Status.SPOILT))
        else:
            beacon = (greeted.beacon or None) if greeted else None
            self._end(flight.ended(Status.ANSWERED, max(rtt_ns / 1e6, LEAST_RTT_MS), beacon))

    def _send(self, name: str, address: Address, beacon: bytes, way: Way, retrying: bool) -> bool:
        try:
            sender, target = self._route(address, way, retrying)
        except OSError:
            return False
        sequence = self._sequence = (self._sequence + 1) % 2**32
        tlv, key = greeting.request_tlv(self._name, beacon), self._keys()[0]

        def build(now_ns: int) -> bytes:
            return greeting.signed(stamp.build_request(sequence, now_ns) + tlv, name, key)

        lead_ns = time.time_ns() - time.monotonic_ns()
        if (sent_ns := sender.send(build, target)) is not None:
            size = greeting.packet_bytes(tlv)
            self._flights[sequence] = _Flight(name, sent_ns, sent_ns - lead_ns, way, size)
        return sent_ns is not None

    def _keys(self) -> tuple[bytes, ...]:
        return self._tokens.signing_keys() if self._tokens else greeting.OPEN_KEYS

    def _route(
        self, address: Address, way: Way, retrying: bool
    ) -> tuple[TimedSocket, tuple[str, int]]:
        family, shared = family_of(address.host), self.shared
        if shared and not way.from_spare_port:
            if shared.family == family:
                return shared, address
            if shared.host == "::":
                return shared, (f"::ffff:{address.host}", address.port)
        local = ("::1", "::") if family == socket.AF_INET6 else ("127.0.0.1", "0.0.0.0")
        host = local[0] if is_loopback(address.host) else local[1]
        if shared and shared.family == family and not is_wildcard(shared.host):
            host = shared.host
        return self._spare(host, renew=retrying), address

    def _spare(self, host: str, *, renew: bool) -> TimedSocket:
        """The one before it stays open for the replies that are still on their way."""
        spares = self._spares.setdefault(host, [])
        if not spares or (renew and time.monotonic() - spares[-1].opened_at > PROBE_TIMEOUT_S):
            bound = socket.socket(family_of(host), socket.SOCK_DGRAM)
            try:
                bound.bind((host, 0))
            except OSError:
                bound.close()
                raise
            spares.append(TimedSocket(bound, self.receive))
            if len(spares) > 2:
                spares.pop(0).close()
        return spares[-1]
