"""Following the stream of changes in Redis, and noticing when some are missing."""

import time
from collections.abc import AsyncIterator

from ncsd.store.base import in_turns
from ncsd.store.changes import Change, decode_change
from ncsd.store.redis_link import RedisLink
from ncsd.store.redis_scripts import CHANGES, ORDERED

_START = b"0-0"
_BATCH = 500
# Every server that works reads the stream several times in this long.
_READ_BY_ALL_S = 2.0


class ChangeStream:
    """It is ``broken`` once it lacks the last entry that was read, or the last that was written.

    That covers a stream that was trimmed or evicted, and a Redis that went back to older data
    through a restart or a failover.
    """

    def __init__(self, link: RedisLink, me: bytes) -> None:
        self.broken = True
        self.read_by_all = _START
        self._link, self._me = link, me
        self._cursor = self._expected = _START
        self._rejoining = False
        self._noted = _START, 0.0

    async def rejoin(self) -> None:
        """Go on with whatever is left of the entries that were missed, or at first from the end."""
        entries = await self._link.call("XREVRANGE", CHANGES, "+", "-", "COUNT", 1)
        newest = entries[0][0] if entries else _START
        self._cursor = newest if self._cursor == _START else min(self._cursor, newest, key=_order)
        self._expected, self._rejoining, self.broken = _START, True, False

    def expect(self, written: bytes) -> None:
        if _order(written) > max(_order(self._cursor), _order(self._expected)):
            self._expected = written

    async def read(self) -> AsyncIterator[tuple[Change, bool]]:
        """Each new change, and whether it is this server's. Its own renewals are left out."""
        expected, self._expected = self._expected, _START
        missing = {expected} if _order(expected) > _order(self._cursor) else set()
        while True:
            entries = await self._link.call("XRANGE", CHANGES, self._cursor, "+", "COUNT", _BATCH)
            joined = bool(entries) and entries[0][0] == self._cursor
            self.broken |= not (joined or self._rejoining)
            self._rejoining = False
            async for entry_id, fields in in_turns(entries[joined:]):
                (writer, entry), *_ = fields.items()
                self._cursor = entry_id
                missing.discard(entry_id)
                if writer != self._me and (change := decode_change(entry)):
                    yield change, writer == self._me + ORDERED
            if len(entries) < _BATCH:
                break
        self.broken |= bool(missing)
        if time.monotonic() - self._noted[1] > _READ_BY_ALL_S:
            self.read_by_all, self._noted = self._noted[0], (self._cursor, time.monotonic())


def _order(entry_id: bytes) -> tuple[int, ...]:
    return tuple(map(int, entry_id.split(b"-")))
