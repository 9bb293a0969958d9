"""Turning what a server sees into events, one for each cause. Only the leader writes them."""

import heapq
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, islice, starmap

from ncsd.planning.incidents import Incident, name_hosts
from ncsd.server.registry import Passage, Registry
from ncsd.server.watch.batches import Batches
from ncsd.server.watch.journal import Journal
from ncsd.service.records import Record
from ncsd.stored.server import JournalEntry
from ncsd.wire.status import MAX_SILENT, SilentHost
from ncsd.wire.watch import MAX_EVENT_HOSTS

SILENT_FOR_S = 3600.0
# A server that has not seen a fault of the journal's in this long of watching takes it for ended.
_UNSEEN_S = 180.0
_VERBS = {"joined": "joined", "left": "left", "silent": "went silent"}


class Chronicle:
    def __init__(self, registry: Registry, journal: Journal) -> None:
        self._registry, self._journal = registry, journal
        self._batches = Batches(registry)
        self._seen: dict[int, Incident] = {}  # what this server has found of each unended entry
        self._told: set[Incident] = set()
        self._started_at = registry.clock()

    def note(self, passage: Passage, record: Record) -> None:
        self._batches.note(passage, record.name, record.tags)

    def tell_passages(self, *, leading: bool, at_once: bool = False) -> None:
        for batch in self._batches.take(at_once=at_once):
            if leading:
                message = f"{self._named(batch.hosts)} {_VERBS[batch.kind]}"
                self._journal.add(f"host-{batch.kind}", sorted(batch.hosts), message)

    def tell_faults(self, kinds: tuple[str, str], found: Sequence[Incident], leading: bool) -> None:
        """Bring the journal in line with what is found, whoever wrote it and in whichever run."""
        began, ended = kinds
        unmatched = list(found)
        for entry in self._journal.unended(began):
            seen = self._seen.pop(entry.id, None)
            same = [each for each in found if each is seen]
            same += [each for each in found if any(starmap(each.lies_between, entry.pairs))]
            if same:
                self._seen[entry.id] = next((each for each in same if each in unmatched), same[0])
                unmatched = [each for each in unmatched if each is not self._seen[entry.id]]
            elif leading and (seen or self._has_watched_since(entry)):
                self._end(entry, ended)
        for each in unmatched:
            if leading and each.settled:
                entry = self._journal.add(began, each.hosts, each.message, pairs=each.some_pairs())
                self._seen[entry.id] = each

    def tell_shifts(self, found: Sequence[Incident], leading: bool) -> None:
        settled = [each for each in found if each.settled]
        for each in settled:
            if leading and each not in self._told:
                self._journal.add("rtt-shifted", each.hosts, each.message)
        self._told = set(settled)

    def silent(self) -> tuple[int, list[SilentHost]]:
        """How many hosts went silent lately and are not back, and the latest of them."""
        ages_s: dict[str, float | None] = {}
        unnamed, returned = 0, 0
        for kind, hosts, count, ago_s in self._passages():
            beyond = count - len(hosts)
            if kind == "host-joined":
                returned += beyond
                continue
            for name in hosts:
                ages_s.setdefault(name, ago_s if kind == "host-silent" else None)
            if kind == "host-silent":
                back = min(beyond, returned)
                unnamed, returned = unnamed + beyond - back, returned - back
        members = self._registry.members
        named = [
            (age_s, n) for n, age_s in ages_s.items() if age_s is not None and n not in members
        ]
        latest = [
            SilentHost(name=name, age_s=round(age_s, 3))
            for age_s, name in heapq.nsmallest(MAX_SILENT, named)
        ]
        return len(named) + unnamed, latest

    def _passages(self) -> Iterator[tuple[str, Collection[str], int, float]]:
        """Told or not, newest first: each kind, some of its hosts, their number, and its age."""
        for batch in reversed(self._batches.waiting):
            age_s = self._registry.clock() - batch.first_at
            named = list(islice(batch.hosts, MAX_EVENT_HOSTS))
            yield f"host-{batch.kind}", named, len(batch.hosts), age_s
        now = self._journal.wall_clock()
        for event in self._journal.latest(SILENT_FOR_S):
            if event.kind.startswith("host-"):
                yield event.kind, event.hosts, event.host_count, max(now - event.time, 0)

    def _named(self, hosts: dict[str, Sequence[str]]) -> str:
        """Reads no more of a large fleet than it must, since it runs on the loop."""
        directory = self._registry.directory
        own = {tag for tags in hosts.values() for tag in tags}
        everywhere = Counter({tag: directory.count_tagged(tag) for tag in own})
        gone = (tags for name, tags in hosts.items() if name not in directory.records)
        waiting = (directory.records[name].tags for name in directory.unpositioned)
        everywhere.update(chain(*gone, *waiting))
        return name_hosts(hosts, everywhere)

    def _has_watched_since(self, entry: JournalEntry) -> bool:
        watched_s = self._registry.clock() - self._started_at
        return min(watched_s, self._journal.wall_clock() - entry.event.time) > _UNSEEN_S

    def _end(self, entry: JournalEntry, kind: str) -> None:
        event, known = entry.event, self._registry.directory.records
        minutes = max(round((self._journal.wall_clock() - event.time) / 60), 1)
        remain = any(a in known and b in known for a, b in entry.pairs)
        how = "over" if remain else "its hosts have gone"
        message = f"{how} after about {minutes:,} min: {event.message}"
        self._journal.add(kind, event.hosts, message, ends=entry)
