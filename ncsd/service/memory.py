"""What a daemon knows of pairs by measurement, and which measurement of a pair it believes.

In order: one that was noted, if it is the newest; the first host's link; what it has swept; then
the same from the other end. ``recall`` and ``recall_all`` give the same answers, for one pair and
for many.
"""

import math
import time
from collections import OrderedDict
from collections.abc import Iterable, Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ncsd.pacing import Clock
from ncsd.positioning import Predictions
from ncsd.positioning.host.peer import Link
from ncsd.service.records import Record
from ncsd.solvers.arrays import Bools, Floats

MAX_NOTED = 4096
# A host that does not say how old its links are probes each about this often.
USUAL_LINK_AGE_S = 60.0


class Measurement(NamedTuple):
    """``rtt_ms`` is infinite if the pair is unreachable.

    It was measured no earlier than ``measured_at``, and its hosts stood by it at ``vouched_at``.
    """

    rtt_ms: float
    low_ms: float
    high_ms: float
    measured_at: float
    vouched_at: float

    @classmethod
    def around(cls, rtt_ms: float, width: float, at: float) -> "Measurement":
        factor = math.exp(width)
        return cls(rtt_ms, rtt_ms / factor, rtt_ms * factor, at, at)


class Result(NamedTuple):
    """One end's result for a pair: when it was told, and when at the earliest it was confirmed."""

    rtt_ms: float
    told_at: float
    confirmed_at: float


def places_of(
    pairs: Iterable[tuple[str, str]], sources: Sequence[Record], targets: Sequence[Record]
) -> Iterator[tuple[int, int]]:
    """Where these pairs of names stand, either way round, in a table of [from, to]."""
    rows, columns = ({r.name: at for at, r in enumerate(side)} for side in (sources, targets))
    for pair in pairs:
        for a, b in permutations(pair):
            if a in rows and b in columns:
                yield rows[a], columns[b]


class Memory:
    """Knows links, and what was ``note``d. The server and the node each add what they hold of the
    sweep.

    ``widening`` is, by model, the factor on the log width of predictions' intervals. ``asymmetry``
    is the log half-width to add for a measurement from the other end, and ``two_way`` is whether
    one that was swept from there is better than a prediction.
    """

    noted_for_s = 120.0

    def __init__(self, clock: Clock = time.monotonic) -> None:
        self.clock = clock
        self.widening: dict[str, float] = {}
        self.asymmetry, self.two_way = 0.0, True
        self.changes = 0
        self._noted: OrderedDict[tuple[str, str], Measurement] = OrderedDict()

    def note(self, a: str, b: str, measurement: Measurement) -> None:
        self._noted.pop((b, a), None)
        self._noted[a, b] = measurement
        self._noted.move_to_end((a, b))
        if len(self._noted) > MAX_NOTED:
            self._noted.popitem(last=False)

    def recall(self, a: Record, b: Record) -> Measurement | None:
        found, noted = self._published(a, b), self._noted
        if noted and (other := noted.get((a.name, b.name)) or noted.get((b.name, a.name))):
            since = max(a.moved_at, b.moved_at, self.clock() - self.noted_for_s)
            if other.vouched_at > since and not (found and found.measured_at >= other.measured_at):
                return other
        return found

    def recall_all(self, sources: Sequence[Record], targets: Sequence[Record]) -> Predictions:
        """As [from, to], NaN where there is none. It only reads, so it may run on a thread."""
        linked, (swept_ms, told_at) = forward = self._own_all(sources, targets)
        back, (back_ms, back_at) = (
            part.swapaxes(1, 2)
            for part in (forward if targets is sources else self._own_all(targets, sources))
        )
        own = np.isfinite(swept_ms)
        stands = np.isinf(swept_ms) & ~(told_at < back_at)
        other_ms = np.where(self.two_way | np.isinf(swept_ms), back_ms, np.nan)
        found = np.where(np.isnan(back[0]), np.where(stands, np.inf, other_ms), back)
        found = np.where(np.isnan(linked[0]), np.where(own, swept_ms, found), linked)
        own |= ~np.isnan(linked[0])
        ours, theirs = (np.array([*map(self.drift, side)]) for side in (sources, targets))
        factor = np.where(own, np.exp(ours)[:, None], np.exp(np.hypot(theirs, self.asymmetry)))
        np.minimum(found[1], found[0] / factor, out=found[1])
        np.maximum(found[2], found[0] * factor, out=found[2])
        for a, b in places_of(list(self._noted), sources, targets):
            if one := self.recall(sources[a], targets[b]):
                found[:, a, b] = one[:3]
        return Predictions(*found)

    def measured_by(self, sources: Sequence[Record], targets: Sequence[Record]) -> Bools:
        """As [from, to], where the source has a measurement of its own. It only reads."""
        linked, swept = self._own_all(sources, targets)
        own: Bools = ~(np.isnan(linked[0]) & np.isnan(swept[0]))
        since = self.clock() - self.noted_for_s
        noted = {pair for pair, each in list(self._noted.items()) if each.vouched_at > since}
        for a, b in places_of(noted, sources, targets):
            own[a, b] |= (sources[a].name, targets[b].name) in noted
        return own

    def linked_all(self, sources: Sequence[Record], targets: Sequence[Record]) -> Floats:
        """Each source's own links as [RTT or low or high, from, to]."""
        columns = {record.name: column for column, record in enumerate(targets)}
        linked = np.full((3, len(sources), len(targets) + 1), np.nan)  # with a column for others
        for row, record in enumerate(sources):
            linked[:, row, [columns.get(n, -1) for n in record.linked]] = record.link_columns()
        linked = linked[..., :-1]
        linked[:, linked[0] < 0] = np.inf
        links_at = np.array([self.links_at(record) for record in sources])
        linked[:, links_at[:, None] < [record.moved_at for record in targets]] = np.nan
        return linked

    def swept(self, a: Record, b: Record) -> Result | None:
        """What the first host's sweep found, if that is still to be used."""
        return None

    def swept_all(self, sources: Sequence[Record], targets: Sequence[Record]) -> Floats:
        """``swept`` as [RTT or when it was told, from, to]. NaN where there is none."""
        return np.full((2, len(sources), len(targets)), np.nan)

    def drift(self, record: Record) -> float:
        """The log half-width of the intervals around what this host has measured."""
        return 0.0

    def links_at(self, record: Record) -> float:
        """When at the earliest its links were last confirmed."""
        return record.confirmed_at - USUAL_LINK_AGE_S

    def close_to(self, record: Record) -> Iterable[str]:
        """Hosts that were swept and found near it, which its position may not show."""
        return ()

    def is_suspect(self, a: Record, b: Record) -> bool:
        """Whether the pair is inferred to be cut, and has not been answered since that began."""
        return False

    def suspect_all(self, sources: Sequence[Record], targets: Sequence[Record]) -> Bools:
        """``is_suspect`` as [from, to]."""
        return np.zeros((len(sources), len(targets)), bool)

    def cut_from(self, record: Record) -> Bools | None:
        """About which hosts are suspect for this one, by their slots in the directory."""
        return None

    def ask(self, a: Record, b: Record) -> None:
        """A user wants this pair, and it has no measurement."""

    def _own_all(self, ours: Sequence[Record], theirs: Sequence[Record]) -> tuple[Floats, Floats]:
        return self.linked_all(ours, theirs), self.swept_all(ours, theirs)

    def _published(self, a: Record, b: Record) -> Measurement | None:
        if (link := a.link_to(b.name)) and self.links_at(a) >= b.moved_at:
            return self._linked(link, a, b, self.drift(a))
        own = self.swept(a, b)
        if own and own.rtt_ms < math.inf:
            return Measurement.around(own.rtt_ms, self.drift(a), own.confirmed_at)
        if (link := b.link_to(a.name)) and self.links_at(b) >= a.moved_at:
            return self._linked(link, b, a, math.hypot(self.drift(b), self.asymmetry))
        other = self.swept(b, a) if self.two_way or own else None
        if own and not (other and other.told_at > own.told_at):
            return Measurement.around(math.inf, 0.0, own.confirmed_at)
        if other:
            width = math.hypot(self.drift(b), self.asymmetry)
            return Measurement.around(other.rtt_ms, width, other.confirmed_at)
        return None

    def _linked(self, link: Link, at: Record, to: Record, width: float) -> Measurement:
        measured_at = self.links_at(at)
        times = measured_at, max(measured_at, min(at.confirmed_at, to.confirmed_at))
        if (rtt_ms := link.rtt_ms) is None:
            return Measurement(math.inf, math.inf, math.inf, *times)
        factor = math.exp(width)
        low_ms, high_ms = min(link.low_ms, rtt_ms / factor), max(link.high_ms, rtt_ms * factor)
        return Measurement(rtt_ms, low_ms, high_ms, *times)
