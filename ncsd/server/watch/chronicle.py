"""Turning what a server sees into events, one for each cause. Only the leader writes them."""

import heapq
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import chain, islice, starmap

from ncsd.diagnosis.incidents import Incident, name_hosts
from ncsd.server.registry import Registry
from ncsd.server.watch.batches import Batch, Batches
from ncsd.server.watch.journal import Journal
from ncsd.stored.server import JournalEntry, Passage
from ncsd.wire.status import MAX_SILENT, SilentHost
from ncsd.wire.watch import MAX_EVENT_HOSTS

SILENT_FOR_S = 3600.0
# A server that has not seen a fault of the journal's in this long of watching takes it for ended.
_UNSEEN_S = 180.0
_NAMED_TARGETS = 3
# For one host, and for several.
_VERBS = {
    "host-joined": ("joined", "joined"),
    "host-left": ("left", "left"),
    "host-silent": ("went silent", "went silent"),
    "target-added": ("was added", "were added"),
    "target-removed": (
        "was removed, or its lifetime ended",
        "were removed, or their lifetimes ended",
    ),
    "target-silent": ("does not answer", "do not answer"),
    "target-answering": ("answers again", "answer again"),
}


class Chronicle:
    def __init__(self, registry: Registry, journal: Journal) -> None:
        self._registry, self._journal = registry, journal
        # Apart, so that hosts which keep joining hold up no event of a target's.
        self._hosts, self._targets = Batches(registry, journal), Batches(registry, journal)
        self._seen: dict[int, Incident] = {}  # what this server has found of each unended entry
        self._told: set[Incident] = set()
        self._started_at = registry.clock()
        registry.store.listeners.append(self._note)

    def told_through(self) -> int:
        """The number up to which every passage has been told."""
        waiting = *self._hosts.waiting(), *self._targets.waiting()
        untold = (min(batch.numbers.values()) - 1 for batch in waiting)
        return min(untold, default=max(self._journal.told.values(), default=0))

    def tell_passages(self, *, leading: bool) -> None:
        if not leading:
            return
        for batch in self._hosts.take():
            self._tell(batch, self._named({n: each.tags for n, each in batch.passages.items()}))
        for batch in self._targets.take():
            self._tell(batch, _named_targets(sorted(batch.passages)))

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

    def _note(self, number: int, passage: Passage) -> None:
        if passage.kind in _VERBS:
            batches = self._hosts if passage.kind.startswith("host-") else self._targets
            batches.note(number, passage)

    def _tell(self, batch: Batch, who: str) -> None:
        names, last = sorted(batch.passages), max(batch.numbers.values())
        message = f"{who} {_VERBS[batch.kind][len(names) > 1]}"
        self._journal.add(batch.kind, names, message, tells=last, noticed_at=batch.time)

    def _passages(self) -> Iterator[tuple[str, Collection[str], int, float]]:
        """Told or not, newest first: each kind, some of its hosts, their number, and its age."""
        now = self._journal.wall_clock()
        for batch in reversed(self._hosts.waiting()):
            named = list(islice(batch.passages, MAX_EVENT_HOSTS))
            yield batch.kind, named, len(batch.passages), max(now - batch.time, 0)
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


def _named_targets(names: list[str]) -> str:
    some = ", ".join(names[:_NAMED_TARGETS] + ["..."] * (len(names) > _NAMED_TARGETS))
    return f"{len(names):,} targets ({some})" if len(names) > 1 else f"target {some}"
