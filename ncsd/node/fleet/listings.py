"""The hosts that a server listed for questions that name none, to answer those again."""

import time
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from ncsd.node.fleet.known import KEPT_S
from ncsd.node.fleet.uplink import Uplink
from ncsd.service.directory import Directory
from ncsd.service.distances import position_of
from ncsd.wire.answers import HostPage, HostsQuery, NearestQuery

MAX_LISTINGS = 64
_EVERYONE = "everyone"


class _Listing(NamedTuple):
    names: Sequence[str]
    at: float
    k: int = 0
    next: str | None = None


class Listings:
    """One holds for as long as the directory has the records of all its hosts."""

    def __init__(self, directory: Directory, uplink: Uplink) -> None:
        self._records, self._uplink = directory.records, uplink
        self._noted: dict[Hashable, _Listing] = {}

    def note_nearest(self, query: NearestQuery, names: Sequence[str]) -> None:
        if not ((before := self._held(_key(query))) and before.k > query.k):
            self._note(_key(query), _Listing(names, time.monotonic(), query.k))

    def note_page(self, query: HostsQuery, page: HostPage) -> None:
        narrowed = query.cursor or query.tag or query.search or page.next
        names = [host.name for host in page.hosts]
        self._note(
            query if narrowed else _EVERYONE, _Listing(names, time.monotonic(), next=page.next)
        )

    def has_everyone(self) -> bool:
        """In a small fleet, every other host is a reference."""
        return 0 < self._uplink.fleet_size == len(self._records) or bool(self._held(_EVERYONE))

    def has_nearest(self, query: NearestQuery) -> bool:
        return bool((listing := self._held(_key(query))) and listing.k >= query.k)

    def page(self, query: HostsQuery) -> HostPage | None:
        if (listing := self._held(query)) is None:
            return None
        records = [self._records[name] for name in listing.names]
        return HostPage(hosts=[r.summary(position_of(r)) for r in records], next=listing.next)

    def _note(self, key: Hashable, listing: _Listing) -> None:
        self._noted.pop(key, None)
        self._noted[key] = listing
        if len(self._noted) > MAX_LISTINGS:
            del self._noted[next(iter(self._noted))]

    def _held(self, key: Hashable) -> _Listing | None:
        listing = self._noted.get(key)
        if listing is None or time.monotonic() - listing.at > KEPT_S:
            return None
        records = self._records
        return listing if all(n in records and records[n].position for n in listing.names) else None


def _key(query: NearestQuery) -> Hashable:
    return query.from_, frozenset(query.tag)
