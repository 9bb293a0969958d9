"""How often things happen: rate limits, jitter and back-off."""

import asyncio
import random
import time
from collections.abc import Callable, Hashable

Clock = Callable[[], float]


class RateLimit:
    """Allows each key so many events in a window. It remembers only the current window."""

    def __init__(self, limit: int, *, window_s: float = 1.0, clock: Clock = time.monotonic) -> None:
        self.limit = limit
        self._window_s, self._clock = window_s, clock
        self._ends_at = 0.0
        self._counts: dict[Hashable, int] = {}

    def has_room(self, key: Hashable) -> bool:
        if (now := self._clock()) >= self._ends_at:
            self._ends_at = now + self._window_s
            self._counts.clear()
        return self._counts.get(key, 0) < self.limit

    def allows(self, key: Hashable) -> bool:
        """Count one event, if there is room for it."""
        if room := self.has_room(key):
            self._counts[key] = self._counts.get(key, 0) + 1
        return room


class Backoff:
    """Pauses that double from ``first_s`` up to ``last_s``, until ``reset``."""

    def __init__(self, first_s: float, last_s: float) -> None:
        self._last_s = last_s
        self._first_s = self._next_s = first_s

    async def pause(self) -> None:
        await asyncio.sleep(jittered(self._next_s))
        self._next_s = min(2 * self._next_s, self._last_s)

    def reset(self) -> None:
        self._next_s = self._first_s


def jittered(seconds: float) -> float:
    """Within a quarter of that long, so that hosts which started together drift apart."""
    return seconds * random.uniform(0.75, 1.25)
