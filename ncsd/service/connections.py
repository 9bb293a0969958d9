"""Holding a daemon's HTTP connections to a limit, without shutting new clients out.

At the limit, the connection that has been idle longest makes way for a new one. So that some are
always idle, users' requests may keep only a share of them busy.
"""

import asyncio
import logging
import socket
import ssl
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator
from functools import partial

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from ncsd.pacing import RateLimit
from ncsd.service.acceptor import WARN_EVERY_S
from ncsd.wire.fleet import FLEET_ROUTES
from ncsd.wire.problems import TooMany

_BUSY_SHARE = 0.75
# A new connection has this long to send its request before it can be made to give way.
_GRACE_S = 0.5
_ALWAYS_SERVED = (FLEET_ROUTES, "/healthz", "/readyz", "/metrics")

_log = logging.getLogger(__name__)


class HttpConnection(web.RequestHandler):
    __slots__ = ("ended", "opening")

    ended: Callable[[], None]
    opening: asyncio.Task[None]

    def connection_lost(self, exc: BaseException | None) -> None:
        super().connection_lost(exc)
        self.ended()

    def abort(self) -> None:
        if self.transport:
            self.transport.abort()
        else:
            self.opening.cancel()


class Connections:
    def __init__(self, limit: int) -> None:
        self._limit, self._most_busy = limit, int(_BUSY_SHARE * limit)
        self._idle_since: OrderedDict[HttpConnection, float] = OrderedDict()
        self._busy: set[HttpConnection] = set()
        self._dropped = 0
        self._warnings = RateLimit(1, window_s=WARN_EVERY_S)

    def __len__(self) -> int:
        return len(self._idle_since) + len(self._busy)

    def has_room(self) -> bool:
        if len(self) < self._limit:
            return True
        self._warn(f"the limit of {self._limit:,} connections is reached, so idle ones are closed")
        now = time.monotonic()
        return now - next(iter(self._idle_since.values()), now) > _GRACE_S

    def take(
        self, accepted: socket.socket, connection: HttpConnection, tls: ssl.SSLContext | None
    ) -> None:
        if len(self) >= self._limit:
            self._idle_since.popitem(last=False)[0].abort()
            self._dropped += 1
        self._idle_since[connection] = time.monotonic()
        connection.ended = partial(self._forget, connection)
        connection.opening = asyncio.create_task(self._open(accepted, connection, tls))

    async def stop_opening(self) -> None:
        """End those whose TLS handshake is not over, which aiohttp does not know of."""
        openings = [each.opening for each in self._idle_since if each.opening.cancel()]
        await asyncio.gather(*openings, return_exceptions=True)

    @web.middleware
    async def admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        connection, task = request.protocol, asyncio.current_task()
        if len(self._busy) >= self._most_busy and not request.path.startswith(_ALWAYS_SERVED):
            busy = f"this daemon is busy with {self._most_busy:,} requests"
            self._warn(f"{busy}, so it refuses others")
            raise TooMany(f"{busy}; try again soon")
        assert task
        assert isinstance(connection, HttpConnection)
        if self._idle_since.pop(connection, None) is not None:
            self._idle_since[connection] = time.monotonic()
        # Until its body has come, the daemon waits for the client, as for an idle one.
        request.content.on_eof(partial(self._work, connection, task))
        response = await handler(request)
        if len(self) > self._most_busy:
            response.force_close()  # else it might be closed just as its client uses it again
        return response

    def metrics(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("ncsd_http_connections", "Open connections.", len(self))
        yield GaugeMetricFamily("ncsd_http_connection_limit", "Most connections.", self._limit)
        yield CounterMetricFamily(
            "ncsd_http_connections_dropped", "Idle connections closed at the limit.", self._dropped
        )

    async def _open(
        self, accepted: socket.socket, connection: HttpConnection, tls: ssl.SSLContext | None
    ) -> None:
        loop = asyncio.get_running_loop()
        try:
            await loop.connect_accepted_socket(lambda: connection, accepted, ssl=tls)
        except OSError:
            self._forget(connection)

    def _work(self, connection: HttpConnection, task: asyncio.Task[object]) -> None:
        if self._idle_since.pop(connection, None) is not None:
            self._busy.add(connection)
            task.add_done_callback(partial(self._rest, connection))  # once the reply is written

    def _rest(self, connection: HttpConnection, _: object) -> None:
        if connection in self._busy:
            self._busy.remove(connection)
            self._idle_since[connection] = time.monotonic()

    def _forget(self, connection: HttpConnection) -> None:
        self._idle_since.pop(connection, None)
        self._busy.discard(connection)
        connection.ended = lambda: None  # a cycle would keep its buffers until a full collection

    def _warn(self, what: str) -> None:
        if self._warnings.allows(what):
            _log.warning("%s: raise the open-file limit (ulimit -n, LimitNOFILE)", what)
