"""Counting events against a limit for each window of time."""

import time
from collections.abc import Hashable


class RateLimit:
    """Allows each key so many events in a window. It remembers only the current window."""

    def __init__(self, limit: int, *, window_s: float = 1.0) -> None:
        self.limit = limit
        self._window_s = window_s
        self._ends_at = 0.0
        self._counts: dict[Hashable, int] = {}

    def has_room(self, key: Hashable) -> bool:
        if (now := time.monotonic()) >= self._ends_at:
            self._ends_at = now + self._window_s
            self._counts.clear()
        return self._counts.get(key, 0) < self.limit

    def allows(self, key: Hashable) -> bool:
        """Count one event, if there is room for it."""
        if room := self.has_room(key):
            self._counts[key] = self._counts.get(key, 0) + 1
        return room
