"""A UDP socket that tells when the kernel received each packet."""

import asyncio
import socket
import struct
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

from ncsd.mesh.sample import Status
from ncsd.probing.rejections import queue_errors, queued_rejections, rejection_of
from ncsd.wire.stamp import MAX_PACKET_BYTES

# Linux's numbers; Python 3.11 has no names for them.
_SO_TIMESTAMPNS = 35
_IP_PKTINFO = 8
_IP_RECVTTL = 12
_LINUX = sys.platform == "linux"

_TIMESPEC = struct.Struct("@ll")
_INT = struct.Struct("@i")
_ANCILLARY_BYTES = 256
# So that a flood cannot keep the loop from its other work.
_PACKETS_PER_TURN = 64

_Ancillary = tuple[int, int, bytes]


class Datagram(NamedTuple):
    data: bytes
    source: Any
    received_ns: int  # since 1970
    ttl: int
    arrived_at: tuple[_Ancillary, ...]  # makes a reply leave from the address that was probed


class TimedSocket:
    """Owns a bound socket and gives each packet to ``deliver``; one that is too long, as empty.

    The socket stays unconnected: under uvloop, the error that a connected one gets from a closed
    port would silently stop its reader.

    ``rejected`` is told why a packet was turned back, and how that packet began, or None if it
    never left. Such an error also fails the next send, so it suits a socket that sends only once.
    """

    def __init__(
        self,
        bound: socket.socket,
        deliver: Callable[[Datagram], None],
        rejected: Callable[[Status, bytes | None], None] | None = None,
    ) -> None:
        self.family = bound.family
        self.host: str = bound.getsockname()[0]
        self.opened_at = time.monotonic()
        self._socket = bound
        self._deliver, self._rejected = deliver, rejected
        self._loop = asyncio.get_running_loop()
        for level, option in self._options():
            with suppress(OSError):
                bound.setsockopt(level, option, 1)
        if rejected:
            queue_errors(bound)
        bound.setblocking(False)
        self._loop.add_reader(bound.fileno(), self.drain)

    def close(self) -> None:
        if self._socket.fileno() >= 0:
            self._loop.remove_reader(self._socket.fileno())
            self._socket.close()

    def send(
        self, build: Callable[[int], bytes], target: Any, ancillary: tuple[_Ancillary, ...] = ()
    ) -> int | None:
        """Send the packet that ``build`` makes of the time, and give that time; None on failure.

        The time between the stamp and the wire counts as RTT. After a second's sleep the caches
        are cold and building takes ten times as long, so it is rehearsed first.
        """
        build(time.time_ns())
        try:
            self._socket.sendmsg([build(sent_ns := time.time_ns())], ancillary, 0, target)
        except OSError as error:
            if self._rejected and (rejection := rejection_of(error.errno)):
                self._rejected(rejection, None)
            return None
        return sent_ns

    def destination_of(self, datagram: Datagram) -> str:
        """Which of this host's addresses it came to."""
        for level, _, value in datagram.arrived_at:
            if level == socket.IPPROTO_IP:
                return socket.inet_ntop(socket.AF_INET, value[4:8])
            return socket.inet_ntop(socket.AF_INET6, value[:16])
        return self.host

    def drain(self) -> None:
        if self._rejected:
            for rejection, quoted in queued_rejections(self._socket):
                self._rejected(rejection, quoted)
            # uvloop ends a reader at any error, even one that is about another's packet.
            self._loop.remove_reader(self._socket.fileno())
            self._loop.add_reader(self._socket.fileno(), self.drain)
        for _ in range(_PACKETS_PER_TURN):
            try:
                data, notes, flags, source = self._socket.recvmsg(
                    MAX_PACKET_BYTES, _ANCILLARY_BYTES
                )
            except OSError:
                return
            too_long = flags & int(socket.MSG_TRUNC)
            self._deliver(_datagram(b"" if too_long else data, source, notes))

    def _options(self) -> list[tuple[int, int]]:
        if not _LINUX:
            return []
        options = [(socket.SOL_SOCKET, _SO_TIMESTAMPNS), (socket.IPPROTO_IP, _IP_RECVTTL)]
        if self.family == socket.AF_INET6:
            options.append((socket.IPPROTO_IPV6, socket.IPV6_RECVHOPLIMIT))
        if self.host in ("0.0.0.0", "::"):
            options.append((socket.IPPROTO_IP, _IP_PKTINFO))
        if self.host == "::":
            options.append((socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO))
        return options


def _datagram(data: bytes, source: Any, notes: list[_Ancillary]) -> Datagram:
    received_ns, ttl = 0, 255
    arrived_at: tuple[_Ancillary, ...] = ()
    for level, kind, value in notes:
        match level, kind:
            case socket.SOL_SOCKET, _ if kind == _SO_TIMESTAMPNS:
                seconds, nanoseconds = _TIMESPEC.unpack(value)
                received_ns = seconds * 10**9 + nanoseconds
            case (socket.IPPROTO_IP, socket.IP_TTL) | (socket.IPPROTO_IPV6, socket.IPV6_HOPLIMIT):
                (ttl,) = _INT.unpack(value)
            # In both, interface zero leaves the way out to the routing table.
            case socket.IPPROTO_IP, _ if kind == _IP_PKTINFO:
                arrived_at = ((level, kind, bytes(4) + value[4:]),)
            case socket.IPPROTO_IPV6, socket.IPV6_PKTINFO if not arrived_at:
                arrived_at = ((level, kind, value[:16] + bytes(4)),)
    return Datagram(data, source, received_ns or time.time_ns(), ttl, arrived_at)
