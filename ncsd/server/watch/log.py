"""The outcomes of the fleet's probes of the last few minutes, as its hosts reported them."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ncsd.diagnosis.probes import Probes
from ncsd.limits import RECENT_S
from ncsd.mesh import sample
from ncsd.mesh.sample import Samples, Status
from ncsd.service.records import Record

# In a fleet that sends more in that time, they are kept for less of it.
MAX_PROBES = 1_000_000
# Reports are kept in batches of this long, or so many.
_BATCH_S, _BATCH_REPORTS = 2.0, 2000
# Its two ends stand as the hashes of their names, so that a host keeps its past when it moves.
_LAYOUT = np.dtype([*sample.KEPT.descr, ("source", "<u8")])


class Excuse(NamedTuple):
    """A host's losses are no news ``before`` one time, nor ``since`` another ``until`` a third."""

    before: float = -math.inf
    since: float = math.inf
    until: float = -math.inf


class RecentProbes(NamedTuple):
    """The log at one moment. Nothing changes it, so a thread may read it."""

    batches: Sequence[Samples]
    records: Sequence[Record]
    excused: Mapping[str, Excuse]
    now: float

    def sent_by(self, name: str) -> "RecentProbes":
        own = _number_of(name)
        return self._replace(batches=[batch[batch["source"] == own] for batch in self.batches])

    def thinned(self, most: int) -> "RecentProbes":
        """About so many at most. Whole pairs are left out, so that runs of losses stay whole."""
        step = max(math.ceil(sum(map(len, self.batches)) / most), 1)
        kept = [batch[(batch["source"] + batch["peer"]) % step == 0] for batch in self.batches]
        return self._replace(batches=kept)

    def probes(self) -> Probes:
        """Among the records' hosts. A loss counts only if its target is known to have been up."""
        log, records = np.concatenate([np.empty(0, _LAYOUT), *self.batches]), self.records
        log = log[log["at"] > self.now - RECENT_S] if records else log[:0]
        log = log[log["at"].argsort(kind="stable")]
        names = [record.name for record in records]
        numbers = np.array([*map(_number_of, names)], np.uint64)
        places = numbers.argsort()

        def place_of(column: str) -> np.typing.NDArray[np.intp]:
            at = places[numbers[places[:-1]].searchsorted(log[column])]
            return np.where(numbers[at] == log[column], at, -1)

        source, target = place_of("source"), place_of("peer")
        status, failures, effects = sample.states_of(log)
        up_until = np.array([record.confirmed_at for record in records])
        none = Excuse()
        before, since, until = np.reshape([self.excused.get(n, none) for n in names], (-1, 3)).T
        excused = log["at"] > up_until[target]
        for end in source, target:
            excused |= log["at"] <= np.where(since[end] <= log["at"], until[end], before[end])
        kept = (source >= 0) & (target >= 0) & (source != target) & (status != Status.SPOILT)
        kept &= np.where(failures, ~excused, log["rtt"] > 0)
        log = log[kept]
        return Probes(
            names,
            [record.tags for record in records],
            age_s=self.now - log["at"],
            source=source[kept],
            target=target[kept],
            failures=failures[kept].astype(np.uint16),
            rtt_ms=sample.short_rtts(log["rtt"]),
            known_ms=sample.short_rtts(log["known"]),
            shifted=effects[kept] == sample.SHIFTED,
            excused=excused[kept],
        )


def _number_of(name: str) -> int:
    """Of 64 bits, and salted in each process."""
    return hash(name) % 2**64


class ProbeLog:
    def __init__(self) -> None:
        self.excused: dict[str, Excuse] = {}
        self._batches: deque[tuple[float, Samples]] = deque()  # with when each was closed
        self._count = 0
        self._fresh: list[tuple[Samples, int]] = []
        self._closed_at = -math.inf

    def add(self, name: str, samples: Samples, known: Mapping[int, Record], now: float) -> None:
        """A sample of a host that has since moved or gone is left out."""
        if len(samples):
            others = map(known.get, samples["peer"].tolist())
            named = samples.copy()
            named["peer"] = [_number_of(other.name) if other else 0 for other in others]
            self._fresh.append((named, _number_of(name)))
        if len(self._fresh) >= _BATCH_REPORTS or now - self._closed_at >= _BATCH_S:
            self._close(now)

    def excuse(self, name: str, since: float, until: float) -> None:
        """The span takes in the host's last one, while that has probes in the log."""
        last = self.excused.get(name, Excuse())
        before = until if since == -math.inf else last.before
        since = min(since, last.since) if last.until > until - RECENT_S else since
        self.excused[name] = Excuse(before) if before == until else Excuse(before, since, until)

    def snapshot(self, records: Sequence[Record], now: float) -> RecentProbes:
        batches = [*(batch for _, batch in self._batches), self._batch()]
        return RecentProbes(batches, records, self.excused, now)

    def _batch(self) -> Samples:
        found = np.frombuffer(b"".join(each.tobytes() for each, _ in self._fresh), sample.KEPT)
        batch = np.empty(len(found), _LAYOUT)
        batch[list(sample.KEPT.names or ())] = found
        sources = np.array([source for _, source in self._fresh], np.uint64)
        batch["source"] = sources.repeat([len(each) for each, _ in self._fresh])
        return batch

    def _close(self, now: float) -> None:
        batches = self._batches
        batches.append((now, self._batch()))
        self._fresh, self._count, self._closed_at = [], self._count + len(batches[-1][1]), now
        while batches and (self._count > MAX_PROBES or batches[0][0] < now - RECENT_S):
            self._count -= len(batches.popleft()[1])
