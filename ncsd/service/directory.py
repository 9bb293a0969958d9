"""The records that a daemon knows, by name, by tag and by place."""

import bisect
import heapq
from collections.abc import Collection, Iterator

import numpy as np

from ncsd.positioning import ModelName, Position
from ncsd.service.index import PositionIndex
from ncsd.service.records import Record
from ncsd.solvers.arrays import Bools
from ncsd.wire.addresses import IpVersion


class Directory:
    """``positioned`` is the sorted names of hosts with a position; ``changes`` counts edits.

    ``landmarks`` are the hosts whose own records say that they are.

    Targets are among the ``records``, but never in those three, in a sample or in ``identities``.
    """

    def __init__(self) -> None:
        self.records: dict[str, Record] = {}
        self.by_identity: dict[int, Record] = {}
        self.positioned: list[str] = []
        self.unpositioned: set[str] = set()
        self.landmarks: set[str] = set()
        self.targets: set[str] = set()
        self._positioned_targets: list[str] = []
        self.changes = 0
        self._index = PositionIndex()
        self.identities = self._index.identities
        self.by_slot = self._index.by_slot
        self.tags = self._index.tagged.keys()

    def put(self, record: Record) -> None:
        self.remove(record.name)
        self.changes += 1
        self.records[record.name] = self.by_identity[record.identity] = record
        if record.landmark:
            self.landmarks.add(record.name)
        if record.target:
            self.targets.add(record.name)
        if record.position is not None:
            bisect.insort(self._listed(record), record.name)
            self._index.add(record, record.position)
        elif not record.target:
            self.unpositioned.add(record.name)

    def remove(self, name: str) -> None:
        if (record := self.records.pop(name, None)) is None:
            return
        self.changes += 1
        self.by_identity.pop(record.identity, None)
        self.landmarks.discard(name)
        self.unpositioned.discard(name)
        self.targets.discard(name)
        if record.position is not None:
            del self._listed(record)[bisect.bisect_left(self._listed(record), name)]
            self._index.remove(name, record.tags)

    def near(
        self,
        origin: Position,
        count: int,
        model: ModelName,
        tags: Collection[str] = (),
        without: Bools | None = None,
        *,
        targets: bool = False,
        ip_version: IpVersion | None = None,
    ) -> list[Record]:
        """Roughly the nearest hosts, nearest first."""
        names = self._index.shortlist(origin, count, model, tags, without, targets, ip_version)
        return [self.records[name] for name in names]

    def tagged(self, tag: str, count: int, ip_version: IpVersion | None = None) -> list[str]:
        """The first so many names of the positioned hosts that have the tag."""
        return heapq.nsmallest(count, self._index.holders(tag, ip_version))

    def count_tagged(self, tag: str) -> int:
        """Of the positioned hosts."""
        return len(self._index.tagged.get(tag, ()))

    def sample(self, count: int, rng: np.random.Generator) -> list[Record]:
        """Up to so many of the positioned hosts, at random."""
        drawn = rng.choice(len(self.positioned), min(count, len(self.positioned)), replace=False)
        return [self.records[self.positioned[at]] for at in drawn.tolist()]

    def after(self, name: str) -> Iterator[Record]:
        """The positioned hosts and targets whose names come after this one."""
        later = (
            map(names.__getitem__, range(bisect.bisect_right(names, name), len(names)))
            for names in (self.positioned, self._positioned_targets)
        )
        return map(self.records.__getitem__, heapq.merge(*later))

    def _listed(self, record: Record) -> list[str]:
        return self._positioned_targets if record.target else self.positioned
