"""What a node knows of pairs without a server: its own, and those that it was asked about."""

import math
from collections.abc import Iterable, Sequence

from ncsd.node.fleet.known import KEPT_S
from ncsd.positioning.host import results
from ncsd.positioning.host.positioner import Positioner
from ncsd.service.memory import MAX_NOTED, Measurement, Memory, Result, places_of
from ncsd.service.records import Record
from ncsd.solvers.arrays import Bools, Floats
from ncsd.wire.answers import Distance, Reference
from ncsd.wire.fleet import NOWHERE, HostRecord

_CLOSE = 64


class NodeMemory(Memory):
    noted_for_s = KEPT_S

    def __init__(self, name: str, positioner: Positioner, widening: dict[str, float]) -> None:
        super().__init__()
        self.widening = widening
        self._name, self._positioner, self._sweep = name, positioner, positioner.sweep
        self._suspected_at: dict[tuple[str, str], float] = {}  # by a server, oldest first

    def keep(self, answers: Iterable[Distance]) -> None:
        """Note the measurements among a server's answers, and the pairs that it suspects."""
        for each in answers:
            self._suspected_at.pop(pair := _either_way(each.from_, each.to), None)
            if each.suspect:
                self._suspected_at[pair] = self.clock()
                if len(self._suspected_at) > MAX_NOTED:
                    del self._suspected_at[next(iter(self._suspected_at))]
            elif each.source != "predicted" and each.from_ != each.to:
                at = self.clock() - each.age_s
                rtt_ms, low_ms, high_ms = (
                    math.inf if ms is None else ms
                    for ms in (each.rtt_ms, each.low_ms, each.high_ms)
                )
                self.note(each.from_, each.to, Measurement(rtt_ms, low_ms, high_ms, -math.inf, at))

    def is_suspect(self, a: Record, b: Record) -> bool:
        if (at := self._suspected_at.get(_either_way(a.name, b.name))) is None:
            return False
        found = self.recall(a, b)
        answered = found and found.rtt_ms < math.inf and found.measured_at > at
        return self.clock() - at < KEPT_S and not answered

    def suspect_all(self, sources: Sequence[Record], targets: Sequence[Record]) -> Bools:
        found = super().suspect_all(sources, targets)
        for a, b in places_of(list(self._suspected_at), sources, targets):
            found[a, b] = self.is_suspect(sources[a], targets[b])
        return found

    def measures(self, name: str) -> bool:
        """Whether this node's own sweep has an RTT to the host."""
        pair = self._sweep.ledger.pairs.get(name)
        return bool(pair and results.rtt_of(pair.code) < math.inf)

    def references(self) -> list[Reference]:
        return references_of(self._positioner)

    def stand_in(self, name: str) -> Record | None:
        """A record with no position or tags, for a host whose RTT to this one is known."""
        if (pair := self._sweep.ledger.pairs.get(name)) and pair.code != results.PENDING:
            return Record(HostRecord(**dict(pair.assignment.contact)))
        return Record(HostRecord(name=name, address=NOWHERE)) if name in self._sweep.told else None

    def swept(self, a: Record, b: Record) -> Result | None:
        other = b if a.name == self._name else a
        pair = self._sweep.ledger.pairs.get(other.name)
        if pair and other.identity not in (0, pair.assignment.identity):
            return None  # it has moved, and what it told may be from the old place too
        if pair and a.name == self._name:
            rtt_ms, at = results.rtt_of(pair.code), pair.measured_at
            return None if math.isnan(rtt_ms) else Result(rtt_ms, at, at)
        if b.name == self._name and (told := self._sweep.told.get(a.name)) and told[1] > a.moved_at:
            return Result(told[0], told[1], told[1])
        return None

    def swept_all(self, sources: Sequence[Record], targets: Sequence[Record]) -> Floats:
        found = super().swept_all(sources, targets)
        own = {(self._name, other.name) for other in (*sources, *targets)}
        for a, b in places_of(own, sources, targets):
            if one := self.swept(sources[a], targets[b]):
                found[:, a, b] = one.rtt_ms, one.told_at
        return found

    def drift(self, record: Record) -> float:
        """Its own stands for every host's."""
        return self._positioner.drift

    def links_at(self, record: Record) -> float:
        own = record.name == self._name
        return self._positioner.links_at if own else super().links_at(record)

    def close_to(self, record: Record) -> Iterable[str]:
        return self._sweep.nearest(_CLOSE) if record.name == self._name else ()


def references_of(positioner: Positioner) -> list[Reference]:
    peers = ((link, positioner.reference(link.name)) for link in positioner.links())
    return [
        Reference(
            name=link.name,
            rtt_ms=link.rtt_ms,
            loss=link.loss,
            probes=peer.probes,
            jitter_ms=peer.jitter_ms,
        )
        for link, peer in peers
    ]


def _either_way(a: str, b: str) -> tuple[str, str]:
    return (a, b) if a < b else (b, a)
