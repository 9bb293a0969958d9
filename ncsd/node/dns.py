"""A node's DNS answers, from where it stands: the server's ranking, or else its own."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import NamedTuple

from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from ncsd.client.transport import Call
from ncsd.dns.listener import serving_dns
from ncsd.dns.names import Subject
from ncsd.dns.recent import Recent
from ncsd.dns.sharing import MAX_EQUALS, Choice, Wanted
from ncsd.dns.view import FRESH_S, Asker, FleetView
from ncsd.errors import NcsdError
from ncsd.node.fleet.known import KEPT_S, KnownHosts
from ncsd.node.fleet.uplink import Busy, Uplink
from ncsd.node.queries import NodeQueries
from ncsd.node.settings import NodeSettings
from ncsd.pacing import RateLimit, jittered
from ncsd.service.operations import OperationRoutes
from ncsd.service.queries import QueryRoutes
from ncsd.service.records import Record
from ncsd.service.tasks import background
from ncsd.wire.addresses import IpVersion
from ncsd.wire.answers import HostPage, HostsQuery, NearestQuery
from ncsd.wire.base import is_name
from ncsd.wire.problems import TooMany, Unavailable

# The server's word stands this long when the next is late, so one slow reply moves no asker.
_STALE_S = 3.0
_RECORDS_FRESH_S = 5.0
# It holds the records of so many of its nearest hosts, for names that are first asked in an outage.
_NEIGHBOURS = 100
_FLEET_CALLS_A_SECOND = 10
# With no server, no lease ends. So the best few hosts of a name in use are probed this often.
_CHECK_S, _CHECKED = 10.0, 2
# A search goes through the whole fleet, so one node has the server look at only so many a second.
_SEARCHED_HOSTS_PER_SECOND = 200_000


@asynccontextmanager
async def serving_node_dns(
    settings: NodeSettings,
    known: KnownHosts,
    uplink: Uplink,
    queries: NodeQueries,
    operations: OperationRoutes,
) -> AsyncIterator[None]:
    view = NodeView(settings.name, known, uplink, queries)
    async with serving_dns(settings, view, operations), background(view.keep_neighbours()):
        yield


class _Word(NamedTuple):
    """What the server said of a subject, beyond the records that the node now holds."""

    is_parent: bool = False
    choice: Choice | None = None


class NodeView(FleetView):
    def __init__(self, name: str, known: KnownHosts, uplink: Uplink, queries: NodeQueries) -> None:
        super().__init__(known.directory)
        self._name, self._known, self._uplink, self._queries = name, known, uplink, queries
        self._nearest_held = partial(QueryRoutes.nearest, queries)
        self._words: Recent[_Word] = Recent(FRESH_S, _STALE_S)
        self._own_choices: Recent[Choice] = Recent(FRESH_S, _STALE_S)
        self._checks: Recent[object] = Recent(_CHECK_S, _CHECK_S)
        self._searches = RateLimit(1)

    async def look_up(
        self, subject: Subject, asker: Asker, version: IpVersion | None = None
    ) -> list[Record] | None:
        version = version if subject.branch == "nearest" else None
        word = None
        if not self._uplink.trouble:
            with suppress(Unavailable, Busy):
                consult = partial(self._consult, subject, version)
                word = await self._words.get((subject, version), consult)
        if (text := await self._held(subject)) is None:
            if self.catalogue.is_parent(subject) or (word and word.is_parent):
                return []
            if word or self._uplink.fleet_size == len(self._directory.records):
                return None
            raise Unavailable("only a server can tell whether this name exists")
        if subject.branch == "host":
            return self._records([text])
        choice = (word and word.choice) or await self._choose_alone(Wanted(text, version))
        return self._records(choice.order_for(self._who(asker)))

    async def keep_neighbours(self) -> None:
        """It asks again when hosts have come or gone, and before the records would be dropped."""
        complete_for, due_at = 0, 0.0
        while True:
            await asyncio.sleep(jittered(max(1.0, self._uplink.fleet_size / _FLEET_CALLS_A_SECOND)))
            size = self._uplink.fleet_size
            if self._uplink.trouble or (size == complete_for and time.monotonic() < due_at):
                continue
            with suppress(NcsdError):
                found = await self._queries.nearest(NearestQuery(k=_NEIGHBOURS))
                if len(found.hosts) >= min(size - 1, _NEIGHBOURS):
                    complete_for, due_at = size, time.monotonic() + KEPT_S / 2

    async def aclose(self) -> None:
        for each in self._words, self._own_choices, self._checks:
            await each.aclose()

    def metrics(self) -> Iterator[Metric]:
        meaning = "Hosts that DNS answers can name with no server."
        yield GaugeMetricFamily("ncsd_dns_known_hosts", meaning, len(self._directory.records))

    async def _held(self, subject: Subject) -> str | None:
        await self.catalogue.update()
        return self.catalogue.exact(subject)

    def _who(self, asker: Asker) -> str:
        network = asker.networks()[0]
        own = self._name, True
        itself = network.num_addresses == 1 and (
            self.catalogue.closest(network.network_address, network) == own
        )
        return self._name if itself or network.is_loopback else str(network)

    async def _consult(self, subject: Subject, version: IpVersion | None) -> _Word:
        """Bring the subject's records up to date, and have a tag's hosts ranked."""
        if text := await self._held(subject):
            await self._confirm(subject._replace(text=text))
        if not (text := await self._held(subject)):
            is_parent = await self._discover(subject)
            if not (text := await self._held(subject)):
                return _Word(is_parent)
        if subject.branch == "host":
            return _Word()
        wanted = Wanted(text, version)
        before = self._chooser.last(self._own(), wanted)
        choice = await self._chooser.choose(self._queries.nearest, self._own(), wanted)
        # One that has dropped out may have left since its record was confirmed.
        with suppress(Unavailable):
            await self._known.look_up(before.names - choice.names, fresh_s=0)
        # A server that has lost its state lists nobody at first.
        return _Word(choice=choice if choice.equals or await self._is_served(text) else None)

    async def _is_served(self, tag: str) -> bool:
        return bool((await self._queries.nearest(NearestQuery(tag=(tag,), k=1))).hosts)

    async def _confirm(self, subject: Subject) -> None:
        """This also drops hosts that have left, which an outage would otherwise bring back."""
        if subject.branch == "host":
            await self._known.look_up([subject.text])
        else:
            holders = [
                name for name, r in self._directory.records.items() if subject.text in r.tags
            ]
            await self._known.look_up(sorted(holders)[:MAX_EQUALS], _RECORDS_FRESH_S)

    async def _discover(self, subject: Subject) -> bool:
        """Fetch a record that has the subject, in any case. Else tell whether it is a parent."""
        if not is_name(subject.text):
            return False
        if subject.branch == "host":
            await self._known.refresh([subject.text])
            if subject.text in self._directory.records:
                await self._confirm(subject)
        else:
            await self._is_served(subject.text)
        if await self._held(subject):
            return False
        value = subject.text.partition("=")[2] if subject.branch == "nearest" else ""
        for part in filter(None, (subject.text, value and f".{value}")):
            page = await self._search(part)
            offered = [
                (host.name, Subject(subject.branch, text))
                for host in page.hosts
                for text in ([host.name] if subject.branch == "host" else host.tags)
            ]
            if matching := [name for name, each in offered if each.folded() == subject.folded()]:
                await self._known.look_up(matching)
                return False
            # If there are more pages, an empty answer is the one that can do no harm.
            if page.next or any(subject.folded() in each.parents() for _, each in offered):
                return True
        return False

    async def _search(self, text: str) -> HostPage:
        self._searches.limit = max(2, _SEARCHED_HOSTS_PER_SECOND // (self._uplink.fleet_size + 1))
        if not self._searches.allows(None):
            raise TooMany("too many unknown names were asked for")
        return await self._uplink.ask(Call("GET", "/v1/hosts", HostsQuery(search=text)), HostPage)

    async def _choose_alone(self, wanted: Wanted) -> Choice:
        check = wanted.query(self._own(), _CHECKED).model_copy(update={"max_age_s": _CHECK_S / 2})
        self._checks.start(wanted, partial(self._nearest_held, check))
        choose = partial(self._chooser.choose, self._nearest_held, self._own(), wanted)
        return await self._own_choices.get(wanted, choose)

    def _own(self) -> Record:
        return self._directory.records[self._name]
