"""The outcomes of the fleet's probes of the last few minutes, as its hosts reported them."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ncsd.limits import DEAD_AFTER, RECENT_S
from ncsd.planning.probes import Probes
from ncsd.positioning.host import logbook
from ncsd.service.records import Record

# In a fleet that sends more in that time, they are kept for less of it.
MAX_PROBES = 1_000_000
# Reports are kept in batches of this long, or so many.
_BATCH_S, _BATCH_REPORTS = 2.0, 2000
_LAYOUT = np.dtype([*logbook.LAYOUT.descr, ("source", "<u4"), ("at", "<f8")])

_Batch = np.typing.NDArray[np.void]


class RecentProbes(NamedTuple):
    """The log at one moment. Nothing changes it, so a thread may read it."""

    batches: Sequence[_Batch]
    records: Sequence[Record]
    excused_until: Mapping[str, float]
    now: float

    def sent_by(self, name: str) -> "RecentProbes":
        own = logbook.checksum_of(name)
        return self._replace(batches=[batch[batch["source"] == own] for batch in self.batches])

    def thinned(self, most: int) -> "RecentProbes":
        """About so many at most. Whole pairs are left out, so that runs of losses stay whole."""
        step = max(math.ceil(sum(map(len, self.batches)) / most), 1)
        kept = [batch[(batch["source"] + batch["peer"]) % step == 0] for batch in self.batches]
        return self._replace(batches=kept)

    def probes(self) -> Probes:
        """Among the records' hosts. A loss counts only if its target is known to have been up."""
        log, records = np.concatenate([np.empty(0, _LAYOUT), *self.batches]), self.records
        log = log[log["at"].searchsorted(self.now - RECENT_S) :] if records else log[:0]
        names = [record.name for record in records]
        sums = np.array([logbook.checksum_of(name) for name in names], np.uint32)
        known, places, counts = np.unique(sums, return_index=True, return_counts=True)
        places[counts > 1] = -1

        def place_of(column: str) -> np.typing.NDArray[np.intp]:
            at = known.searchsorted(log[column]).clip(max=len(known) - 1)
            return np.where(known[at] == log[column], places[at], -1)

        source, target, answered = place_of("source"), place_of("peer"), log["outcome"] > DEAD_AFTER
        up_until = np.array([record.confirmed_at for record in records])
        until = np.array([self.excused_until.get(name, -math.inf) for name in names])
        excused = log["at"] <= np.maximum(until[source], until[target])
        excused |= log["at"] > up_until[target]
        kept = (source >= 0) & (target >= 0) & (source != target) & (log["outcome"] > 0)
        kept &= log["outcome"] < logbook.SHIFTED
        log = log[kept := kept & (answered | ~excused)]
        return Probes(
            names,
            [record.tags for record in records],
            age_s=self.now - log["at"],
            source=source[kept],
            target=target[kept],
            failures=np.where(answered[kept], np.uint16(0), log["outcome"]),
            rtt_ms=logbook.rtts_of(log["outcome"]),
            known_ms=logbook.rtts_of(log["known"]),
            shifted=log["known"] >= logbook.SHIFTED,
            excused=excused[kept],
            reaches_all=lambda place: _reaches_all(records[place]),
        )


def _reaches_all(record: Record) -> bool:
    return bool(record.linked) and bool(record.link_columns()[0].min() >= 0)


class ProbeLog:
    """``excused_until`` has, by name, the time up to which that host's losses are no news."""

    def __init__(self) -> None:
        self.excused_until: dict[str, float] = {}
        self._batches: deque[_Batch] = deque()
        self._count = 0
        self._fresh: list[tuple[int, float, bytes]] = []

    def add(self, name: str, entries: bytes, now: float) -> None:
        if not entries:
            return
        self._fresh.append((logbook.checksum_of(name), now, entries))
        if len(self._fresh) >= _BATCH_REPORTS or now - self._fresh[0][1] >= _BATCH_S:
            self._close(now)

    def snapshot(self, records: Sequence[Record], now: float) -> RecentProbes:
        return RecentProbes([*self._batches, self._batch()], records, self.excused_until, now)

    def _batch(self) -> _Batch:
        sources, times, entries = zip(*self._fresh or [(0, 0.0, b"")], strict=True)
        found = np.frombuffer(b"".join(entries), logbook.LAYOUT)
        counts = [len(each) // logbook.ENTRY.size for each in entries]
        batch = np.empty(len(found), _LAYOUT)
        batch[list(logbook.LAYOUT.names or ())] = found
        batch["source"], batch["at"] = np.repeat(sources, counts), np.repeat(times, counts)
        return batch

    def _close(self, now: float) -> None:
        batches = self._batches
        batches.append(self._batch())
        self._fresh, self._count = [], self._count + len(batches[-1])
        while batches and (self._count > MAX_PROBES or batches[0]["at"][-1] < now - RECENT_S):
            self._count -= len(batches.popleft())
