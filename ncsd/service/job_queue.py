"""A short queue for costly work, so that it takes one thread and one job's memory at a time."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from ncsd.wire.problems import TooMany


class JobQueue:
    """``what`` names the work in the plural. ``most`` counts the job whose turn it is."""

    def __init__(self, what: str, most: int) -> None:
        self._what, self._most, self._waiting, self._lock = what, most, 0, asyncio.Lock()

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        if self._waiting >= self._most:
            raise TooMany(f"{self._most} {self._what} are being worked out; try again soon")
        self._waiting += 1
        try:
            async with self._lock:
                yield
        finally:
            self._waiting -= 1
