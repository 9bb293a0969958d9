"""Every pair that the fleet has swept, by the identities of its hosts."""

import hashlib
import math
import time
from collections import OrderedDict
from collections.abc import Iterable, Sequence

import numpy as np

from ncsd.limits import MAX_PAIRS
from ncsd.pacing import Clock
from ncsd.planning.cuts import Cut
from ncsd.planning.sides import OUTSIDE
from ncsd.positioning.host import results
from ncsd.server.sweep.row import PairRow, Results
from ncsd.service.directory import Directory
from ncsd.service.memory import Measurement, Memory, Result
from ncsd.service.records import Record
from ncsd.solvers.arrays import Bools, Floats, Ints
from ncsd.wire.sweep import SweepReport

# Pairs that wait for one host's next heartbeat, because a user asked or the other end failed.
MAX_ASKED = 16
# How long a host that has gone is expected back, and how many such are listed.
AWAY_S = 60.0
_DEPARTED = 10_000
# A host may hold this many pairs more than it should, as when its fleet has just grown.
_SLACK = 128
_NEAREST_SWEPT = 24
_LOW_BITS = 1 << 32


def identity_of(record: Record, key_digest: bytes) -> int:
    """A hash, so that every server finds the same, and no host can take on another's."""
    parts = repr((record.name, record.address, record.incarnation)).encode()
    return int.from_bytes(hashlib.blake2b(parts + key_digest, digest_size=8).digest())


class FleetMemory(Memory):
    """``rows`` and ``asked`` are by name. ``unsaved`` are the names whose rows have changed, and
    ``lacking`` those whose hosts have results that are not here. ``wall_s`` added to the clock
    gives the time since 1970.

    ``arrivals`` counts the hosts that have come to be worth sweeping.
    """

    def __init__(self, directory: Directory, max_pairs: int, clock: Clock) -> None:
        super().__init__(clock)
        self.rows: dict[str, PairRow] = {}
        self.asked: dict[str, dict[str, None]] = {}
        self.unsaved: OrderedDict[str, None] = OrderedDict()
        self.lacking: set[str] = set()
        self.arrivals = 0
        self.cuts: Sequence[Cut] = ()
        self._slotted: tuple[Sequence[Cut], list[Ints]] = (), []  # cuts, and their sides by slot
        self._directory, self._max_pairs = directory, max_pairs
        self._records: dict[int, Record] = {}  # by identity
        self._by_low_bits: dict[int, str] = {}
        self._departed: OrderedDict[str, tuple[int, float, float]] = OrderedDict()
        self.wall_s = time.time() - time.monotonic() if clock is time.monotonic else 1e9

    @property
    def capacity(self) -> int:
        """How many pairs each host may hold."""
        return min(MAX_PAIRS, self._max_pairs // max(len(self._records), 1))

    def record_of(self, identity: int) -> Record | None:
        return self._records.get(identity)

    def expected_back(self) -> list[int]:
        """The identities of the hosts that have only just gone."""
        since = self.clock() - AWAY_S
        return [identity for identity, _, at in self._departed.values() if at > since]

    def enrol(self, record: Record, old: Record | None, key_digest: bytes) -> None:
        """Give a record its identity, before it replaces ``old``."""
        record.identity = identity_of(record, key_digest)
        if old and old.identity != record.identity:
            self.dismiss(old)
        elif old:
            record.moved_at = old.moved_at
        if before := self._departed.pop(record.name, None):
            record.moved_at = before[1] if before[0] == record.identity else self.clock()
        self.arrivals += bool(record.position and (before or not (old and old.position)))
        self._records[record.identity] = record
        for link in record.links():
            was = old and old.link_to(link.name)
            if link.rtt_ms is None and not (was and was.rtt_ms is None):
                self._ask_back(self._directory.records.get(link.name), record)
        self._by_low_bits[record.identity % _LOW_BITS] = record.name

    def dismiss(self, record: Record) -> None:
        self._records.pop(record.identity, None)  # a target was never enrolled
        self._by_low_bits.pop(record.identity % _LOW_BITS, None)
        self.asked.pop(record.name, None)
        if self.rows.pop(record.name, None):
            self._changed(record.name)
        self._departed[record.name] = record.identity, record.moved_at, self.clock()
        if len(self._departed) > _DEPARTED:
            self._departed.popitem(last=False)

    def absorb(self, record: Record, report: SweepReport) -> None:
        """Take a host's report, which touches nothing but that host's own results."""
        row, now = self.row_of(record.name), self.clock()
        if report.news or report.whole:
            news = np.frombuffer(report.news, results.LAYOUT).copy()
            news["seconds"] = np.maximum(now + self.wall_s - news["seconds"], 0)
            self.take(record, news, whole=report.whole)
            self._changed(record.name)
            for identity in news["identity"][news["code"] == results.UNREACHABLE].tolist():
                self._ask_back(self._records.get(identity), record)
        row.claimed, row.drift, row.links_at = (
            report.checksum,
            report.drift,
            now - report.links_age_s,
        )
        row.lasts_s = math.inf if report.lasts_s is None else report.lasts_s
        if row.checksum == report.checksum:
            row.confirmed_at = now - report.age_s
        else:
            self.lacking.add(record.name)

    def take(self, record: Record, news: Results, *, whole: bool) -> None:
        """Take results whose times are since 1970."""
        self.row_of(record.name).update(
            news, whole=whole, most=min(self.capacity + _SLACK, MAX_PAIRS)
        )
        self.changes += 1
        steps = news["code"] % results.AUDIT
        near = news[steps > results.UNREACHABLE]
        if len(near) > _NEAREST_SWEPT:
            near = near[(near["code"] % results.AUDIT).argsort()[: 4 * _NEAREST_SWEPT]]
        for identity, code, _ in near.tolist():
            if other := self._records.get(identity):
                self.row_of(other.name).note_close(record.identity, code)

    def row_of(self, name: str) -> PairRow:
        if (row := self.rows.get(name)) is None:
            row = self.rows[name] = PairRow()
        return row

    def swept(self, a: Record, b: Record) -> Result | None:
        if (row := self.rows.get(a.name)) is None or not (found := row.find(b.identity)):
            return None
        rtt_ms, told_at = results.rtt_of(found[0]), found[1] - self.wall_s
        if math.isnan(rtt_ms) or (rtt_ms < math.inf and self.clock() - told_at > row.lasts_s):
            return None
        return Result(rtt_ms, told_at, max(told_at, row.confirmed_at))

    def swept_all(self, sources: Sequence[Record], targets: Sequence[Record]) -> Floats:
        wanted = np.array([record.identity for record in targets], np.uint64)
        codes, seconds = np.full((2, len(sources), len(targets)), results.PENDING, np.uint32)
        held, lasts_s = np.zeros(codes.shape, bool), np.zeros((len(sources), 1))
        for place, record in enumerate(sources):
            # Another thread may empty the row at any time.
            if (row := self.rows.get(record.name)) and len((columns := row.columns())[0]):
                at = columns[0][:-1].searchsorted(wanted)
                held[place], lasts_s[place] = columns[0][at] == wanted, row.lasts_s
                codes[place], seconds[place] = columns[1][at], columns[2][at]
        found = super().swept_all(sources, targets)
        found[0][held], found[1][held] = results.rtts_of(codes[held]), seconds[held] - self.wall_s
        lasting = np.isfinite(found[0]) & (self.clock() - found[1] <= lasts_s)
        return np.where(lasting | np.isinf(found[0]), found, np.nan)

    def drift(self, record: Record) -> float:
        return 0.0 if (row := self.rows.get(record.name)) is None else row.drift

    def links_at(self, record: Record) -> float:
        row = self.rows.get(record.name)
        return super().links_at(record) if row is None or row.claimed is None else row.links_at

    def close_to(self, record: Record) -> Iterable[str]:
        if (row := self.rows.get(record.name)) is None:
            return ()
        identities, codes, _ = row.columns()
        nearest = identities[results.rtts_of(codes).argsort()[:_NEAREST_SWEPT]].tolist()
        low_bits = [*row.close(), *(identity % _LOW_BITS for identity in nearest)]
        return filter(None, map(self._by_low_bits.get, low_bits))

    def note(self, a: str, b: str, measurement: Measurement) -> None:
        super().note(a, b, measurement)
        for cut in self.cuts if measurement.rtt_ms < math.inf else ():
            cut.let_through(a, b)

    def is_suspect(self, a: Record, b: Record) -> bool:
        return bool(self.cuts) and any(cut.parts(a.name, b.name) for cut in self.cuts)

    def suspect_all(self, sources: Sequence[Record], targets: Sequence[Record]) -> Bools:
        found = super().suspect_all(sources, targets)
        for cut in self.cuts:
            found |= cut.parts_all([r.name for r in sources], [r.name for r in targets])
        return found

    def cut_from(self, record: Record) -> Bools | None:
        """Reading every name is slow, so it is done only once after each look."""
        if self._slotted[0] is not self.cuts:
            self._slotted = (
                self.cuts,
                [self._directory.by_slot(c.sides, OUTSIDE) for c in self.cuts],
            )
        beyond = [
            (sides != own) & (sides != OUTSIDE)
            for cut, sides in zip(*self._slotted, strict=True)
            if (own := cut.sides.get(record.name)) is not None
        ]
        return np.logical_or.reduce(beyond) if beyond else None

    def ask(self, a: Record, b: Record) -> None:
        self._ask(*((a, b) if a.sweeps else (b, a)))

    def _ask(self, a: Record, b: Record) -> None:
        if a.sweeps and len(waiting := self.asked.setdefault(a.name, {})) < MAX_ASKED:
            waiting[b.name] = None

    def _ask_back(self, other: Record | None, record: Record) -> None:
        """A host cannot probe another, which may yet be able to probe it."""
        if other and not ((found := self.swept(other, record)) and found.rtt_ms == math.inf):
            self._ask(other, record)

    def _changed(self, name: str) -> None:
        self.unsaved[name] = None
        self.changes += 1
