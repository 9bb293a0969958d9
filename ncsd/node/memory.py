"""What a node knows of pairs without a server: its own, and those that it was asked about."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from ncsd.limits import DEAD_AFTER, LOSS_WINDOW
from ncsd.mesh.sample import Status, states_of
from ncsd.mesh.table import LEVELS, PENDING, code_of, rtt_of
from ncsd.node.core import Core
from ncsd.node.fleet.known import KEPT_S
from ncsd.pacing import Clock
from ncsd.service.directory import Directory
from ncsd.service.memory import Memory, places_of
from ncsd.service.records import Record
from ncsd.solvers.arrays import Bools
from ncsd.wire.addresses import Address
from ncsd.wire.answers import Distance, Reference
from ncsd.wire.fleet import Contact, HostRecord

_CLOSE = 64
_MAX_SUSPECTS = 4096
# What another host told is dropped at this age, by when it would have told again.
_TOLD_FOR_S = 4 * 3600.0
# Past so many rows, another host's are cut down to the hosts whose records are held.
_FOREIGN_ROWS = 128
_TIDY_S = 60.0
_NO_ADDRESS = "0.0.0.0:0"


class NodeMemory(Memory):
    def __init__(self, core: Core, directory: Directory, clock: Clock) -> None:
        super().__init__(core.agent.measurer.table, directory, clock)
        self.widening = core.widening
        self._agent, self._name = core.agent, core.record.name
        self._peers, self._told_by = core.agent.measurer.peers, core.agent.exchange.told_by
        self._suspected_at: dict[tuple[str, str], float] = {}  # by a server, oldest first
        self._tidy_at = clock() + _TIDY_S

    def keep(self, answers: Iterable[Distance]) -> None:
        """Take the measurements among a server's answers, and the pairs that it suspects."""
        records = self.directory.records
        for each in answers:
            self._suspected_at.pop(pair := _either_way(each.from_, each.to), None)
            if each.suspect:
                self._suspected_at[pair] = self.clock()
                if len(self._suspected_at) > _MAX_SUSPECTS:
                    del self._suspected_at[next(iter(self._suspected_at))]
            elif each.source != "predicted" and each.from_ != each.to and records.keys() >= {*pair}:
                a, b = records[each.from_], records[each.to]
                a, b = (b, a) if a.name == self._name else (a, b)  # its own rows are its own work
                code = (
                    code_of(each.rtt_ms or math.inf)
                    | self.table.code(a.identity, b.identity) & -LEVELS
                )
                self.table.put(a.identity, b.identity, code, self.clock() - each.age_s)

    def tidy(self) -> None:
        """Now and then, let go of the rows of other hosts that nothing can ask for any more."""
        if (now := self.clock()) < self._tidy_at:
            return
        table, own, self._tidy_at = self.table, self._agent.identity.value, now + _TIDY_S
        for name, identity in list(self._told_by.items()):
            if not table.read(identity, own, since=now - _TOLD_FOR_S):
                del self._told_by[name]
        held = self.directory.by_identity
        for source in table.sources.keys() - {own, *held, *self._told_by.values()}:
            table.drop(source)
        for source in [
            s for s, rows in table.sources.items() if len(rows) > _FOREIGN_ROWS and s != own
        ]:
            rows = table.columns(source)
            table.replace(source, rows.where(np.isin(rows.to, np.array([*held], np.uint64))))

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
        """Whether this node itself has a current result for the host."""
        peer = self._peers.get(name)
        return bool(
            peer and peer.order.role != "passing" and self._code_to(name) % LEVELS > PENDING
        )

    def references(self, record: Record) -> list[Reference]:
        if record.name != self._name:
            return super().references(record)
        samples, found = self._agent.measurer.log.recent(self.clock()), []
        statuses, failures, _ = states_of(samples)
        for name, rtt_ms in self._agent.references.measured().items():
            peer = self._peers[name]
            lost = failures[(samples["peer"] == peer.order.identity) & (statuses != Status.SPOILT)]
            if rtt_ms and len(cut := np.flatnonzero(lost == DEAD_AFTER)):
                lost = lost[cut[-1] + 1 :]  # that was a cut, and says nothing of loss now
            lost = lost[-LOSS_WINDOW:]
            loss = np.count_nonzero(lost) / max(len(lost), 1) if rtt_ms else 1.0
            jitter_ms = peer.row.jitter_ms if rtt_ms and peer.row.samples > 1 else None
            found.append(
                Reference(
                    name=name, rtt_ms=rtt_ms, loss=loss, probes=len(lost), jitter_ms=jitter_ms
                )
            )
        return found

    def stand_in(self, name: str) -> Record | None:
        """A record with no position or tags, for a host whose RTT to this one is known."""
        if self._code_to(name) % LEVELS > PENDING:
            order = self._peers[name].order
            if isinstance(order.contact, Contact):
                contact = order.contact.model_copy(update={"identity": order.identity})
                return Record(HostRecord(**dict(contact)), self.clock())
            address = str(Address(order.contact.ip, order.contact.port))
            target = HostRecord(name=name, address=address, identity=order.identity, target=True)
            return Record(target, self.clock())
        if (identity := self._told_by.get(name)) is None:
            return None
        return Record(HostRecord(name=name, address=_NO_ADDRESS, identity=identity), self.clock())

    def drift(self, record: Record) -> float:
        """Its own stands for every host's."""
        return self._agent.measurer.width

    def close_to(self, record: Record) -> Iterable[str]:
        if record.name != self._name:
            return super().close_to(record)
        own = self._agent.identity.value
        known = {name: rtt_of(self.table.code(each, own)) for name, each in self._told_by.items()}
        known |= {name: rtt_of(self._code_to(name)) for name in self._peers}
        found = sorted((rtt_ms, name) for name, rtt_ms in known.items() if not math.isnan(rtt_ms))
        return [name for _, name in found[:_CLOSE]]

    def _code_to(self, name: str) -> int:
        peer = self._peers.get(name)
        return self.table.code(self._agent.identity.value, peer.order.identity) if peer else 0


def _either_way(a: str, b: str) -> tuple[str, str]:
    return (a, b) if a < b else (b, a)
