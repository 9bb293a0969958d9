"""Which hosts are as good as equally near, and which of them each asker gets."""

import hashlib
from collections.abc import Awaitable, Callable, Collection, Iterable
from typing import NamedTuple

from cachetools import FIFOCache

from ncsd.dns.recent import MAX_KEPT
from ncsd.service.records import Record
from ncsd.wire.addresses import IpVersion
from ncsd.wire.answers import Distance, Nearest, NearestQuery
from ncsd.wire.codec import checked
from ncsd.wire.problems import NotPositioned

MAX_EQUALS = 256
FEW = 5
_FIRST_K = 16
# A host joins the equals within the first margin of the nearest, and leaves beyond the second,
# so that noise around one threshold moves nobody. Each is a factor, and milliseconds on top.
_JOIN, _LEAVE = (1.1, 0.25), (1.2, 0.5)
# How far at most an asker is taken to be from the host that stands in for it.
_NEXT_DOOR_MS = 1.0


class Wanted(NamedTuple):
    """The hosts that have a tag, and may have an address of an IP version."""

    tag: str
    ip_version: IpVersion | None

    def query(self, origin: Record, k: int) -> NearestQuery:
        fields = {"from": origin.name, "tag": [self.tag], "ip_version": self.ip_version, "k": k}
        return checked(NearestQuery, fields)


class Choice(NamedTuple):
    """Reachable hosts: those that share the askers, and the next few, nearest first."""

    equals: tuple[str, ...]
    others: tuple[str, ...] = ()

    @property
    def names(self) -> set[str]:
        return {*self.equals, *self.others}

    def order_for(self, asker: str) -> list[str]:
        """By rendezvous hashing, so a host that comes or goes moves only its own share.

        An asker that is itself one of the equals comes first.
        """

        def rank(name: str) -> tuple[bool, bytes]:
            return name != asker, hashlib.blake2s(f"{asker}\n{name}".encode()).digest()

        return [*sorted(self.equals, key=rank), *self.others]


class Chooser:
    """Turns the answers of ``nearest`` into choices, and remembers the last of each."""

    def __init__(self) -> None:
        self._last: FIFOCache[tuple[str, Wanted], Choice] = FIFOCache(MAX_KEPT)

    def last(self, origin: Record, wanted: Wanted) -> Choice:
        return self._last.get((origin.name, wanted), Choice(()))

    async def choose(
        self, nearest: Callable[[NearestQuery], Awaitable[Nearest]], origin: Record, wanted: Wanted
    ) -> Choice:
        before = self.last(origin, wanted).equals
        itself = wanted.tag in origin.tags and origin.may_have(wanted.ip_version)
        k = min(max(_FIRST_K, 2 * len(before)), MAX_EQUALS)
        while True:
            try:
                rtts_ms = reachable((await nearest(wanted.query(origin, k))).hosts)
            except NotPositioned:
                if not itself:
                    raise
                rtts_ms = {}
            if itself:
                rtts_ms[origin.name] = min([_NEXT_DOOR_MS, *rtts_ms.values()])
            choice = _split(rtts_ms, set(before))
            # If the list ends among the equals, noise would decide who is on it.
            if len(choice.equals) < k or k == MAX_EQUALS:
                break
            k = min(4 * k, MAX_EQUALS)
        self._last[origin.name, wanted] = choice
        return choice


def reachable(answers: Iterable[Distance]) -> dict[str, float]:
    return {each.to: each.rtt_ms for each in answers if not (each.rtt_ms is None or each.suspect)}


def _split(rtts_ms: dict[str, float], before: Collection[str]) -> Choice:
    best_ms = min(rtts_ms.values(), default=0.0)
    equals: list[str] = []
    others: list[str] = []
    for name in sorted(rtts_ms, key=rtts_ms.__getitem__):
        factor, extra_ms = _LEAVE if name in before else _JOIN
        (equals if rtts_ms[name] <= factor * best_ms + extra_ms else others).append(name)
    return Choice(tuple(equals), tuple(others[:FEW]))
