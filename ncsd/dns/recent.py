"""Sharing one slow look-up among all the queries that want it, and never waiting long for it."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Hashable
from dataclasses import dataclass
from typing import Generic, TypeVar

from cachetools import FIFOCache

from ncsd.errors import NcsdError
from ncsd.pacing import RateLimit
from ncsd.wire.problems import Unavailable

T = TypeVar("T")

MAX_KEPT = 16_384
MAX_LOOK_UPS_PER_SECOND = 200
_MAX_RUNNING = 256
# CoreDNS gives up on a server after 2 s.
_PATIENCE_S = 1.0
_RETRY_S = 1.0


@dataclass(slots=True)
class _Entry(Generic[T]):
    value: T | None = None
    found_at: float = -math.inf
    due_at: float = 0.0
    task: asyncio.Task[None] | None = None
    started_at: float = 0.0


class Recent(Generic[T]):
    """A value is used for ``fresh_s``, and for up to ``stale_s`` if no newer one comes in time."""

    def __init__(self, fresh_s: float, stale_s: float) -> None:
        self._fresh_s, self._stale_s = fresh_s, stale_s
        self._entries: FIFOCache[Hashable, _Entry[T]] = FIFOCache(MAX_KEPT)
        self._running: set[asyncio.Task[None]] = set()
        self._rate = RateLimit(MAX_LOOK_UPS_PER_SECOND)

    async def get(self, key: Hashable, find: Callable[[], Awaitable[T]]) -> T:
        """Raises Unavailable. A look-up that is too slow goes on, for the next query."""
        entry = self._started(key, find)
        if entry.task and (wait_s := entry.started_at + _PATIENCE_S - time.monotonic()) > 0:
            await asyncio.wait([entry.task], timeout=wait_s)
        if entry.value is None or time.monotonic() - entry.found_at > self._stale_s:
            raise Unavailable("the look-up failed, is slow, or is one too many")
        return entry.value

    def start(self, key: Hashable, find: Callable[[], Awaitable[T]]) -> None:
        """As ``get``, for a look-up that is wanted only for its effect."""
        self._started(key, find)

    async def aclose(self) -> None:
        for task in self._running:
            task.cancel()
        await asyncio.gather(*self._running, return_exceptions=True)

    def _started(self, key: Hashable, find: Callable[[], Awaitable[T]]) -> _Entry[T]:
        entry, now = self._entries.get(key) or _Entry(), time.monotonic()
        due = entry.task is None and now >= entry.due_at and len(self._running) < _MAX_RUNNING
        # New keys are counted apart, so that made-up names cannot crowd out those in use.
        if due and self._rate.allows(key in self._entries):
            entry.task, entry.started_at = asyncio.create_task(self._renew(entry, find)), now
            self._running.add(entry.task)
            entry.task.add_done_callback(self._running.discard)
            self._entries[key] = entry
        return entry

    async def _renew(self, entry: _Entry[T], find: Callable[[], Awaitable[T]]) -> None:
        wait_s = _RETRY_S
        try:
            entry.value = await find()
            entry.found_at, wait_s = time.monotonic(), self._fresh_s
        except NcsdError:
            pass
        finally:
            entry.task, entry.due_at = None, time.monotonic() + wait_s
