"""Looking host names up with the system's resolver, which may be very slow.

It waits 5 s for each silent name server, and cannot be interrupted. So each look-up has a thread of
its own, which holds up neither other work nor the process's exit, and runs to its end for whoever
asks next.
"""

import asyncio
import math
import socket
import threading
import time
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from aiohttp.abc import AbstractResolver, ResolveResult
from cachetools import LRUCache

from ncsd.wire.problems import Unavailable

MAX_AT_ONCE = 256
MAX_REMEMBERED = 8192
# How long a name's first look-up is waited for, which allows for two silent name servers.
FIRST_WAIT_S = 15.0
# How long a later one is waited for, before the last one's answer is used.
_WAIT_S = 0.25
# While look-ups fail, the last addresses stand for this long.
STANDS_S = 600.0


@dataclass(slots=True)
class _Name:
    """``ips`` is None until a look-up has ended. ``running`` gives no address if it fails."""

    ips: list[str] | None = None
    failing_since: float = math.inf
    running: Future[list[str]] | None = None
    started_at: float = 0.0


class _Names:
    def __init__(self) -> None:
        self.known: LRUCache[str, _Name] = LRUCache(MAX_REMEMBERED)
        self._room = threading.Semaphore(MAX_AT_ONCE)

    def start(self, host: str) -> tuple[_Name, Future[list[str]] | None]:
        """Start a look-up or join the one that runs. There is none if too many others do."""
        name = self.known.setdefault(host, _Name())
        running = name.running
        if running is None and self._room.acquire(blocking=False):
            running = name.running = Future()
            running.set_running_or_notify_cancel()  # so that one who gives up cannot cancel it
            name.started_at = time.monotonic()
            threading.Thread(target=self._run, args=(host, name, running), daemon=True).start()
        return name, running

    def _run(self, host: str, name: _Name, running: Future[list[str]]) -> None:
        ips = _ask_the_system(host)
        now = time.monotonic()
        name.failing_since = math.inf if ips else min(name.failing_since, now)
        if ips or name.ips is None or now - name.failing_since > STANDS_S:
            name.ips = ips
        name.running = None
        self._room.release()
        running.set_result(ips)


_OF_LOOP: WeakKeyDictionary[asyncio.AbstractEventLoop, _Names] = WeakKeyDictionary()


async def look_up(host: str, first_wait_s: float = FIRST_WAIT_S) -> list[str]:
    """Its IP addresses, for work that someone waits for. Raises Unavailable."""
    name, running = _names().start(host)
    wait_s = name.started_at + (first_wait_s if name.ips is None else _WAIT_S) - time.monotonic()
    if running and wait_s > 0:
        with suppress(TimeoutError):
            async with asyncio.timeout(wait_s):
                await asyncio.wrap_future(running)
    if name.ips is None:
        raise Unavailable(f"the name {host} is still being looked up")
    if not name.ips:
        raise Unavailable(f"the name {host} does not resolve")
    return name.ips


async def look_up_afresh(host: str) -> list[str]:
    """The resolver's own next answer, however long that takes. Raises Unavailable."""
    _, running = _names().start(host)
    if running is None:
        raise Unavailable(f"the name {host} must wait, as {MAX_AT_ONCE} are being looked up")
    if not (ips := await asyncio.wrap_future(running)):
        raise Unavailable(f"the name {host} does not resolve")
    return ips


def is_awaited(host: str) -> bool:
    """Whether its first look-up has begun and not ended."""
    return (name := _names().known.get(host)) is not None and name.ips is None


class HttpResolver(AbstractResolver):
    """``look_up`` for aiohttp. The request's own timeout limits the wait."""

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_UNSPEC
    ) -> list[ResolveResult]:
        try:
            ips = await look_up(host, math.inf)
        except Unavailable as error:
            raise socket.gaierror(socket.EAI_AGAIN, str(error)) from error
        return [
            ResolveResult(
                hostname=host,
                host=ip,
                port=port,
                family=socket.AF_INET6 if ":" in ip else socket.AF_INET,
                proto=0,
                flags=socket.AI_NUMERICHOST,
            )
            for ip in ips
        ]

    async def close(self) -> None:
        """It holds nothing."""


def _names() -> _Names:
    if (loop := asyncio.get_running_loop()) not in _OF_LOOP:
        _OF_LOOP[loop] = _Names()
    return _OF_LOOP[loop]


def _ask_the_system(host: str) -> list[str]:
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
        # In this form, a link-local address keeps its interface.
        numeric = socket.NI_NUMERICHOST | socket.NI_NUMERICSERV
        return [socket.getnameinfo(entry[4], numeric)[0] for entry in found]
    except (OSError, ValueError):
        return []
