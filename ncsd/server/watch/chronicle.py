"""Turning what a server sees into events, one for each cause. Only the leader writes them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain, starmap

from ncsd.planning.incidents import Incident, name_hosts
from ncsd.server.registry import Passage, Registry
from ncsd.server.watch.journal import Entry, Journal
from ncsd.service.records import Record
from ncsd.wire.status import MAX_SILENT, SilentHost

# Hosts that come or go with gaps of under this share of a lease are one event, for at most so many
# leases. Those that die together are missed up to a heartbeat apart.
_GAP, _LONGEST = 1 / 3, 3
SILENT_FOR_S = 3600.0
# A server that has not seen a fault of the journal's in this long of watching takes it for ended.
_UNSEEN_S = 180.0
_VERBS: dict[Passage, str] = {"joined": "joined", "left": "left", "silent": "went silent"}


@dataclass
class _Batch:
    first_at: float
    last_at: float
    hosts: dict[str, Sequence[str]] = field(default_factory=dict)


class Chronicle:
    def __init__(self, registry: Registry, journal: Journal) -> None:
        self._registry, self._journal = registry, journal
        self._batches: dict[Passage, _Batch] = {}
        self._seen: dict[int, Incident] = {}  # what this server has found of each unended entry
        self._told: set[Incident] = set()
        self._started_at = registry.clock()

    def note(self, passage: Passage, record: Record) -> None:
        now = self._registry.clock()
        batch = self._batches.setdefault(passage, _Batch(now, now))
        batch.hosts[record.name], batch.last_at = record.tags, now

    def tell_passages(self, *, leading: bool, at_once: bool = False) -> None:
        """In the order in which they began, so that a host never joins before it has left."""
        now, lease_s = self._registry.clock(), self._registry.lease_s
        for passage, batch in list(self._batches.items()):
            growing = now - batch.last_at < _GAP * lease_s
            if growing and now - batch.first_at < _LONGEST * lease_s and not at_once:
                return
            del self._batches[passage]
            if leading:
                records = list(self._registry.directory.records.values())
                tags = {record.name: record.tags for record in records} | batch.hosts
                who = name_hosts(batch.hosts, Counter(chain.from_iterable(tags.values())))
                self._journal.add(
                    f"host-{passage}", sorted(batch.hosts), f"{who} {_VERBS[passage]}"
                )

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
        registry, now = self._registry, self._journal.wall_clock()
        ages_s: dict[str, float | None] = {}
        if batch := self._batches.get("silent"):
            ages_s = dict.fromkeys(batch.hosts, registry.clock() - batch.first_at)
        unnamed, returned = 0, 0
        for event in self._journal.latest(SILENT_FOR_S):
            beyond = event.host_count - len(event.hosts)
            returned += beyond * (event.kind == "host-joined")
            if event.kind in ("host-silent", "host-left"):
                age_s = max(now - event.time, 0) if event.kind == "host-silent" else None
                ages_s = dict.fromkeys(event.hosts, age_s) | ages_s
                unnamed += beyond * (age_s is not None)
        named = sorted(
            (age_s, name)
            for name, age_s in ages_s.items()
            if age_s is not None and name not in registry.members
        )
        latest = [
            SilentHost(name=name, age_s=round(age_s, 3)) for age_s, name in named[:MAX_SILENT]
        ]
        return len(named) + max(unnamed - returned, 0), latest

    def _has_watched_since(self, entry: Entry) -> bool:
        watched_s = self._registry.clock() - self._started_at
        return min(watched_s, self._journal.wall_clock() - entry.event.time) > _UNSEEN_S

    def _end(self, entry: Entry, kind: str) -> None:
        event, members = entry.event, self._registry.members
        minutes = max(round((self._journal.wall_clock() - event.time) / 60), 1)
        remain = any(a in members and b in members for a, b in entry.pairs)
        how = "over" if remain else "its hosts have gone"
        message = f"{how} after about {minutes:,} min: {event.message}"
        self._journal.add(kind, event.hosts, message, ends=entry)
