"""Measuring RTTs with TCP handshakes, for networks that drop UDP."""

import asyncio
import errno
import socket
import struct
import sys
import time

from ncsd.probing.paths import Way, family_of
from ncsd.probing.prober import PROBE_TIMEOUT_S, Outcome, Prober
from ncsd.wire.addresses import Address

# Of Linux's struct tcp_info: tcpi_rtt in microseconds, and tcpi_total_retrans.
_TCP_INFO = struct.Struct("=68xI28xI")
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


class TcpProber(Prober):
    """The peer's kernel answers the handshake and ours times it, so neither loop's lag counts."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(outcome)
        self._loop = asyncio.get_running_loop()
        self._flights: dict[socket.socket, tuple[str, float, Way]] = {}

    def close(self) -> None:
        for connection in list(self._flights):
            self._land(connection)

    def expire(self) -> None:
        for connection, (name, sent_at, _) in list(self._flights.items()):
            if time.monotonic() - sent_at > PROBE_TIMEOUT_S:
                self._land(connection)
                self._fail(name)

    def _send(self, name: str, address: Address, beacon: bytes, way: Way, retrying: bool) -> bool:
        try:
            connection = socket.socket(family_of(address.host))
        except OSError:
            return False
        connection.setblocking(False)
        # A reset leaves no TIME_WAIT entry behind for each probe.
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
        sent_at = time.monotonic()
        if connection.connect_ex(address) not in (0, errno.EINPROGRESS):
            connection.close()
            return False
        self._flights[connection] = name, sent_at, way
        self._loop.add_writer(connection.fileno(), self._connected, connection)
        return True

    def _connected(self, connection: socket.socket) -> None:
        name, sent_at, way = self._flights[connection]
        rtt_ms, resent = (time.monotonic() - sent_at) * 1000, 0
        failed = connection.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
        if sys.platform == "linux":
            info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            rtt_us, resent = _TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\0"))
            # The kernel has no time for a handshake that it had to repeat.
            rtt_ms, resent = (rtt_us / 1000, 0) if rtt_us else (rtt_ms, resent)
        self._land(connection)
        if failed or resent:
            self._fail(name)
        else:
            self._succeed(name, rtt_ms, None, way)

    def _land(self, connection: socket.socket) -> None:
        del self._flights[connection]
        self._loop.remove_writer(connection.fileno())
        connection.close()
