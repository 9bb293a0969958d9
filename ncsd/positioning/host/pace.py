"""Whether a host should probe faster than usual."""

# In turns to probe. A join takes about 500. However often a host is given cause to hurry, it
# spends at most half of its turns so.
LONGEST = 1500
# A host that has had nobody to probe for this many turns has no cause to hurry.
IDLE = 100


class Pace:
    """A host starts out hurried."""

    def __init__(self) -> None:
        self._left = LONGEST
        self._spent = self._idle = 0

    @property
    def hurried(self) -> bool:
        return self._left > 0 and self._idle < IDLE

    def hurry(self, turns: int = LONGEST) -> None:
        """For this many turns, or until ``rest``."""
        self._left = min(max(self._left, turns), LONGEST - self._spent)
        self._idle = 0

    def rest(self) -> None:
        self._left = 0

    def tick(self, *, idle: bool) -> None:
        self._idle = self._idle + 1 if idle else 0
        if not idle:
            self._spent = self._spent + 1 if self._left else max(0, self._spent - 1)
            self._left = max(0, self._left - 1)
