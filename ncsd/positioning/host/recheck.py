"""Measuring remembered pairs again in a hurry, after a sign that some have changed."""

from collections import deque
from collections.abc import Iterable

from ncsd.positioning.host.trust import are_alike

# A recheck ends after this many results that lack the suspected change, for each that had it.
PATIENCE = 10
MOST_PATIENCE = 128
# With this many that had it, a route has changed, and not one pair.
CONFIRMED = 3
# Verdicts are drawn from this many results. If so many of them found the change that was
# suspected, the other pairs are in doubt too; if nearly all changed one way, the host has moved.
EVIDENCE = 24
WIDESPREAD = 1 / 3
MOVED = 3 / 4


class Recheck:
    """The pairs that are ``waiting``. ``found`` counts those that changed by about ``shift_ms``."""

    def __init__(self, names: Iterable[str], shift_ms: float) -> None:
        self.waiting = deque(names)
        self.shift_ms = shift_ms
        self.found = 1
        self._left = PATIENCE
        self._shifts_ms: list[float] = []
        self._insisting = False

    def confirms(self, shift_ms: float) -> bool:
        """Take a result, and tell whether it is the change that was suspected."""
        self._shifts_ms.append(shift_ms)
        alike = bool(shift_ms) and are_alike(shift_ms, self.shift_ms)
        self.found += alike
        self._left = min(PATIENCE * self.found, MOST_PATIENCE) if alike else self._left - 1
        if not (self._left or self._insisting):
            self.waiting.clear()
        return alike

    def proves_widespread(self) -> bool:
        """True once, as the evidence comes in. It then goes through all that are waiting."""
        if proven := len(self._shifts_ms) == EVIDENCE and self.found > WIDESPREAD * EVIDENCE:
            self._insisting = True
        return proven

    @property
    def moved(self) -> bool:
        return sum(each * self.shift_ms > 0 for each in self._shifts_ms) >= MOVED * EVIDENCE
