"""The hosts that a server listed for questions that name none, to answer those again."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from cachetools import TTLCache

from ncsd.node.fleet.known import KEPT_S
from ncsd.node.fleet.uplink import Uplink
from ncsd.service.directory import Directory
from ncsd.service.distances import position_of
from ncsd.wire.answers import HostPage, HostsQuery, NearestQuery

MAX_LISTINGS = 64
_EVERYONE = "everyone"


class _Listing(NamedTuple):
    names: Sequence[str]
    fleet_size: int
    k: int = 0
    next: str | None = None


class Listings:
    """One holds while the directory has its hosts' records, and the fleet has not grown."""

    def __init__(self, directory: Directory, uplink: Uplink) -> None:
        self._records, self._uplink = directory.records, uplink
        self._noted: TTLCache[Hashable, _Listing] = TTLCache(MAX_LISTINGS, KEPT_S)

    def note_nearest(self, query: NearestQuery, names: Sequence[str]) -> None:
        if not ((before := self._held(_key(query))) and before.k > query.k):
            self._note(_key(query), names, k=query.k)

    def note_page(self, query: HostsQuery, page: HostPage) -> None:
        narrowed = query.cursor or query.tag or query.search or page.next
        names = [host.name for host in page.hosts]
        self._note(query if narrowed else _EVERYONE, names, after=page.next)

    def has_everyone(self) -> bool:
        """In a small fleet, every other host is a reference."""
        return 0 < self._uplink.fleet_size == len(self._records) or bool(self._held(_EVERYONE))

    def has_nearest(self, query: NearestQuery, *, outgrown: bool = False) -> bool:
        """With ``outgrown``, even if the fleet has grown since."""
        return bool(
            (listing := self._held(_key(query), outgrown=outgrown)) and listing.k >= query.k
        )

    def page(self, query: HostsQuery) -> HostPage | None:
        if (listing := self._held(query)) is None:
            return None
        records = [self._records[name] for name in listing.names]
        return HostPage(hosts=[r.summary(position_of(r)) for r in records], next=listing.next)

    def _note(
        self, key: Hashable, names: Sequence[str], *, k: int = 0, after: str | None = None
    ) -> None:
        size = max(self._uplink.fleet_size, len(names))
        self._noted[key] = _Listing(names, size, k, after)

    def _held(self, key: Hashable, *, outgrown: bool = False) -> _Listing | None:
        if (listing := self._noted.get(key)) is None:
            return None
        if self._uplink.fleet_size > listing.fleet_size and not outgrown:
            return None
        records = self._records
        return listing if all(n in records and records[n].position for n in listing.names) else None


def _key(query: NearestQuery) -> Hashable:
    return query.from_, frozenset(query.tag), query.ip_version
