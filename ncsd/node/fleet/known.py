"""The records that a node holds: its references', and those that it was asked about."""

import math
import time
from collections.abc import Collection, Iterable
from contextlib import suppress

from ncsd.client.transport import Call
from ncsd.errors import InputError
from ncsd.mesh.table import STEADY, Columns
from ncsd.node.core import Core
from ncsd.node.fleet.uplink import Uplink
from ncsd.service.directory import Directory
from ncsd.service.records import Record
from ncsd.wire.fleet import FLEET, HostRecord, Records, RecordsRequest

MAX_ASKED_ABOUT = 1024
# A record answers queries for this long before the server is asked whether it still stands.
_FRESH_S = 1.0
KEPT_S = 900.0
# Reading more records than this would hold up the event loop.
_AT_ONCE = 100


class KnownHosts:
    """With each record come its host's rows to its own references, which go into the table."""

    def __init__(self, core: Core, uplink: Uplink) -> None:
        self.directory = Directory()
        self._core, self._own_name, self._uplink = core, core.record.name, uplink
        self._checksums: dict[str, int] = {}  # of those rows
        self._references: Collection[str] = ()
        self._asked_at: dict[str, float] = {}  # oldest first
        core.on_record = self._put_own
        self._put_own(core.record)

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
        if (old := self.directory.records.get(record.name)) and old.identity != record.identity:
            self._checksums.pop(record.name, None)
        self.directory.put(record)
        if not record.target:
            self._core.meet(record.to_contact())

    def lacks_rows(self, name: str) -> bool:
        return name not in self._checksums

    def is_absent(self, name: str) -> bool:
        """Whether a server has lately said that there is no such host."""
        return name in self._asked_at and name not in self.directory.records

    async def refresh(self, names: Iterable[str]) -> None:
        records = self.directory.records
        held = {name: records.get(name) for name in names if name != self._own_name}
        if not held:
            return
        revisions = {
            name: record and (record.revision, self._checksums.get(name, 0))
            for name, record in held.items()
        }
        request = RecordsRequest.model_construct(held=revisions)
        call = Call("POST", f"{FLEET}/records", body=request)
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
            if name in records and name in reply.rows:
                self._take_rows(records[name], *reply.rows[name])
            elif name in records:
                self._checksums.setdefault(name, 0)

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
        self.directory.remove(name)
        self._checksums.pop(name, None)

    def _put_own(self, message: HostRecord) -> None:
        self.directory.put(Record(message, time.monotonic()))

    def _take_rows(self, record: Record, checksum: int, data: bytes) -> None:
        table, self._checksums[record.name] = self._core.agent.measurer.table, checksum
        held, new = table.columns(record.identity), Columns.unpack(data, time.monotonic())
        table.replace(record.identity, held.where(held.code < STEADY).merged(new))


def sound(reply: Records) -> list[Record]:
    """The records whose positions are within bounds; one bad host must not hide the rest."""
    records = []
    for message in reply.records:
        with suppress(InputError):
            records.append(Record(message, time.monotonic()))
    return records
