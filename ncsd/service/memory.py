"""The table of measurements as queries see it: by hosts' records, and with intervals."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np

from ncsd.agent.changes import LEAST_DRIFT
from ncsd.mesh.table import Columns, Table, rtts_of
from ncsd.pacing import Clock
from ncsd.positioning import Predictions
from ncsd.service.directory import Directory
from ncsd.service.records import Record
from ncsd.solvers.arrays import Bools
from ncsd.wire.answers import Reference

_CLOSE = 64


class Measurement(NamedTuple):
    """``rtt_ms`` is infinite if the pair is unreachable."""

    rtt_ms: float
    low_ms: float
    high_ms: float
    measured_at: float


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
    """The server and the node each add what they know of cuts.

    ``widening`` is, by model, the factor on the log width of predictions' intervals. ``asymmetry``
    is the log half-width to add for a measurement from the other end.
    """

    def __init__(self, table: Table, directory: Directory, clock: Clock) -> None:
        self.table, self.directory, self.clock = table, directory, clock
        self.widening: dict[str, float] = {}
        self.asymmetry = 0.0

    def take(self, source: Record, rows: Columns) -> None:
        """These are what the host now has."""
        self.table.update(source.identity, rows)

    def recall(self, a: Record, b: Record) -> Measurement | None:
        found = self.table.read(a.identity, b.identity, max(a.since, b.since))
        if found is None:
            return None
        rtt_ms, at, reverse = found
        factor = math.exp(math.hypot(self.drift(b), self.asymmetry) if reverse else self.drift(a))
        return Measurement(rtt_ms, rtt_ms / factor, rtt_ms * factor, at)

    def recall_all(self, sources: Sequence[Record], targets: Sequence[Record]) -> Predictions:
        """As [from, to], NaN where there is none. It only reads, so it may run on a thread."""
        ours = [record.identity for record in sources]
        theirs = ours if targets is sources else [record.identity for record in targets]
        since = np.maximum.outer(
            *([record.since for record in side] for side in (sources, targets))
        )
        rtt_ms, reverse = self.table.read_all(ours, theirs, since)
        own, other = (np.array([*map(self.drift, side)]) for side in (sources, targets))
        factor = np.where(reverse, np.exp(np.hypot(other, self.asymmetry)), np.exp(own)[:, None])
        return Predictions(rtt_ms, rtt_ms / factor, rtt_ms * factor)

    def measured_by(self, sources: Sequence[Record], targets: Sequence[Record]) -> Bools:
        """As [from, to], where the source has a measurement of its own. It only reads."""
        ours, theirs = ([record.identity for record in side] for side in (sources, targets))
        return ~np.isnan(self.table.own_all(ours, theirs))

    def steady(self, record: Record) -> dict[str, float | None]:
        """The RTT to each of a node's references, or None if that is unreachable."""
        found = self._named(self.table.columns(record.identity).steady())
        return {b.name: ms if ms < math.inf else None for b, ms in found if not b.target}

    def references(self, record: Record) -> list[Reference]:
        return [
            Reference(name=name, rtt_ms=rtt_ms, loss=float(rtt_ms is None))
            for name, rtt_ms in self.steady(record).items()
        ]

    def close_to(self, record: Record) -> Iterable[str]:
        """Hosts that were measured from it and may be near, which its position may not show."""
        rows = self.table.columns(record.identity)
        nearest = rows.where(rtts_of(rows.code).argsort()[:_CLOSE])
        return [other.name for other, _ in self._named(nearest)]

    def drift(self, record: Record) -> float:
        """The log half-width of the intervals around what this host has measured."""
        return LEAST_DRIFT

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

    def _named(self, rows: Columns) -> Iterator[tuple[Record, float]]:
        """The rows that have a result, and are to a host that is known."""
        for to, rtt_ms in zip(rows.to.tolist(), rtts_of(rows.code).tolist(), strict=True):
            if (other := self.directory.by_identity.get(to)) and not math.isnan(rtt_ms):
                yield other, rtt_ms
