"""The fleet's events: the last thousand, the same on every server, and kept in the store."""

import asyncio
import logging
import math
import time
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence

from ncsd.errors import InputError
from ncsd.store.base import Store
from ncsd.stored.server import FORMAT, Event, JournalEntry
from ncsd.wire import watch
from ncsd.wire.watch import MAX_EVENT_HOSTS, MAX_EVENTS, Events

_AT_ONCE = 50

_log = logging.getLogger(__name__)


class Journal:
    """``told`` has, for each kind, the number of the last passage that an event has told."""

    def __init__(self, wall_clock: Callable[[], float] = time.time) -> None:
        self.entries: list[JournalEntry] = []
        self.told: dict[str, int] = {}
        self.added = asyncio.Event()
        self.wall_clock = wall_clock
        self._unreadable: set[str] = set()

    def add(
        self,
        kind: str,
        hosts: Sequence[str],
        message: str,
        *,
        pairs: Sequence[tuple[str, str]] = (),
        ends: JournalEntry | None = None,
        tells: int = 0,
        noticed_at: float = math.inf,
    ) -> JournalEntry:
        """An event is dated no earlier than the one before it."""
        now, earliest = self.wall_clock(), self.entries[-1].event.time if self.entries else 0
        event = Event(
            time=round(min(max(noticed_at, earliest), now), 3),
            kind=kind,
            hosts=list(hosts[:MAX_EVENT_HOSTS]),
            host_count=ends.event.host_count if ends else len(hosts),
            message=message,
        )
        number = max(round(now * 1e6), self._last_id + 1)
        entry = JournalEntry(
            id=number, event=event, pairs=list(pairs), ends=ends.id if ends else None, tells=tells
        )
        self.entries = [*self.entries[1 - MAX_EVENTS :], entry]
        self._count_told(entry)
        self.added.set()
        routine = kind in ("host-joined", "host-left")
        _log.log(logging.DEBUG if routine else logging.INFO, "%s: %s", kind, message)
        return entry

    def page(self, cursor: str | None, last: int) -> Events:
        if cursor and not (cursor.isascii() and cursor.isdigit()):
            raise InputError("'cursor' must be the 'next' of an earlier answer")
        after = int(cursor or 0)
        first = bisect_right(self.entries, after, key=lambda entry: entry.id)
        events = [_shown(e.event) for e in self.entries[max(first, len(self.entries) - last) :]]
        return Events(events=events, next=str(max(after, self._last_id)))

    def unended(self, kind: str) -> list[JournalEntry]:
        ended = {entry.ends for entry in self.entries}
        return [e for e in self.entries if e.event.kind == kind and e.id not in ended]

    def latest(self, within_s: float) -> Iterator[Event]:
        """Newest first."""
        since = self.wall_clock() - within_s
        return (entry.event for entry in reversed(self.entries) if entry.event.time >= since)

    async def exchange(self, store: Store) -> None:
        """Take the entries that only the store has, and give it those that it lacks.

        Both go oldest first, or a cursor would pass those that come later.
        """
        stored = set(await store.blob_names("events")) - self._unreadable
        oldest = self.entries[0].id if len(self.entries) == MAX_EVENTS else 0
        held = {str(entry.id) for entry in self.entries}
        wanted = sorted((k for k in stored - held if k.isdecimal() and int(k) > oldest), key=int)
        for first in range(0, len(wanted), _AT_ONCE):
            self._take(await store.load_blobs("events", wanted[first : first + _AT_ONCE]))
        rows: dict[str, bytes | None] = {
            key: None for key in stored if key.isdecimal() and int(key) < oldest
        }
        unsaved = [entry for entry in self.entries if str(entry.id) not in stored]
        rows |= {str(entry.id): entry.to_msgpack() for entry in unsaved[:_AT_ONCE]}
        if rows:
            await store.save_blobs("events", rows)

    @property
    def _last_id(self) -> int:
        return self.entries[-1].id if self.entries else 0

    def _count_told(self, entry: JournalEntry) -> None:
        if entry.tells > self.told.get(entry.event.kind, 0):
            self.told[entry.event.kind] = entry.tells

    def _take(self, blobs: dict[str, bytes]) -> None:
        entries = {entry.id: entry for entry in self.entries}
        for key, blob in blobs.items():
            try:
                entry = JournalEntry.from_msgpack(blob)
                if entry.format > FORMAT or str(entry.id) != key:
                    raise InputError("a later release or another program wrote it")
                entries[entry.id] = entry
                self._count_told(entry)
            except InputError as error:
                self._unreadable.add(key)
                _log.warning("skipping the stored event %s: %s", key, error)
        self.entries = [entries[key] for key in sorted(entries)[-MAX_EVENTS:]]


def _shown(event: Event) -> watch.Event:
    return watch.Event(
        time=event.time,
        kind=event.kind,
        hosts=event.hosts,
        host_count=event.host_count,
        message=event.message,
    )
