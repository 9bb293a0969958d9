"""The order in which a host probes the pairs of its sweep."""

import math
from collections import OrderedDict, deque

from ncsd.positioning.host import results
from ncsd.positioning.host.pair import Pair

# A host asks for BATCH more pairs when fewer than HUNGRY are left to measure.
BATCH = 64
HUNGRY = 24
# All spans are in the sweep's own turns. A pair is not probed more often than a reference is.
LEAST_GAP = 32
# While there are new pairs, one turn in this many still goes to the oldest.
OLDEST_EVERY = 8
# At most one turn in this many retries an unreachable pair, each at a gap that grows by a quarter.
RETRY_EVERY = 4
# Each pair that answers again pays for one more hurried try of another, with up to so many saved.
SECOND_CHANCES = 12


class Rota:
    """The queues hold names, in the order of their rank. One that is no pair's is passed over."""

    def __init__(self, pairs: OrderedDict[str, Pair]) -> None:
        self.repeats: deque[str] = deque()
        self.hurried: deque[str] = deque()
        self.asked: deque[str] = deque(maxlen=BATCH)
        self.new: deque[str] = deque()
        self._pairs = pairs
        self._retries: dict[str, tuple[int, int]] = {}  # when it is due, and the last gap
        self._rushed: list[str] = []  # taken from ``hurried`` since the last usual turn
        self._turn = self._chances = 0
        self._may_retry = False

    @property
    def wanted(self) -> int:
        """How many more pairs it would take now."""
        return BATCH if len(self.new) < HUNGRY else 0

    @property
    def starved(self) -> bool:
        """Whether it has next to no new pair left."""
        return len(self.new) < HUNGRY // 4

    def keep_trying(self, name: str) -> None:
        """The pair is unreachable, unless a cut has just healed and its probe was merely lost."""
        if self._chances:
            self._chances -= 1
            self.hurried.append(name)
        else:
            self._retry_later(name)

    def revive(self) -> None:
        """A pair answers again, so a partition may have healed."""
        self.hurried.extend(filter(self._is_cut, self._retries))
        self._retries, self._chances = {}, min(self._chances + 1, SECOND_CHANCES)

    def end_checks(self) -> None:
        """Of the hurried pairs, only the unreachable ones stay so."""
        self.hurried = deque(filter(self._is_cut, self.hurried))

    def next_urgent(self, doubted: deque[str]) -> str | None:
        """Begin a turn. If this gives None, ``next_usual`` has the turn."""
        self._turn += 1
        self._may_retry |= self._turn % RETRY_EVERY == 1
        pair = self._first(self.repeats)
        if not pair and (pair := self._first(self.hurried)):
            self._rushed.append(pair.assignment.name)
        return self._take(pair or self._first(doubted))

    def next_usual(self) -> str | None:
        # A probe may have no outcome, as when the clock was stepped during it.
        while self._rushed:
            if self._is_cut(name := self._rushed.pop()):
                self._retry_later(name)
        # However much users ask, the new pairs keep a turn in four.
        pair = self._first(self.new) if self._turn % 4 == 2 else None
        if not pair and self._may_retry:
            pair, self._may_retry = self._retry() if self._retries else None, False
        if not pair and self._turn % OLDEST_EVERY == 0:
            pair = self._oldest()
        pair = pair or self._first(self.asked) or self._first(self.new)
        return self._take(pair or self._oldest())

    def _take(self, pair: Pair | None) -> str | None:
        if pair is None:
            return None
        pair.turn = self._turn
        self._pairs.move_to_end(pair.assignment.name)
        return pair.assignment.name

    def _first(self, queue: deque[str]) -> Pair | None:
        while queue:
            if pair := self._pairs.get(queue.popleft()):
                return pair
        return None

    def _oldest(self) -> Pair | None:
        pair = next(iter(self._pairs.values()), None)
        return pair if pair and (not pair.turn or pair.turn <= self._turn - LEAST_GAP) else None

    def _is_cut(self, name: str) -> bool:
        pair = self._pairs.get(name)
        return bool(pair and (pair.failures or pair.code == results.UNREACHABLE))

    def _retry_later(self, name: str) -> None:
        self._retries.setdefault(name, (self._turn + RETRY_EVERY, RETRY_EVERY))

    def _retry(self) -> Pair | None:
        name = min(self._retries, key=self._retries.__getitem__)
        due, gap = self._retries[name]
        if not self._is_cut(name):
            del self._retries[name]
        elif due <= self._turn:
            self._retries[name] = self._turn + gap, math.ceil(1.25 * gap)
            return self._pairs[name]
        return None
