"""A node's answers: the server's while there is one, else what the node can know by itself.

It keeps the records of the hosts in every answer, so that it can give that answer again.
"""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from ncsd.client.transport import Call, segment
from ncsd.node.core import Core
from ncsd.node.fleet.known import KnownHosts
from ncsd.node.fleet.listings import Listings
from ncsd.node.fleet.uplink import Uplink
from ncsd.node.memory import NodeMemory
from ncsd.positioning import ModelName
from ncsd.service.distances import position_of
from ncsd.service.on_demand import OnDemand
from ncsd.service.queries import QueryRoutes, fits
from ncsd.service.records import Record
from ncsd.wire import answers
from ncsd.wire.answers import Distance, DistanceQuery, HostDetail, HostPage, Matrix, Nearest
from ncsd.wire.base import is_name
from ncsd.wire.problems import Conflict, TooMany, Unavailable, UnknownHost

_SLOW_TIMEOUT_S = 30.0
# A server's answer for a pair is given again for this long, and its hosts' records kept for that.
_REPEATED_S = 1.0
_RECORD_KEPT_S = 30.0


class NodeQueries(QueryRoutes):
    _knows_all = False
    _memory: NodeMemory

    def __init__(
        self,
        name: str,
        known: KnownHosts,
        uplink: Uplink,
        core: Core,
        memory: NodeMemory,
        on_demand: OnDemand,
        model: ModelName,
    ) -> None:
        super().__init__(known.directory, memory, on_demand, model)
        self._name, self._known, self._uplink, self._core = name, known, uplink, core
        self._listings = Listings(known.directory, uplink)
        self._repeated: dict[DistanceQuery, Distance] = {}
        self._repeated_until = 0.0

    async def distance(self, query: DistanceQuery) -> Distance:
        names = [query.from_ or self._name, query.to]
        if not self._is_own(query):
            with self._unless_held(names), suppress(Unavailable):
                return await self._distance_from_server(query, names)
        with _explaining(await self._look_up(names)):
            return await super().distance(query)

    async def host(self, name: str) -> HostDetail:
        outage = await self._look_up([name] if is_name(name) else [])
        if not (outage or name == self._name):  # a server has the loss as it is now
            with self._unless_held([name]), suppress(Unavailable):
                return await self._uplink.ask(Call("GET", f"/v1/hosts/{segment(name)}"), HostDetail)
        with _explaining(outage):
            return await super().host(name)

    async def nearest(self, query: answers.NearestQuery) -> Nearest:
        query = query.model_copy(update=self._filled(query))
        origin, among = query.from_ or self._name, self._among(query.among)
        try:
            found = await self._uplink.ask(self._call("/v1/nearest", query), Nearest)
        except Unavailable as outage:
            if origin == self._name and not self._memory.close_to(own := self._find(origin)):
                position_of(own)
            with _explaining(outage):
                return await self._nearest_alone(query, among, outage)
        except UnknownHost:
            # A server that lost its state has yet to hear from hosts that we still know.
            held = self._directory.records
            if among and not any(name in held or self._memory.stand_in(name) for name in among):
                raise
            await self._look_up([origin])
            with suppress(UnknownHost):
                lost = Unavailable("the server does not know the fleet yet")
                return await self._nearest_alone(query, among, lost)
            raise
        names = [each.to for each in found.hosts]
        await self._keep([origin, *filter(is_name, among), *names])
        self._memory.keep(found.hosts)
        if not among:
            self._listings.note_nearest(query, names)
        return found

    async def matrix(self, body: answers.MatrixRequest) -> Matrix:
        filled = body.model_copy(update={"model": body.model or self._model})
        call = Call("POST", "/v1/matrix", body=filled, timeout_s=_SLOW_TIMEOUT_S)
        try:
            found = await self._uplink.ask(call, Matrix)
        except Unavailable as outage:
            with _explaining(outage):
                return await super().matrix(body)
        await self._keep(body.hosts)
        return found

    async def hosts(self, query: answers.HostsQuery) -> HostPage:
        try:
            page = await self._uplink.ask(Call("GET", "/v1/hosts", query), HostPage)
        except Unavailable as outage:
            if self._listings.has_everyone():
                return await super().hosts(query)
            if (noted := self._listings.page(query)) is None:
                raise _cannot_know("which hosts there are", outage) from None
            return noted
        await self._keep(host.name for host in page.hosts)
        self._listings.note_page(query, page)
        return page

    def _is_own(self, query: DistanceQuery) -> bool:
        """Whether this node measures the pair, and so knows it at least as well as the server."""
        if query.from_ not in (None, self._name) or query.source or self._core.cuts:
            return False
        return self._memory.measures(query.to)

    async def _distance_from_server(self, query: DistanceQuery, names: list[str]) -> Distance:
        if time.monotonic() > self._repeated_until:
            self._repeated, self._repeated_until = {}, time.monotonic() + _REPEATED_S
        if query.max_age_s is None and (found := self._repeated.get(query)):
            return found
        call = self._call("/v1/distance", query.model_copy(update=self._filled(query)))
        found = self._repeated[query] = await self._uplink.ask(call, Distance)
        await self._keep(names)
        self._memory.keep([found])
        return found

    async def _nearest_alone(
        self, query: answers.NearestQuery, among: list[str], outage: Unavailable
    ) -> Nearest:
        """Of named hosts it must know each.

        Else it answers for itself, or as it was asked before.
        """
        origin, held = self._origin(query.from_), self._directory.records
        if origin.name != self._name:
            position_of(origin)
        own = origin.name == self._name and not (query.tag or query.ip_version)
        whole = bool(among) or self._listings.has_everyone() or self._listings.has_nearest(query)
        if not (whole or own or self._listings.has_nearest(query, outgrown=True)):
            raise _cannot_know("which hosts are nearest", outage)
        candidates = []
        for name in among or {*held, *self._memory.close_to(origin)}:
            if record := held.get(name) or (self._memory.stand_in(name) if own else None):
                candidates += [record] * fits(record, query)
            elif among and not self._known.is_absent(name):
                raise _cannot_know(f"how far {name[:253]!r} is", outage)
        found = await self._ranked(origin, candidates, query)
        skipped = [name for name in among if not (name in held or self._memory.stand_in(name))]
        whole &= all(each.to in held for each in found)  # another may have left the fleet
        hint = (
            None
            if whole
            else f"this answer may lack a nearer host, or name one that is gone: {outage}"
        )
        return Nearest(hosts=found, skipped=skipped, hint=hint, partial=not whole)

    def _filled(self, query: DistanceQuery | answers.NearestQuery) -> dict[str, str]:
        return {"from_": query.from_ or self._name, "model": query.model or self._model}

    def _call(self, path: str, query: DistanceQuery | answers.NearestQuery) -> Call:
        return Call(
            "GET", path, query, timeout_s=None if query.max_age_s is None else _SLOW_TIMEOUT_S
        )

    async def _keep(self, names: Iterable[str]) -> None:
        with suppress(Unavailable, TooMany):
            await self._known.look_up(names, _RECORD_KEPT_S)

    async def _look_up(self, names: Iterable[str]) -> Unavailable | None:
        try:
            await self._known.look_up(names)
        except Unavailable as outage:
            return outage
        return None

    @contextmanager
    def _unless_held(self, names: list[str]) -> Iterator[None]:
        """A server that lost its state has yet to hear from hosts that we still know."""
        try:
            yield
        except UnknownHost:
            if not self._directory.records.keys() >= set(names):
                raise

    def _find(self, name: str) -> Record:
        held = name in self._directory.records or self._known.is_absent(name)
        record = (None if held else self._memory.stand_in(name)) or super()._find(name)
        if name == self._name:
            record.confirmed_at, record.since = (
                time.monotonic(),
                self._core.agent.identity.holds_since,
            )
        return record

    def _origin(self, name: str | None) -> Record:
        return self._find(name or self._name)


def _cannot_know(what: str, outage: Unavailable) -> Unavailable:
    return Unavailable(f"this node cannot know {what} without a server: {outage}")


@contextmanager
def _explaining(outage: Unavailable | None) -> Iterator[None]:
    """In an outage, a host that this node does not know may well exist, and have a position."""
    try:
        yield
    except (UnknownHost, Conflict) as unknown:
        if outage is None:
            raise
        raise Unavailable(
            f"this node lacks the record of a host, or cannot reach it, and {outage}"
        ) from unknown
