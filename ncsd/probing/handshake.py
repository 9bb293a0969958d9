"""Timing a TCP handshake that is never completed, so that the program at the port sees nothing.

MySQL and MariaDB lock out a host whose connections never log in, and other servers log each one.
"""

import asyncio
import errno
import socket
import struct
import sys
import time
from collections.abc import Callable

from ncsd.mesh.sample import Status
from ncsd.probing.paths import family_of
from ncsd.probing.rejections import queue_errors, queued_rejections, rejection_of
from ncsd.wire.addresses import Address

# Of Linux's struct tcp_info: tcpi_rtt in microseconds, and tcpi_total_retrans.
_TCP_INFO = struct.Struct("=68xI28xI")
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)


def half_opening_socket(family: int) -> socket.socket:
    """Close it as soon as it has connected. The other end then gets a reset for its SYN-ACK."""
    opened = socket.socket(family)
    opened.setblocking(False)
    opened.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
    if sys.platform == "linux":
        # The kernel holds the handshake's last ACK back for 200 ms, to send it with data.
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 0)
    return opened


class Handshake:
    """The peer's kernel answers it and ours times it, so neither loop's lag counts.

    Unless it is closed first, it calls ``ended`` once, and never before it has been made: with the
    RTT in ms, or with why there is none. Making it can raise OSError.
    """

    def __init__(self, address: Address, ended: Callable[[float | Status], None]) -> None:
        self._socket = half_opening_socket(family_of(address.host))
        self._ended = ended
        self._loop = asyncio.get_running_loop()
        queue_errors(self._socket)
        self.sent_at = time.monotonic()
        if (number := self._socket.connect_ex(address)) not in (0, errno.EINPROGRESS):
            self._socket.close()
            raise OSError(number, f"cannot connect to {address}")
        self._loop.add_writer(self._socket.fileno(), self._end)

    def close(self) -> None:
        if self._socket.fileno() >= 0:
            self._loop.remove_writer(self._socket.fileno())
            self._socket.close()

    def _end(self) -> None:
        result = self._result()
        self.close()
        self._ended(result)

    def _result(self) -> float | Status:
        for rejection, _quoted in queued_rejections(self._socket):
            return rejection
        if number := self._socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
            return rejection_of(number) or Status.LOST
        if sys.platform != "linux":
            return (time.monotonic() - self.sent_at) * 1000
        info = self._socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
        rtt_us, resent = _TCP_INFO.unpack(info.ljust(_TCP_INFO.size, b"\0"))
        if rtt_us:
            return float(rtt_us / 1000)
        # The kernel has no time for a handshake that it had to repeat.
        return Status.LOST if resent else (time.monotonic() - self.sent_at) * 1000
