"""A server's table of all that the fleet has measured, and what it infers of the other pairs."""

import math
import time
from array import array
from bisect import bisect
from collections import OrderedDict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from ncsd.agent.changes import LEAST_DRIFT
from ncsd.diagnosis.cuts import Cut
from ncsd.diagnosis.sides import OUTSIDE
from ncsd.limits import DEAD_AFTER, MAX_PAIRS, MAX_ROWS
from ncsd.mesh import sample
from ncsd.mesh.sample import Samples
from ncsd.mesh.table import DROPPED, LEVELS, UNREACHABLE, Columns, Table
from ncsd.pacing import Clock
from ncsd.service.directory import Directory
from ncsd.service.memory import Memory
from ncsd.service.records import Record
from ncsd.solvers.arrays import Bools, Ints
from ncsd.wire.fleet import Report

# Pairs that wait for one host's next heartbeat, because a user asked or the other end failed.
MAX_ASKED = 16
# How long a host that has gone is expected back, and how many such are listed.
AWAY_S = 60.0
_DEPARTED = 10_000
# So many of the hosts that measure one, and find it nearest, are listed with it. They are looked
# for among so many of each host's nearest.
_CLOSE, _NEAREST = 12, 96
# A pair across a cut that was answered this lately is open.
_JUST_NOW_S = 2.0


@dataclass(slots=True, eq=False)
class Reporter:
    """What a host's reports say beside its rows. ``claimed`` is its own checksum of those.

    ``close`` are the identities of the hosts that found it nearest, and ``_levels`` their RTTs.
    ``planned_for`` is the count of arrivals at which it was found to have all its pairs.
    """

    drift: float = LEAST_DRIFT
    claimed: int | None = None
    next_sample: int = 0
    planned_for: int | None = None
    close: "array[int]" = field(default_factory=lambda: array("Q"))
    _levels: "array[int]" = field(default_factory=lambda: array("I"))

    def note_close(self, identity: int, level: int) -> None:
        if identity in self.close:
            at = self.close.index(identity)
            del self.close[at], self._levels[at]
        if (at := bisect(self._levels, level)) < _CLOSE:
            self.close.insert(at, identity)
            self._levels.insert(at, level)
            del self.close[_CLOSE:], self._levels[_CLOSE:]


class FleetMemory(Memory):
    """``reporters`` and ``asked`` are by name. ``unsaved`` are the names whose rows have changed,
    and ``lacking`` those whose hosts have rows that are not here.

    ``arrivals`` counts the hosts that have come to be worth sweeping. Every pair of a ``silent``
    target is suspect, and ``probers_of`` gives the nodes that probe one.
    """

    def __init__(self, directory: Directory, max_pairs: int, clock: Clock) -> None:
        wall_s = time.time() - time.monotonic() if clock is time.monotonic else 1e9
        super().__init__(Table(wall_s), directory, clock)
        self.reporters: dict[str, Reporter] = {}
        self.asked: dict[str, dict[str, None]] = {}
        self.unsaved: OrderedDict[str, None] = OrderedDict()
        self.lacking: set[str] = set()
        self.arrivals = 0
        self.cuts: Sequence[Cut] = ()
        self.is_silent: Callable[[Record], bool] = lambda _: False
        self.probers_of: Callable[[Record], Iterable[str]] = lambda _: ()
        self._slotted: tuple[Sequence[Cut], list[Ints]] = (), []  # cuts, and their sides by slot
        self._max_pairs = max_pairs
        self._departed: OrderedDict[str, tuple[int, float]] = OrderedDict()

    @property
    def capacity(self) -> int:
        """How many swept pairs each host may hold."""
        return min(MAX_PAIRS, self._max_pairs // max(len(self.reporters), 1))

    def expected_back(self) -> list[int]:
        """The identities of the hosts that have only just gone."""
        since = self.clock() - AWAY_S
        return [identity for identity, at in self._departed.values() if at > since]

    def enrol(self, record: Record, old: Record | None) -> None:
        """A node's record is about to replace ``old``."""
        if old and old.identity != record.identity:
            self.dismiss(old)
        returned = self._departed.pop(record.name, None)
        self.arrivals += bool(record.position and (returned or not (old and old.position)))
        self.reporters.setdefault(record.name, Reporter())

    def dismiss(self, record: Record) -> None:
        self.reporters.pop(record.name, None)
        self.asked.pop(record.name, None)
        if record.identity in self.table.sources:
            self.table.drop(record.identity)
            self.unsaved[record.name] = None
        self._departed[record.name] = record.identity, self.clock()
        if len(self._departed) > _DEPARTED:
            self._departed.popitem(last=False)

    def absorb(self, record: Record, report: Report, made_at: float) -> Samples:
        """Take a host's report, which touches only its own rows. Gives the samples that are new."""
        reporter, rows = self.reporters[record.name], Columns.unpack(report.rows, made_at)
        if report.whole:
            self.replace(record, rows)
            self.unsaved[record.name] = None
        elif report.rows:
            self.take(record, rows)
        reporter.claimed, reporter.drift = report.checksum, max(report.drift, LEAST_DRIFT)
        if not self.agrees(record):
            self.lacking.add(record.name)
        samples = sample.read_report(report.samples, made_at)
        # A report whose reply was lost comes again, with more at its end, and may be overtaken.
        repeated = reporter.next_sample - report.first
        if not 0 < repeated <= sample.MAX_KEPT:
            reporter.next_sample, repeated = report.first, 0
        samples = samples[repeated:]
        reporter.next_sample += len(samples)
        _, failures, effects = sample.states_of(samples)
        for to, at in samples[(effects > sample.ODD) | (failures == DEAD_AFTER)][
            ["peer", "at"]
        ].tolist():
            self.table.touch(record.identity, to, at)
        return samples

    def agrees(self, record: Record) -> bool:
        """Whether its rows here are those that it last said it has."""
        return self.reporters[record.name].claimed == self.table.rows(record.identity).checksum

    def take(self, source: Record, rows: Columns) -> None:
        super().take(source, rows)
        self._keep_within_bounds(source)
        self.unsaved[source.name] = None
        self._index(source, rows)
        for cut in self.cuts:
            for other, rtt_ms in self._named(rows.where(rows.at > self.clock() - _JUST_NOW_S)):
                if rtt_ms < math.inf:
                    cut.let_through(source.name, other.name)

    def replace(self, source: Record, rows: Columns) -> None:
        self.table.replace(source.identity, rows)
        self._keep_within_bounds(source)
        self._index(source, rows)

    def steady(self, record: Record) -> dict[str, float | None]:
        """Of a target, the RTTs from its probers."""
        if not record.target:
            return super().steady(record)
        probers = filter(None, map(self.directory.records.get, sorted(self.probers_of(record))))
        found = {node.name: self.recall(node, record) for node in probers}
        return {n: m.rtt_ms if m.rtt_ms < math.inf else None for n, m in found.items() if m}

    def drift(self, record: Record) -> float:
        return reporter.drift if (reporter := self.reporters.get(record.name)) else LEAST_DRIFT

    def close_to(self, record: Record) -> Iterable[str]:
        if (reporter := self.reporters.get(record.name)) is None:
            return self.probers_of(record)
        others = map(self.directory.by_identity.get, reporter.close)
        return chain(super().close_to(record), (other.name for other in others if other))

    def is_suspect(self, a: Record, b: Record) -> bool:
        if (a.target and self.is_silent(a)) or (b.target and self.is_silent(b)):
            return a.name != b.name
        return bool(self.cuts) and any(cut.parts(a.name, b.name) for cut in self.cuts)

    def suspect_all(self, sources: Sequence[Record], targets: Sequence[Record]) -> Bools:
        rows, columns = ([record.name for record in side] for side in (sources, targets))
        ours, theirs = (
            [r.target and self.is_silent(r) for r in side] for side in (sources, targets)
        )
        found: Bools = np.logical_or.outer(ours, theirs).astype(bool)
        if found.any():
            found &= np.not_equal.outer(rows, columns)
        for cut in self.cuts:
            found |= cut.parts_all(rows, columns)
        return found

    def cut_from(self, record: Record) -> Bools | None:
        """Reading every name is slow, so it is done only once after each look."""
        if self._slotted[0] is not self.cuts:
            self._slotted = (
                self.cuts,
                [self.directory.by_slot(c.with_targets, OUTSIDE) for c in self.cuts],
            )
        beyond = [
            (sides != own) & (sides != OUTSIDE)
            for cut, sides in zip(*self._slotted, strict=True)
            if (own := cut.with_targets.get(record.name)) is not None
        ]
        return np.logical_or.reduce(beyond) if beyond else None

    def ask(self, a: Record, b: Record) -> None:
        self._ask(*((a, b) if a.sweeps else (b, a)))

    def _ask(self, a: Record, b: Record) -> None:
        """No pair of a target is ever swept."""
        if (
            a.sweeps
            and not b.target
            and len(waiting := self.asked.setdefault(a.name, {})) < MAX_ASKED
        ):
            waiting[b.name] = None

    def _keep_within_bounds(self, source: Record) -> None:
        most = MAX_ROWS - MAX_PAIRS + self.capacity
        if len(self.table.rows(source.identity)) > most:
            self.table.replace(
                source.identity, self.table.columns(source.identity).where(slice(most))
            )

    def _index(self, source: Record, rows: Columns) -> None:
        """Tell the other ends of a near host, one that cannot probe them, or one that stops."""
        known, levels = self.directory.by_identity, rows.code % LEVELS
        for other in filter(None, map(known.get, rows.to[levels == DROPPED].tolist())):
            for reporter in filter(None, map(self.reporters.get, (source.name, other.name))):
                reporter.planned_for = None
        for other in filter(None, map(known.get, rows.to[levels == UNREACHABLE].tolist())):
            if self.table.code(other.identity, source.identity) % LEVELS != UNREACHABLE:
                self._ask(other, source)
        near = np.flatnonzero(levels > UNREACHABLE)
        near = near[levels[near].argsort()[:_NEAREST]]
        for to, level in zip(rows.to[near].tolist(), levels[near].tolist(), strict=True):
            if to in known and (listing := self.reporters.get(known[to].name)):
                listing.note_close(source.identity, level)
