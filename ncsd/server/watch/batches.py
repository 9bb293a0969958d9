"""Gathering the passages of one kind that come at about the same time, for one event."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from ncsd.server.registry import Registry
from ncsd.server.watch.journal import Journal
from ncsd.stored.server import Passage

# Hosts that come or go with gaps of under this share of a lease are one event, for at most so many
# leases. Those that die together are missed up to a heartbeat apart.
_GAP, _LONGEST = 1 / 3, 3
# Past so many events that wait to be told, hosts that flap make no more.
_MAX_WAITING = 6


@dataclass
class Batch:
    """``passages`` has each host's latest, and ``numbers`` the number that the store gave it."""

    kind: str
    first_at: float
    last_at: float
    passages: dict[str, Passage] = field(default_factory=dict)
    numbers: dict[str, int] = field(default_factory=dict)

    @property
    def time(self) -> float:
        return next(iter(self.passages.values())).time

    def drop_through(self, last: int) -> None:
        self.numbers = {name: number for name, number in self.numbers.items() if number > last}
        self.passages = {name: self.passages[name] for name in self.numbers}


class Batches:
    """Every server holds the passages that the journal has not told, so any may take the lead."""

    def __init__(self, registry: Registry, journal: Journal) -> None:
        self._registry, self._journal = registry, journal
        self._waiting: list[Batch] = []
        self._told: dict[str, int] = {}

    def waiting(self) -> list[Batch]:
        if self._told != self._journal.told:
            self._told = dict(self._journal.told)
            for batch in self._waiting:
                batch.drop_through(self._told.get(batch.kind, 0))
            self._waiting = [batch for batch in self._waiting if batch.passages]
        return self._waiting

    def note(self, number: int, passage: Passage) -> None:
        """A host's own events stay in their order, so that it never joins before it has left."""
        kind, name = passage.kind, passage.name
        if number <= self._journal.told.get(kind, 0):
            return
        now, waiting = self._registry.clock(), self.waiting()
        ordered = len(waiting) < _MAX_WAITING
        latest = (b for b in waiting[::-1] if b.kind == kind or (ordered and name in b.passages))
        batch = next(latest, None)
        if batch is None or batch.kind != kind or (ordered and self._is_long_after(passage, batch)):
            waiting.append(batch := Batch(kind, now, now))
        batch.passages[name], batch.numbers[name], batch.last_at = passage, number, now

    def take(self) -> Iterator[Batch]:
        """Oldest first, up to one that may still grow."""
        now, lease_s = self._registry.clock(), self._registry.lease_s
        while waiting := self.waiting():
            batch = waiting[0]
            if now - batch.last_at < _GAP * lease_s and now - batch.first_at < _LONGEST * lease_s:
                return
            yield waiting.pop(0)

    def _is_long_after(self, passage: Passage, batch: Batch) -> bool:
        """As when the batch is from before a restart."""
        return passage.time - batch.time > 2 * _LONGEST * self._registry.lease_s
