"""Accepting TCP connections a few at a time.

An event loop's own server accepts its whole backlog before any can be refused, and so runs the
process out of open files.
"""

import asyncio
import logging
import socket
from collections.abc import Callable

from ncsd.pacing import RateLimit

_AT_ONCE = 8
_PAUSE_S = 0.02
WARN_EVERY_S = 60.0

_log = logging.getLogger(__name__)


class Acceptor:
    """``take`` gets each connection and its source. Without ``has_room``, the kernel holds them."""

    def __init__(
        self,
        listening: socket.socket,
        take: Callable[[socket.socket, tuple[str, int]], None],
        has_room: Callable[[], bool] = lambda: True,
    ) -> None:
        self._listening, self._take, self._has_room = listening, take, has_room
        self._loop = asyncio.get_running_loop()
        self._warnings = RateLimit(1, window_s=WARN_EVERY_S)
        self._resuming = self._loop.call_soon(self._resume)

    def close(self) -> None:
        self._resuming.cancel()
        self._loop.remove_reader(self._listening.fileno())
        self._listening.close()

    def _resume(self) -> None:
        self._loop.add_reader(self._listening.fileno(), self._accept)

    def _pause(self) -> None:
        self._loop.remove_reader(self._listening.fileno())
        self._resuming = self._loop.call_later(_PAUSE_S, self._resume)

    def _accept(self) -> None:
        for _ in range(_AT_ONCE):
            if not self._has_room():
                self._pause()
                return
            try:
                connection, source = self._listening.accept()
            except (BlockingIOError, ConnectionAbortedError):
                return
            except OSError as error:
                if self._warnings.allows(None):
                    _log.warning("cannot accept a connection: %s", error.strerror)
                self._pause()
                return
            self._take(connection, source[:2])
