"""Finding a directory's hosts as DNS needs them: in any letter case, and by address."""

import asyncio
import bisect
import time
from collections import Counter
from collections.abc import Iterator
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network

from ncsd.service.directory import Directory
from ncsd.service.dns.addresses import hosts_of
from ncsd.service.dns.names import Subject
from ncsd.wire.addresses import as_ip

# A larger directory is gone through a piece at a time, and for a bounded share of the time.
_SMALL = 2048
_TURN_S = 0.002
_REST_FACTOR = 20
_MOST_REST_S = 5.0

_Place = tuple[int, int, str]  # an IP version, an address as a number, and its host


class Catalogue:
    """It shows the directory as that was at the last ``update``."""

    def __init__(self, directory: Directory) -> None:
        self._directory = directory
        self._changes, self._rests_until = -1, 0.0
        self._updating = asyncio.Lock()
        self._addresses: dict[str, tuple[str, str | None]] = {}
        self._tags: set[str] = set()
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
        known = directory.records if subject.branch == "host" else directory.tags
        others = sorted(self._capitalized.get(subject.folded(), ()))
        return next((text for text in (subject.text, *others) if text in known), None)

    def is_parent(self, subject: Subject) -> bool:
        return subject.folded() in self._parents

    def closest(
        self, ip: IPv4Address | IPv6Address, within: IPv4Network | IPv6Network
    ) -> tuple[str, bool] | None:
        """The network's positioned host with the closest address, and whether it has that one."""
        number, records = int(ip), self._directory.records
        lowest, highest = int(within.network_address), int(within.broadcast_address)
        at, found = bisect.bisect_left(self._places, (ip.version, number, "")), []
        for side in range(at, len(self._places)), range(at - 1, -1, -1):
            for version, other, name in map(self._places.__getitem__, side):
                if version != ip.version or not lowest <= other <= highest:
                    break
                if name in records and records[name].position:
                    found.append((other ^ number, name))
                    break
        return (min(found)[1], min(found)[0] == 0) if found else None

    def _steps(self) -> Iterator[None]:
        records, tags = self._directory.records, self._directory.tags
        for name in list(self._addresses):
            now = records.get(name)
            if now is None or (now.address, now.other_address) != self._addresses[name]:
                for place in _places(name, *self._addresses.pop(name)):
                    del self._places[bisect.bisect_left(self._places, place)]
                self._forget(Subject("host", name))
            yield
        for name in list(records):
            if name not in self._addresses and (record := records.get(name)):
                self._addresses[name] = record.address, record.other_address
                for place in _places(name, record.address, record.other_address):
                    bisect.insort(self._places, place)
                self._note(Subject("host", name))
            yield
        for tag in [*self._tags, *tags]:
            if tag not in tags and tag in self._tags:
                self._tags.remove(tag)
                self._forget(Subject("nearest", tag))
            elif tag in tags and tag not in self._tags:
                self._tags.add(tag)
                self._note(Subject("nearest", tag))
            yield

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
