"""Measuring RTTs with STAMP: (T4 - T1) - (T3 - T2)."""

import secrets
import socket
import time
from typing import NamedTuple

from ncsd.probing.prober import PROBE_TIMEOUT_S, Outcome, Prober
from ncsd.probing.timed_socket import Datagram, TimedSocket
from ncsd.wire import greeting, stamp
from ncsd.wire.addresses import Address, is_loopback
from ncsd.wire.tokens import TokenFile

# Kernel stamps are wall-clock time. If that clock gains this much on the steady one during a
# probe, beyond the 500 parts in a million that NTP may slew it by, it was stepped.
_STEP_NS = 200_000
_MOST_SLEW = 500e-6


class _Flight(NamedTuple):
    name: str
    sent_ns: int
    steady_ns: int


class StampProber(Prober):
    """Sends from ``shared``, the reflector's socket, so that a firewall needs only that one port.

    For a host that this socket cannot reach, of the other IP version, it opens one more.
    """

    def __init__(self, name: str, tokens: TokenFile | None, outcome: Outcome) -> None:
        super().__init__(outcome)
        self.shared: TimedSocket | None = None
        self._name = name
        self._tokens = tokens
        self._own: dict[str, TimedSocket] = {}
        self._flights: dict[int, _Flight] = {}
        self._sequence = secrets.randbits(32)

    def close(self) -> None:
        for each in self._own.values():
            each.close()

    def expire(self) -> None:
        limit_ns = time.monotonic_ns() - int(PROBE_TIMEOUT_S * 1e9)
        overdue = [key for key, flight in self._flights.items() if flight.steady_ns < limit_ns]
        if overdue and self.shared:
            self.shared.drain()  # if the loop was held up, the replies may be waiting
        for sequence in overdue:
            if flight := self._flights.pop(sequence, None):
                self._fail(flight.name)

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
            self._fail(flight.name, "refused")
            return
        steady_ns = time.monotonic_ns() - flight.steady_ns
        step_ns = abs(time.time_ns() - flight.sent_ns - steady_ns)
        rtt_ns = datagram.received_ns - flight.sent_ns - reply.held_ns
        if rtt_ns < 0 or reply.held_ns < 0 or step_ns > _STEP_NS + _MOST_SLEW * steady_ns:
            self.counts["bad_clock"] += 1
        else:
            self._succeed(flight.name, rtt_ns / 1e6, (greeted.beacon or None) if greeted else None)

    def _send(self, name: str, address: Address, beacon: bytes) -> bool:
        try:
            sender, target = self._route(address)
        except OSError:
            return False
        sequence = self._sequence = (self._sequence + 1) % 2**32
        tlv, key = greeting.request_tlv(self._name, beacon), self._keys()[0]

        def build(now_ns: int) -> bytes:
            return greeting.signed(stamp.build_request(sequence, now_ns) + tlv, name, key)

        lead_ns = time.time_ns() - time.monotonic_ns()
        if (sent_ns := sender.send(build, target)) is not None:
            self._flights[sequence] = _Flight(name, sent_ns, sent_ns - lead_ns)
        return sent_ns is not None

    def _keys(self) -> tuple[bytes, ...]:
        return self._tokens.signing_keys() if self._tokens else greeting.OPEN_KEYS

    def _route(self, address: Address) -> tuple[TimedSocket, tuple[str, int]]:
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        if self.shared and self.shared.family == family:
            return self.shared, address
        if self.shared and self.shared.host == "::":
            return self.shared, (f"::ffff:{address.host}", address.port)
        local = ("::1", "::") if family == socket.AF_INET6 else ("127.0.0.1", "0.0.0.0")
        host = local[0] if is_loopback(address.host) else local[1]
        if host not in self._own:
            bound = socket.socket(family, socket.SOCK_DGRAM)
            try:
                bound.bind((host, 0))
            except OSError:
                bound.close()
                raise
            self._own[host] = TimedSocket(bound, self.receive)
        return self._own[host], address
