"""Finding a directory's hosts as DNS needs them: in any letter case, and by address."""

import asyncio
import bisect
import time
from collections import Counter
from collections.abc import Container, Iterator
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network

from ncsd.dns.addresses import hosts_of
from ncsd.dns.names import Subject
from ncsd.service.directory import Directory
from ncsd.wire.addresses import as_ip

# A larger directory is gone through a piece at a time, and for a bounded share of the time.
_SMALL = 2048
_TURN_S = 0.002
_REST_FACTOR = 20
_MOST_REST_S = 5.0

_Place = tuple[int, int, str]  # an IP version, an address as a number, and its host
_Entry = tuple[tuple[str, ...], str, str | None]  # a host's tags and its two addresses


class Catalogue:
    """It shows the directory as that was at the last ``update``."""

    def __init__(self, directory: Directory) -> None:
        self._directory = directory
        self._changes, self._rests_until = -1, 0.0
        self._updating = asyncio.Lock()
        self._entries: dict[str, _Entry] = {}
        self._tags: Counter[str] = Counter()
        self._places: list[_Place] = []
        self._capitalized: dict[Subject, set[str]] = {}
        self._parents: Counter[Subject] = Counter()

    async def update(self) -> None:
        directory = self._directory
        async with self._updating:
            started = turn = time.monotonic()
            resting = len(directory.records) > _SMALL and started < self._rests_until
            if resting or self._changes == directory.changes:
                return
            changes = directory.changes
            for _ in self._steps():
                if time.monotonic() - turn > _TURN_S:
                    await asyncio.sleep(0)
                    turn = time.monotonic()
            self._changes, now = changes, time.monotonic()
            self._rests_until = now + min(_REST_FACTOR * (now - started), _MOST_REST_S)

    def exact(self, subject: Subject) -> str | None:
        """The name or tag itself if there is one, else the first that differs only in case."""
        directory = self._directory
        # The directory's tags are never out of date, but are only those of positioned hosts.
        tags: list[Container[str]] = [directory.tags, self._tags]
        known = [directory.records] if subject.branch == "host" else tags
        texts = subject.text, *sorted(self._capitalized.get(subject.folded(), ()))
        return next((text for text in texts if any(text in each for each in known)), None)

    def is_parent(self, subject: Subject) -> bool:
        return subject.folded() in self._parents

    def closest(
        self, ip: IPv4Address | IPv6Address, within: IPv4Network | IPv6Network
    ) -> tuple[str, bool] | None:
        """The network's host with the closest address, and whether it has that very one.

        A host with no position counts only if none there has one. A target never does, as it may
        be silent or anycast while its neighbours are well.
        """
        number, records = int(ip), self._directory.records
        lowest, highest = int(within.network_address), int(within.broadcast_address)
        at, found = bisect.bisect_left(self._places, (ip.version, number, "")), []
        for side in range(at, len(self._places)), range(at - 1, -1, -1):
            for version, other, name in map(self._places.__getitem__, side):
                if version != ip.version or not lowest <= other <= highest:
                    break
                if (record := records.get(name)) and not record.target:
                    found.append((not record.position, other ^ number, name))
                    if record.position:
                        break
        if not found:
            return None
        _, apart, name = min(found)
        return name, not apart

    def _steps(self) -> Iterator[None]:
        records = self._directory.records
        for name in [*self._entries, *records]:
            old, record = self._entries.get(name), records.get(name)
            if old != (new := record and (record.tags, record.address, record.other_address)):
                if old:
                    self._remove(name)
                if new:
                    self._add(name, new)
            yield

    def _add(self, name: str, entry: _Entry) -> None:
        tags, *addresses = self._entries[name] = entry
        for place in _places(name, *addresses):
            bisect.insort(self._places, place)
        self._note(Subject("host", name))
        for tag in tags:
            if tag not in self._tags:
                self._note(Subject("nearest", tag))
            self._tags[tag] += 1

    def _remove(self, name: str) -> None:
        tags, *addresses = self._entries.pop(name)
        for place in _places(name, *addresses):
            del self._places[bisect.bisect_left(self._places, place)]
        self._forget(Subject("host", name))
        for tag in tags:
            self._tags[tag] -= 1
            if not self._tags[tag]:
                del self._tags[tag]
                self._forget(Subject("nearest", tag))

    def _note(self, subject: Subject) -> None:
        self._parents.update(subject.parents())
        if (folded := subject.folded()) != subject:
            self._capitalized.setdefault(folded, set()).add(subject.text)

    def _forget(self, subject: Subject) -> None:
        for parent in subject.parents():
            self._parents[parent] -= 1
            if not self._parents[parent]:
                del self._parents[parent]
        if (folded := subject.folded()) != subject:
            self._capitalized[folded].remove(subject.text)
            if not self._capitalized[folded]:
                del self._capitalized[folded]


def _places(name: str, *addresses: str | None) -> set[_Place]:
    return {(ip.version, int(ip), name) for host in hosts_of(*addresses) if (ip := as_ip(host))}
