"""Finding the few hosts that could be nearest, among very many, in one pass over flat arrays."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from ncsd.positioning import ModelName, Position
from ncsd.service.records import Record
from ncsd.solvers.arrays import Bools, Ints
from ncsd.wire.addresses import IpVersion

_STRIDE = 16


class PositionIndex:
    """Each host has a slot: a column of its point, its height and its incoming vector."""

    def __init__(self) -> None:
        self._slots: dict[str, int] = {}
        self._names: list[str] = []
        self._free: list[int] = []
        self.tagged: defaultdict[str, set[int]] = defaultdict(set)
        self._columns = np.empty((0, 0), np.float32)
        self._epochs = np.empty(0, np.int64)  # zero in a free slot
        self._identities, self._sweeps = np.empty(0, np.uint64), np.empty(0, bool)
        self._targets = np.empty(0, bool)
        self._may_have: dict[IpVersion, Bools] = {4: np.empty(0, bool), 6: np.empty(0, bool)}

    def add(self, record: Record, position: Position) -> None:
        name = record.name
        column = np.concatenate([position.point_ms, [position.height_ms], position.incoming])
        if self._free:
            slot = self._free.pop()
            self._names[slot] = name
        else:
            slot = len(self._names)
            self._names.append(name)
        if slot == len(self._epochs):
            self._grow(len(column), max(64, 2 * slot))
        self._slots[name] = slot
        self._columns[:, slot] = column
        self._epochs[slot] = position.epoch
        self._identities[slot], self._sweeps[slot] = record.identity, record.sweeps
        self._targets[slot] = record.target
        for version, slots in self._may_have.items():
            slots[slot] = record.may_have(version)
        for tag in record.tags:
            self.tagged[tag].add(slot)

    def remove(self, name: str, tags: Sequence[str]) -> None:
        slot = self._slots.pop(name)
        self._free.append(slot)
        self._epochs[slot] = 0
        for tag in tags:
            self.tagged[tag].remove(slot)
            if not self.tagged[tag]:
                del self.tagged[tag]

    def shortlist(
        self,
        origin: Position,
        count: int,
        model: ModelName,
        tags: Collection[str] = (),
        without: Bools | None = None,
        targets: bool = False,
        ip_version: IpVersion | None = None,
    ) -> list[str]:
        """Up to ``count`` hosts of the origin's epoch, nearest first, before any correction.

        ``without`` is by slot.
        """
        used = len(self._names)
        eligible = self._epochs[:used] == origin.epoch
        if not targets:
            eligible &= ~self._targets[:used]
        if ip_version:
            eligible &= self._may_have[ip_version][:used]
        if without is not None:
            eligible[: len(without)] &= ~without
        for tag in tags:
            has_tag = np.zeros(used, bool)
            has_tag[np.fromiter(self.tagged.get(tag, ()), np.intp)] = True
            eligible &= has_tag
        if not (count := min(count, int(np.count_nonzero(eligible)))):
            return []
        dimensions = len(origin.point_ms)
        if model == "rnc":
            rough_ms = origin.outgoing.astype(np.float32) @ self._columns[dimensions + 1 :, :used]
        else:
            rough_ms, offset = np.zeros((2, used), np.float32)
            for axis, value in zip(self._columns, origin.point_ms.tolist(), strict=False):
                rough_ms += np.square(np.subtract(axis[:used], value, out=offset), out=offset)
            np.sqrt(rough_ms, out=rough_ms)
            rough_ms += self._columns[dimensions, :used]
        rough_ms[~eligible] = np.inf
        return [self._names[slot] for slot in _least(rough_ms, count).tolist()]

    def by_slot(self, values: Mapping[str, int], otherwise: int) -> Ints:
        return np.fromiter(map(values.get, self._names, repeat(otherwise)), np.intp)

    def holders(self, tag: str, ip_version: IpVersion | None) -> list[str]:
        slots = np.fromiter(self.tagged.get(tag, ()), np.intp)
        if ip_version:
            slots = slots[self._may_have[ip_version][slots]]
        return [self._names[slot] for slot in slots.tolist()]

    def identities(self, epoch: int) -> tuple[NDArray[np.uint64], Bools]:
        """Those of the nodes of an epoch, and which of them sweep."""
        wanted = (self._epochs == epoch) & ~self._targets
        return self._identities[wanted], self._sweeps[wanted]

    def _grow(self, rows: int, capacity: int) -> None:
        columns, epochs = np.zeros((rows, capacity), np.float32), np.zeros(capacity, np.int64)
        if used := len(self._epochs):
            columns[:, :used], epochs[:used] = self._columns, self._epochs
        self._columns, self._epochs = columns, epochs
        self._identities = np.resize(self._identities, capacity)
        self._sweeps = np.resize(self._sweeps, capacity)
        self._targets = np.resize(self._targets, capacity)
        self._may_have = {key: np.resize(old, capacity) for key, old in self._may_have.items()}


def _least(values: NDArray[np.float32], count: int) -> Ints:
    """The places of the least values, in order. A sample's least bound them, which is quicker."""
    places, sample = np.arange(len(values)), values[::_STRIDE]
    if len(sample) > 2 * count:
        places = np.flatnonzero(values <= np.partition(sample, count)[count])
    places = places[np.argpartition(values[places], count - 1)[:count]]
    return places[values[places].argsort()]
