"""The routes that turn distances into decisions: where replicas go, and which relay to use."""

import asyncio
from collections.abc import Mapping

from ncsd.errors import InputError
from ncsd.positioning import ModelName
from ncsd.server.plans.detours import DetourSearch, possible_relays
from ncsd.server.plans.placements import PlacementSearch
from ncsd.service.access import Access
from ncsd.service.directory import Directory
from ncsd.service.distances import Distances, position_of
from ncsd.service.job_queue import JobQueue
from ncsd.service.memory import Memory
from ncsd.service.on_demand import OnDemand
from ncsd.service.placing import Siting
from ncsd.service.records import Record
from ncsd.service.routes import route
from ncsd.service.spelling import no_host, no_tag
from ncsd.wire.plans import DetourQuery, Detours, Placement, PlaceRequest
from ncsd.wire.problems import UnknownHost

MAX_PLACED_PAIRS = 5_000_000
MAX_WAITING_PLACEMENTS = 4
MAX_WAITING_DETOURS = 64


class PlanRoutes:
    def __init__(
        self, directory: Directory, memory: Memory, on_demand: OnDemand, model: ModelName
    ) -> None:
        self._directory, self._distances, self._on_demand = directory, Distances(memory), on_demand
        self._model = model
        self._placements = JobQueue("placements", MAX_WAITING_PLACEMENTS)
        self._detours = JobQueue("detours", MAX_WAITING_DETOURS)

    @route("POST", "/v1/place", Access.READ)
    async def place(self, body: PlaceRequest) -> Placement:
        """The k candidates that serve a set of clients best."""
        for name in *body.pin, *body.present:
            position_of(self._find(name))
        records = self._directory.records.copy()
        async with self._placements.turn():
            search = await asyncio.to_thread(self._search, body, records)
            return await search.run()

    @route("GET", "/v1/detour", Access.READ)
    async def detour(self, query: DetourQuery) -> Detours:
        """The relays through which one host reaches another sooner than directly, or at all."""
        if query.from_ is None:
            raise InputError("'from' is required: name both hosts, or ask a node about itself")
        if query.from_ == query.to:
            raise InputError("a detour is between two different hosts")
        ends, model = (self._find(query.from_), self._find(query.to)), query.model or self._model
        relays = possible_relays(self._directory, self._distances, ends, query.tag, model)
        search = DetourSearch(self._distances, self._on_demand, *ends, query)
        async with self._detours.turn():
            legs, measured = await asyncio.to_thread(search.estimate, relays, model)
        found = await search.run(relays, legs, measured, model)
        if hint := no_tag(query.tag, self._directory.tags):
            return found.model_copy(update={"hint": hint})
        return found

    def _search(self, body: PlaceRequest, records: Mapping[str, Record]) -> PlacementSearch:
        tags = {name: record.tags for name, record in records.items() if record.position}
        targets = {name for name, record in records.items() if record.target}
        siting = Siting(body, tags, MAX_PLACED_PAIRS, targets)
        model = body.model or self._model
        return PlacementSearch(siting, records, self._distances, self._on_demand, model)

    def _find(self, name: str) -> Record:
        known = self._directory.records
        if name not in known:
            raise UnknownHost(no_host(name, known.keys()))
        return known[name]
