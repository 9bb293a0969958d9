"""Consul's two coordinate read routes, so that its clients can move over.

Its clients add up a distance and two heights themselves, so they get only a position's geometry.
"""

import asyncio
import random
import re
import time
from collections.abc import Callable, Sequence

from aiohttp import web
from pydantic import ConfigDict, Field, RootModel
from pydantic.alias_generators import to_pascal

from ncsd.positioning import Position
from ncsd.server.registry import Registry
from ncsd.service.access import Access
from ncsd.service.process import share_of_files
from ncsd.service.routes import route
from ncsd.wire.base import Message
from ncsd.wire.codec import JSON, encode
from ncsd.wire.problems import PROBLEM_JSON, TooMany, UnknownHost, to_problem

MAX_WATCHERS = 1000
MAX_WAIT_S = 600.0
_DEFAULT_WAIT_S = 300.0
_POLL_S = 0.5
# Consul writes coordinates in one batch this often, so its watchers expect to wake no oftener.
_PERIOD_S = 5.0
# As in Consul, a wait grows by up to this share, so that watchers do not all wake at once.
_WAIT_JITTER = 1 / 16
_DIMENSIONS = 8
_HOSTS_PER_TURN = 500
# Go's time.ParseDuration, which takes both the micro sign and the Greek mu.
_UNIT_S = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 0.001, "s": 1, "m": 60, "h": 3600}
_SPAN = rf"([0-9]+(?:\.[0-9]*)?|\.[0-9]+)({'|'.join(_UNIT_S)})"


class ConsulQuery(Message):
    """Consul's other parameters, such as ``dc`` and ``stale``, are ignored."""

    index: str = Field(
        default="", pattern="^[0-9]{0,20}$", description="Wait until X-Consul-Index is not this."
    )
    wait: str = Field(default="", pattern=f"^([-+]?(0|({_SPAN})+))?$", description="Like 30s.")
    segment: str = Field(default="", description="Every host is in the segment with no name.")

    @property
    def wait_s(self) -> float:
        """As in Consul, a wait that is not above 0 is the default."""
        asked_s = sum(float(n) * _UNIT_S[unit] for n, unit in re.findall(_SPAN, self.wait))
        return min(asked_s, MAX_WAIT_S) if asked_s and self.wait[0] != "-" else _DEFAULT_WAIT_S


class _Pascal(Message):
    model_config = ConfigDict(alias_generator=to_pascal)


class ConsulCoordinate(_Pascal):
    """In seconds. ``Error`` is the median relative error of the host's recent audits."""

    vec: list[float]
    error: float
    adjustment: float
    height: float


class ConsulNode(_Pascal):
    node: str
    segment: str
    coord: ConsulCoordinate


class ConsulNodes(RootModel[list[ConsulNode]]):
    """Hosts of the fleet's current epoch."""


class ConsulRoutes:
    """The fleet is encoded at most once in a period, for all who ask in it."""

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._watchers = 0
        # Consul's index only grows; starting from the clock keeps that true across a restart.
        self._first_index = time.time_ns() // 10**6
        self._index, self._indexed_in = 0, -1
        self._listing, self._listed_in = (b"", 0), -1
        self._encoding = asyncio.Lock()

    @route("GET", "/v1/coordinate/nodes", Access.READ, reply=ConsulNodes, media=JSON)
    async def consul_nodes(self, request: web.BaseRequest, query: ConsulQuery) -> web.Response:
        """Every host's coordinates, in Consul's form."""
        await self._watch(request, query, self._fleet_index)
        if query.segment:
            return _response(b"[]", self._fleet_index())
        async with self._encoding:
            if self._listed_in != (period := _period()):
                index = self._fleet_index()
                self._listing, self._listed_in = (await self._encode_fleet(), index), period
        return _response(*self._listing)

    @route("GET", "/v1/coordinate/node/{name}", Access.READ, reply=ConsulNodes, media=JSON)
    async def consul_node(
        self, request: web.BaseRequest, name: str, query: ConsulQuery
    ) -> web.Response:
        """One host's coordinates, in Consul's form."""

        def index() -> int:
            record = self._registry.directory.records.get(name)
            return max(1, record.revision if record else 0)

        await self._watch(request, query, index)
        if (nodes := self._nodes([] if query.segment else [name])).root:
            return _response(encode(nodes, JSON), index())
        # Not raised: py-consul needs the index on a 404 too, and a watcher waits on it.
        unknown = UnknownHost(f"there is no positioned host {name[:253]!r} in the fleet")
        return _response(encode(to_problem(unknown), JSON), index(), unknown.status)

    def _fleet_index(self) -> int:
        if self._indexed_in != (period := _period()):
            self._index = self._first_index + self._registry.directory.changes
            self._indexed_in = period
        return self._index

    async def _encode_fleet(self) -> bytes:
        names, parts = list(self._registry.directory.positioned), []
        for start in range(0, len(names), _HOSTS_PER_TURN):
            nodes = self._nodes(names[start : start + _HOSTS_PER_TURN])
            parts.append(encode(nodes, JSON)[1:-1])
            await asyncio.sleep(0)
        return b"[" + b",".join(filter(None, parts)) + b"]"

    async def _watch(
        self, request: web.BaseRequest, query: ConsulQuery, index: Callable[[], int]
    ) -> None:
        held = int(query.index or 0)
        if held != index():
            return
        # Half of the connections, so that other queries find room.
        if self._watchers >= share_of_files(1 / 4, MAX_WATCHERS):
            raise TooMany(f"{self._watchers} blocking queries are waiting already")
        deadline = time.monotonic() + query.wait_s * random.uniform(1, 1 + _WAIT_JITTER)
        looked_in = _period()
        self._watchers += 1
        try:
            # aiohttp lets a handler run on after its client has gone.
            while request.transport and (left_s := deadline - time.monotonic()) > 0:
                await asyncio.sleep(min(_POLL_S, left_s))
                if looked_in != (period := _period()) and held != index():
                    return
                looked_in = period
        finally:
            self._watchers -= 1

    def _nodes(self, names: Sequence[str]) -> ConsulNodes:
        records, epoch = self._registry.directory.records, self._registry.plan.epoch
        positions = {
            name: records[name].position for name in names if name in self._registry.members
        }
        return ConsulNodes(
            [
                ConsulNode(node=name, segment="", coord=self._coordinate(name, position))
                for name, position in positions.items()
                if position and epoch in (position.epoch, None)
            ]
        )

    def _coordinate(self, name: str, position: Position) -> ConsulCoordinate:
        vector = (position.point_ms / 1000).tolist()
        errors = sorted(self._registry.members[name].audits[::2])
        return ConsulCoordinate(
            vec=vector + [0.0] * (_DIMENSIONS - len(vector)),
            error=errors[len(errors) // 2] if errors else 0.0,
            adjustment=0.0,
            height=position.height_ms / 1000,
        )


def _period() -> int:
    return int(time.monotonic() // _PERIOD_S)


def _response(body: bytes, index: int, status: int = 200) -> web.Response:
    # Consul's Go client fails on a reply that lacks X-Consul-LastContact.
    headers = {"Index": str(index), "KnownLeader": "true", "LastContact": "0"}
    return web.Response(
        body=body,
        status=status,
        content_type=JSON if status == 200 else PROBLEM_JSON,
        headers={f"X-Consul-{k}": v for k, v in headers.items()},
    )
