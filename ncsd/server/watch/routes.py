"""The routes and metrics that show the network as a whole."""

import asyncio
import logging
import time
from collections.abc import Iterator
from contextlib import suppress

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from ncsd.diagnosis.summaries import MAX_METRIC_GROUPS, usual_key
from ncsd.server.registry import Registry
from ncsd.server.watch.journal import Journal
from ncsd.server.watch.summaries import Summaries
from ncsd.server.watch.watcher import Watcher
from ncsd.service.access import Access
from ncsd.service.group_metrics import group_metrics
from ncsd.service.operations import labelled
from ncsd.service.routes import route
from ncsd.service.tasks import wait_for
from ncsd.store.base import Store
from ncsd.wire.problems import TooMany
from ncsd.wire.watch import EVENT_KINDS, Events, EventsQuery, Summary, SummaryQuery

_TICK_S = 0.25
_EXCHANGE_S = 1.0
# After a look it rests this many times as long, which bounds its share of a core.
_REST = 10
_RECENT_EVENTS_S = 600.0

_log = logging.getLogger(__name__)


class WatchRoutes:
    def __init__(
        self, registry: Registry, store: Store, journal: Journal, watcher: Watcher
    ) -> None:
        self._registry, self._store = registry, store
        self._journal, self._watcher = journal, watcher
        self._summaries = Summaries(registry)
        self._for_metrics = Summary(groups=[])

    @route("GET", "/v1/summary", Access.READ)
    async def summary(self, query: SummaryQuery) -> Summary:
        """RTTs, loss and cuts in the whole fleet, or between the values of a tag."""
        return await self._summaries.of(query.by)

    @route("GET", "/v1/events", Access.READ)
    async def events(self, query: EventsQuery) -> Events:
        """Hosts that came and went, cuts, loss, and shifts of RTT."""
        return self._journal.page(query.cursor, query.last)

    async def prepare_metrics(self) -> None:
        key = self._registry.settings.metrics_by or usual_key([list(self._registry.directory.tags)])
        with suppress(TooMany):
            self._for_metrics = await self._summaries.of(key, MAX_METRIC_GROUPS)

    def metrics(self) -> Iterator[Metric]:
        watcher = self._watcher
        yield from group_metrics("ncsd_fleet", self._for_metrics.groups)
        for name, meaning, value in (
            ("cuts", "Cuts between groups of hosts.", len(watcher.cuts.found)),
            ("lossy_links", "Losses between groups of hosts.", len(watcher.losses.found)),
            (
                "silent_hosts",
                "Hosts that went silent in the last hour.",
                watcher.chronicle.silent()[0],
            ),
        ):
            yield GaugeMetricFamily(f"ncsd_fleet_{name}", meaning, value)
        # A gauge, unlike a counter, is the same on every server and after a restart.
        kinds = [event.kind for event in self._journal.latest(_RECENT_EVENTS_S)]
        counts = {kind: kinds.count(kind) for kind in EVENT_KINDS}
        meaning = "Events of the last ten minutes."
        yield labelled(GaugeMetricFamily, "ncsd_fleet_recent_events", meaning, "kind", counts)

    async def keep_watching(self) -> None:
        failing = False
        while True:
            await asyncio.sleep(_TICK_S)
            if not (look := self._watcher.tend()):
                continue
            started = time.monotonic()
            try:
                await asyncio.to_thread(look)
            except Exception:  # noqa: BLE001
                if not failing:
                    _log.exception("the search for cuts failed; queries are still answered")
                failing = True
            else:
                failing = False
                self._watcher.adopt(leading=self._store.leading)
            await asyncio.sleep(_REST * (time.monotonic() - started))

    async def keep_journal(self) -> None:
        """A server that has just taken the lead first reads what the last leader told."""
        while True:
            await wait_for(self._journal.added, _EXCHANGE_S)
            was_leading = self._store.leading
            await self.exchange()
            self._watcher.chronicle.tell_passages(leading=was_leading and self._store.leading)

    async def exchange(self) -> None:
        """Events are stored before their passages are deleted."""
        await self._journal.exchange(self._store)
        await self._store.exchange_passages(self._watcher.chronicle.told_through())
