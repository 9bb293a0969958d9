"""The records that a node holds: its references', and those that it was asked about."""

import math
import time
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from typing import NamedTuple

from ncsd.client.transport import Call
from ncsd.errors import InputError
from ncsd.node.fleet.uplink import Uplink
from ncsd.service.directory import Directory
from ncsd.service.records import Record
from ncsd.wire.fleet import Records, RecordsRequest

MAX_ASKED_ABOUT = 1024
# A record answers queries for this long before the server is asked whether it still stands.
_FRESH_S = 1.0
KEPT_S = 900.0
# Reading more records than this would hold up the event loop.
_AT_ONCE = 100


class _Place(NamedTuple):
    """Where a record had its host. An identity or incarnation of 0 is not known."""

    address: str
    identity: int
    incarnation: int
    moved_at: float

    @classmethod
    def of(cls, record: Record) -> "_Place":
        return cls(record.address, record.identity, record.incarnation, record.moved_at)

    def is_left_by(self, record: Record) -> bool:
        marks = (self.identity, record.identity), (self.incarnation, record.incarnation)
        return self.address != record.address or any(a and b and a != b for a, b in marks)


class KnownHosts:
    """``moved`` is called with the name of each host that is seen to be somewhere else."""

    def __init__(self, own_name: str, uplink: Uplink, moved: Callable[[str], None]) -> None:
        self.directory = Directory()
        self._own_name = own_name
        self._uplink = uplink
        self._moved = moved
        self._references: Collection[str] = ()
        self._asked_at: dict[str, float] = {}  # oldest first
        self._dropped: dict[str, _Place] = {}  # oldest first

    async def look_up(self, names: Iterable[str], fresh_s: float = _FRESH_S) -> None:
        """Bring these up to date for a query. Raises Unavailable if the server cannot help."""
        now = time.monotonic()
        asked_at = {n: self._asked_at.get(n, -math.inf) for n in names}
        # A host that was absent may have just joined.
        stale = [
            n
            for n, at in asked_at.items()
            if now - at >= (_FRESH_S if self.is_absent(n) else fresh_s)
        ]
        for first in range(0, len(stale), _AT_ONCE):
            await self.refresh(some := stale[first : first + _AT_ONCE])
            for name in some:
                self._asked_at.pop(name, None)
                self._asked_at[name] = now
        while len(self._asked_at) > MAX_ASKED_ABOUT:
            del self._asked_at[oldest := next(iter(self._asked_at))]
            self._drop_if_idle(oldest)

    def put(self, record: Record) -> None:
        """Unless the host has moved, a record keeps what its source left out of the last one.

        The host itself gives no identity, and a server of release 0.1 no incarnation either.
        """
        old = self.directory.records.get(record.name)
        before = _Place.of(old) if old else self._dropped.pop(record.name, None)
        if before and before.is_left_by(record):
            record.moved_at = time.monotonic()
            self._moved(record.name)
        elif before:
            record.identity = record.identity or before.identity
            record.incarnation = record.incarnation or before.incarnation
            record.moved_at = before.moved_at
        self.directory.put(record)

    def is_absent(self, name: str) -> bool:
        """Whether a server has lately said that there is no such host."""
        return name in self._asked_at and name not in self.directory.records

    async def refresh(self, names: Iterable[str]) -> None:
        records = self.directory.records
        held = {name: records.get(name) for name in names if name != self._own_name}
        if not held:
            return
        revisions = {name: record.revision if record else None for name, record in held.items()}
        request = RecordsRequest.model_construct(held=revisions)
        call = Call("POST", "/v1/fleet/records", body=request)
        reply = await self._uplink.ask(call, Records)
        changed = {record.name: record for record in sound(reply)}
        for name, record in held.items():
            if name in changed:
                self.put(changed[name])
            elif name in reply.unchanged and record:
                if name not in records:  # it was let go while the server answered
                    self.put(record)
                records[name].confirmed_at = time.monotonic() - reply.unchanged[name]
            elif not reply.provisional:
                self.drop(name)

    def keep_only(self, references: Collection[str]) -> None:
        """Drop every record but the references', our own, and those asked about lately."""
        self._references = set(references)
        now = time.monotonic()
        self._asked_at = {name: at for name, at in self._asked_at.items() if now - at < KEPT_S}
        for name in list(self.directory.records):
            self._drop_if_idle(name)

    def _drop_if_idle(self, name: str) -> None:
        if not (name == self._own_name or name in self._references or name in self._asked_at):
            self.drop(name)

    def drop(self, name: str) -> None:
        """What the node measured of the host outlives the record, and is void if that moves."""
        if record := self.directory.records.get(name):
            self._dropped[name] = _Place.of(record)
            if len(self._dropped) > MAX_ASKED_ABOUT:
                del self._dropped[next(iter(self._dropped))]
            self.directory.remove(name)


def sound(reply: Records) -> list[Record]:
    """The records whose positions are within bounds; one bad host must not hide the rest."""
    records = []
    for message in reply.records:
        with suppress(InputError):
            records.append(Record(message, reply.targets.get(message.name)))
    return records
