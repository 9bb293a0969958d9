"""A node's answers: with the server's help while there is one, else from the hosts it knows."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress

from ncsd.client.transport import Call, segment
from ncsd.node.fleet.known import KnownHosts
from ncsd.node.fleet.uplink import Uplink
from ncsd.positioning import ModelName
from ncsd.service.queries import QueryRoutes
from ncsd.service.records import Record
from ncsd.wire import answers
from ncsd.wire.answers import Distance, DistanceQuery, HostDetail, HostPage, Matrix, Nearest
from ncsd.wire.base import is_name
from ncsd.wire.problems import Unavailable, UnknownHost

_MATRIX_TIMEOUT_S = 30.0


class NodeQueries(QueryRoutes):
    _knows_all = False

    def __init__(self, name: str, known: KnownHosts, uplink: Uplink, model: ModelName) -> None:
        super().__init__(known.directory, model)
        self._name = name
        self._known = known
        self._uplink = uplink

    async def distance(self, query: DistanceQuery) -> Distance:
        with _explaining(await self._look_up(names := [query.from_ or self._name, query.to])):
            for name in set(names) - self._directory.records.keys():
                with suppress(Unavailable):  # the server's refusal names the closest host
                    await self._uplink.ask(Call("GET", f"/v1/hosts/{segment(name)}"), HostDetail)
            return await super().distance(query)

    async def host(self, name: str) -> HostDetail:
        with _explaining(await self._look_up([name] if is_name(name) else [])):
            return await super().host(name)

    async def nearest(self, query: answers.NearestQuery) -> Nearest:
        filled = {"from_": query.from_ or self._name, "model": query.model or self._model}
        call = Call("GET", "/v1/nearest", query.model_copy(update=filled))
        try:
            return await self._uplink.ask(call, Nearest)
        except Unavailable as outage:
            with _explaining(outage):
                return await super().nearest(query)
        except UnknownHost:
            # A server that lost its state has yet to hear from hosts that we still know.
            await self._look_up([query.from_ or self._name])
            with suppress(UnknownHost):
                return await super().nearest(query)
            raise

    async def matrix(self, body: answers.MatrixRequest) -> Matrix:
        filled = body.model_copy(update={"model": body.model or self._model})
        call = Call("POST", "/v1/matrix", body=filled, timeout_s=_MATRIX_TIMEOUT_S)
        try:
            return await self._uplink.ask(call, Matrix)
        except Unavailable as outage:
            with _explaining(outage):
                return await super().matrix(body)

    async def hosts(self, query: answers.HostsQuery) -> HostPage:
        with suppress(Unavailable):
            return await self._uplink.ask(Call("GET", "/v1/hosts", query), HostPage)
        return await super().hosts(query)

    async def _look_up(self, names: Iterable[str]) -> Unavailable | None:
        try:
            await self._known.look_up(names)
        except Unavailable as outage:
            return outage
        return None

    def _find(self, name: str) -> Record:
        record = super()._find(name)
        if name == self._name:
            record.confirmed_at = time.monotonic()
        return record

    def _origin(self, name: str | None) -> Record:
        return self._find(name or self._name)


@contextmanager
def _explaining(outage: Unavailable | None) -> Iterator[None]:
    """In an outage, a host that this node does not know may well exist."""
    try:
        yield
    except UnknownHost as unknown:
        if outage is None:
            raise
        raise Unavailable(
            f"this node holds no record of that host, and cannot fetch one: {outage}"
        ) from unknown
