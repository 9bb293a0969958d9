"""A server's DNS answers, from where each asker stands."""

import asyncio
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily

from ncsd.dns.names import Subject
from ncsd.dns.recent import Recent
from ncsd.dns.sharing import MAX_EQUALS, Choice, Wanted, reachable
from ncsd.dns.view import FRESH_S, Asker, FleetView, site_of
from ncsd.errors import NcsdError
from ncsd.server.registry import Registry
from ncsd.service.queries import QueryRoutes
from ncsd.service.records import Record
from ncsd.wire.addresses import IpVersion
from ncsd.wire.answers import NearestQuery
from ncsd.wire.codec import checked
from ncsd.wire.problems import NotPositioned, TooMany, Unavailable

# Past the limit on look-ups, an old ranking is better than none. Hosts that left are still skipped.
_STALE_S = 60.0
# With a longer queue, every ranking would come too late for its query.
_MOST_QUEUED_S = 0.5
# An unknown asker is not sent to a host that none of so many landmarks reaches.
_WITNESSES = 3


class ServerView(FleetView):
    """``not_ready`` gives the reason that the server may lack hosts, if there is one."""

    def __init__(
        self, registry: Registry, queries: QueryRoutes, not_ready: Callable[[], str | None]
    ) -> None:
        super().__init__(registry.directory)
        self._memory, self._queries, self._not_ready = registry.memory, queries, not_ready
        self._choices: Recent[Choice] = Recent(FRESH_S, _STALE_S)
        self._turn, self._rests_until = asyncio.Lock(), 0.0
        self._unknown_askers = 0

    async def look_up(
        self, subject: Subject, asker: Asker, version: IpVersion | None = None
    ) -> list[Record] | None:
        await self.catalogue.update()
        if (text := self.catalogue.exact(subject)) is None:
            if reason := self._not_ready():
                raise Unavailable(reason)
            return [] if self.catalogue.is_parent(subject) else None
        if subject.branch == "host":
            return self._records([text])
        origin, who = self._place(asker)
        self._unknown_askers += not origin
        wanted = Wanted(text, version)
        choose = partial(self._paced, origin, wanted)
        choice = await self._choices.get((origin and origin.name, wanted), choose)
        return self._records(choice.order_for(who))

    async def aclose(self) -> None:
        await self._choices.aclose()

    def metrics(self) -> Iterator[Metric]:
        meaning = "DNS answers worked out for askers near no known host."
        yield CounterMetricFamily("ncsd_dns_unknown_askers", meaning, self._unknown_askers)

    async def _paced(self, origin: Record | None, wanted: Wanted) -> Choice:
        """Ranking gets at most half of the loop's time, so that askers cannot starve heartbeats."""
        asked_at = time.monotonic()
        async with self._turn:
            if self._rests_until > asked_at + _MOST_QUEUED_S:
                raise TooMany("too many places are being ranked")
            await asyncio.sleep(self._rests_until - time.monotonic())
            started = time.thread_time()
            try:
                if origin:
                    with suppress(NotPositioned):
                        return await self._chooser.choose(self._queries.nearest, origin, wanted)
                return await self._any_of(wanted)
            finally:
                self._rests_until = time.monotonic() + time.thread_time() - started

    def _place(self, asker: Asker) -> tuple[Record | None, str]:
        """The host that the asker is or stands beside, and what tells it from other askers."""
        told = (networks := asker.networks())[0]
        for network in networks:
            if found := self.catalogue.closest(network.network_address, site_of(network)):
                name, same = found
                itself = same and network is told and told.num_addresses == 1
                return self._directory.records[name], name if itself else str(told)
        return None, str(told)

    async def _any_of(self, wanted: Wanted) -> Choice:
        holders = self._records(self._directory.tagged(wanted.tag, MAX_EQUALS, wanted.ip_version))
        names = [each.name for each in holders if not self._memory.is_silent(each)]
        doubted, heard = set(names), False
        for witness in sorted(self._directory.landmarks)[:_WITNESSES]:
            if others := tuple(doubted - {witness}):
                with suppress(NcsdError):
                    query = checked(
                        NearestQuery, {"from": witness, "among": others, "k": len(others)}
                    )
                    doubted -= reachable((await self._queries.nearest(query)).hosts).keys()
                    heard = True
        # If they reach none, it is more likely they that are cut off.
        reached = [name for name in names if name not in doubted] if heard else names
        return Choice(tuple(reached or names))
