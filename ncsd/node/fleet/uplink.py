"""A node's line to its servers."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, nullcontext

from ncsd import __version__
from ncsd.client.transport import Call, Transport
from ncsd.node.fleet.whereabouts import NoAddress
from ncsd.service.process import share_of_files
from ncsd.wire.codec import M
from ncsd.wire.fleet import FLEET, PROTOCOL, Lease
from ncsd.wire.problems import (
    ApiError,
    Forbidden,
    NameTaken,
    NotFound,
    OtherProtocol,
    TooMany,
    Unauthorized,
    Unavailable,
)
from ncsd.wire.status import Finding, Health

MAX_QUERIES = 256
_TURN_WAIT_S = 2.0
# The node's own calls, which are few, and never wait for a query.
_OWN = (f"{FLEET}/draw", f"{FLEET}/check")

_log = logging.getLogger(__name__)


class Busy(TooMany):
    """The node has all the queries at its server that it may have."""


class Uplink:
    """``trouble`` is why the last heartbeat failed. While there is any, no query waits on it."""

    def __init__(self, transport: Transport) -> None:
        self.trouble: Finding | None = Finding.of("joining", "it has not reached a server yet")
        self.due = asyncio.Event()  # set to have the next heartbeat sent early
        self.fleet_size = 0
        self.metrics_by: str | None = None
        self._transport = transport
        self._most_queries = share_of_files(1 / 4, MAX_QUERIES)
        self._turns = asyncio.Semaphore(self._most_queries)

    async def renew(self, heartbeat: Call) -> Lease:
        """Ask, whatever the last heartbeat found. A server that is cut off is the last resort."""
        lease = await self._transport.ask(heartbeat, Lease)
        if lease.cut_off:
            return await self._transport.move(heartbeat, Lease, lambda it: not it.cut_off) or lease
        return lease

    async def part(self, leave: Call) -> None:
        """Even with no reply yet, since a first heartbeat may have been taken all the same."""
        if not self.trouble or self.trouble.code == "joining":
            await self._transport.ask(leave, Health)

    async def ask(self, call: Call, reply: type[M]) -> M:
        """Ask unless the servers are known to be down. Any fault of the line is Unavailable."""
        async with nullcontext() if self.trouble or call.path in _OWN else self._turn():
            if self.trouble:
                raise Unavailable(self.trouble.message)
            try:
                return await self._transport.ask(call, reply)
            except (Unavailable, Unauthorized, Forbidden) as error:
                self.due.set()
                raise Unavailable(explain(error).message) from error

    @asynccontextmanager
    async def _turn(self) -> AsyncIterator[None]:
        try:
            async with asyncio.timeout(_TURN_WAIT_S):
                await self._turns.acquire()
        except TimeoutError:
            raise Busy(
                f"this node is busy: {self._most_queries} queries are waiting for its server; "
                "try again soon, or ask the server"
            ) from None
        try:
            yield
        finally:
            self._turns.release()

    def note(self, failure: ApiError | None) -> None:
        """Record a heartbeat's outcome, and log it if it is news."""
        trouble = explain(failure) if failure else None
        if trouble and (not self.trouble or self.trouble.code != trouble.code):
            _log.warning("%s", trouble.message)
        elif self.trouble and not trouble:
            _log.info("registered with %s", self._transport.urls[0])
        self.trouble = trouble


def explain(error: ApiError) -> Finding:
    if isinstance(error, Unauthorized | Forbidden):
        return Finding.of(
            "wrong-token",
            "the server refuses this node's token: give the node the same --token-file as the "
            "server, not the read token",
        )
    if type(error) is NotFound or isinstance(error, OtherProtocol):
        return Finding.of(
            OtherProtocol.code,
            f"the server does not speak protocol {PROTOCOL} as this ncsd {__version__} does, so "
            "check --server, and run one release on every host",
        )
    if isinstance(error, NoAddress):
        return Finding.of("address-unreachable", str(error))
    if isinstance(error, Unavailable):
        return Finding.of("server-down", f"the information server is down: {error}")
    if isinstance(error, NameTaken):
        return Finding.of(error.code, f"this node is waiting for its name: {error}")
    return Finding.of(error.code, f"the server refuses this node: {error}")
