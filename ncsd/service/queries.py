"""The routes that answer users' questions from a directory."""

import asyncio
import base64
import binascii
from collections.abc import Iterable
from functools import partial
from itertools import islice

from ncsd.errors import InputError
from ncsd.positioning import ModelName
from ncsd.service import distances
from ncsd.service.access import Access
from ncsd.service.directory import Directory
from ncsd.service.job_queue import JobQueue
from ncsd.service.lookalikes import lookalikes
from ncsd.service.memory import Memory
from ncsd.service.on_demand import OnDemand
from ncsd.service.records import Record
from ncsd.service.routes import MAX_NAMES_BYTES, route
from ncsd.service.spelling import no_host, no_tag
from ncsd.wire.answers import (
    MAX_NEAREST,
    Distance,
    DistanceQuery,
    HostDetail,
    HostPage,
    HostsQuery,
    Matrix,
    MatrixRequest,
    Nearest,
    NearestQuery,
)
from ncsd.wire.fleet import MAX_MEASURED_AT_ONCE
from ncsd.wire.problems import UnknownHost

MAX_WAITING_MATRICES = 16
# Corrections can reorder hosts, so `nearest` works out this many in full, or twice `k` if more.
_SHORTLIST = 96
# With `max_age_s`, it has this many of the best measured, or twice `k` if more.
_CONTENDERS = 8
_INLINE_MATRIX_HOSTS = 16


class QueryRoutes:
    _knows_all = True

    def __init__(
        self, directory: Directory, memory: Memory, on_demand: OnDemand, model: ModelName
    ) -> None:
        self._directory = directory
        self._model = model
        self._memory, self._distances = memory, distances.Distances(memory)
        self._on_demand = on_demand
        self._matrices = JobQueue("matrices", MAX_WAITING_MATRICES)

    @route("GET", "/v1/distance", Access.READ)
    async def distance(self, query: DistanceQuery) -> Distance:
        """The round-trip time between two hosts."""
        origin, target = self._origin(query.from_), self._find(query.to)
        if query.max_age_s is not None:
            await self._measure(origin, [target], query.max_age_s, query.source)
        model, predicted = query.model or self._model, bool(query.source)
        return await self._distances.distance(origin, target, model, predicted=predicted)

    @route("GET", "/v1/nearest", Access.READ)
    async def nearest(self, query: NearestQuery) -> Nearest:
        """The hosts nearest to one."""
        origin, model = self._origin(query.from_), query.model or self._model
        known = self._directory.records
        if names := self._among(query.among):
            if not any(name in known for name in names):
                self._find(names[0])
            candidates = {known[name] for name in names if name in known}
        else:
            candidates = self._shortlist(origin, query, model)
        if origin.target and query.max_age_s is not None:  # nobody can measure between two targets
            candidates = {each for each in candidates if not each.target}
        fitting = (each for each in candidates if fits(each, query))
        if not (found := await self._ranked(origin, fitting, query)):
            distances.position_of(origin)
        skipped = [name for name in names if not self._has_answer(origin, known.get(name))]
        return Nearest(hosts=found, skipped=skipped, hint=self._hint(query.tag, skipped))

    @route("POST", "/v1/matrix", Access.READ, max_body_bytes=MAX_NAMES_BYTES)
    async def matrix(self, body: MatrixRequest) -> Matrix:
        """Every distance among up to 1,000 hosts."""
        records, model = [self._find(name) for name in body.hosts], body.model or self._model
        work_out = partial(self._distances.matrix, records, model, predicted=bool(body.source))
        if len(records) <= _INLINE_MATRIX_HOSTS:
            return work_out()
        async with self._matrices.turn():
            return await asyncio.to_thread(work_out)

    @route("GET", "/v1/hosts", Access.READ)
    async def hosts(self, query: HostsQuery) -> HostPage:
        """The positioned hosts, a page at a time."""
        tags, search = set(query.tag), query.search.casefold()
        matching = (
            record
            for record in self._directory.after(_from_cursor(query.cursor or ""))
            if tags.issubset(record.tags)
            and search in "\n".join((record.name, *record.tags)).casefold()
        )
        page = list(islice(matching, query.limit))
        return HostPage(
            hosts=[record.summary(distances.position_of(record)) for record in page],
            next=_to_cursor(page[-1].name) if next(matching, None) else None,
            hint=self._hint(query.tag),
        )

    @route("GET", "/v1/hosts/{name}", Access.READ)
    async def host(self, name: str) -> HostDetail:
        """One host, with its references and its whole position."""
        record = self._find(name)
        return record.detail(distances.position_of(record), self._memory.references(record))

    def _shortlist(self, origin: Record, query: NearestQuery, model: ModelName) -> set[Record]:
        count, tags = max(_SHORTLIST, 2 * query.k), set(query.tag)
        directory, known = self._directory, self._directory.records
        measured = self._memory.close_to(origin)
        found = {known[name] for name in measured if name in known}
        if tags or origin.position is None:
            # A host with no position is in no index, and may yet have measured this one.
            found.update(map(known.__getitem__, islice(directory.unpositioned, MAX_NEAREST)))
        if origin.position is None:
            return found
        nearest = partial(
            directory.near, origin.position, count, model, tags, ip_version=query.ip_version
        )
        near = nearest(targets=bool(directory.targets))
        if origin.target:
            near += nearest()
        if 2 * sum(self._memory.is_suspect(origin, each) for each in near) > count:
            near += nearest(self._memory.cut_from(origin), targets=True)
        return found.union(near)

    def _has_answer(self, origin: Record, other: Record | None) -> bool:
        if other is None or other is origin or (origin.position and other.position):
            return other is not None
        return bool(self._memory.recall(origin, other) or self._memory.is_suspect(origin, other))

    async def _ranked(
        self, origin: Record, candidates: Iterable[Record], query: NearestQuery
    ) -> list[Distance]:
        """Once the best few are measured, a host that is only predicted cannot displace them."""
        by_name = {record.name: record for record in candidates}
        rank = partial(self._distances.nearest, origin, model=query.model or self._model)
        if query.max_age_s is None:
            return rank(by_name.values(), query.k, predicted=bool(query.source))
        count = min(max(_CONTENDERS, 2 * query.k), MAX_MEASURED_AT_ONCE)
        best = [by_name[each.to] for each in rank(by_name.values(), count + query.k)]
        if origin.target:
            ranked = [by_name[each.to] for each in rank(by_name.values(), len(by_name))]
            known, model = self._directory.records, query.model or self._model
            alike = lookalikes(origin, ranked[count:], known, self._distances, model)
            probers = self._memory.steady(origin)
            room = MAX_MEASURED_AT_ONCE - sum(r.name not in probers for r in best[:count])
            best = list(dict.fromkeys([*best[:count], *alike[:room], *best[count:]]))
            count += len(alike[:room])
        await self._measure(origin, best[:count], query.max_age_s, query.source)
        return rank(best[: max(count, query.k)], query.k)

    async def _measure(
        self, a: Record, others: list[Record], max_age_s: float, source: str | None
    ) -> None:
        if source:
            raise InputError("'max_age_s' asks for a measurement, so leave out source=predicted")
        await self._on_demand.ensure(a, others, max_age_s)

    def _find(self, name: str) -> Record:
        if (record := self._directory.records.get(name)) is None:
            raise UnknownHost(self._no_host(name))
        return record

    def _no_host(self, name: str) -> str:
        return no_host(name, self._directory.records.keys() if self._knows_all else ())

    def _hint(self, tags: Iterable[str], names: Iterable[str] = ()) -> str | None:
        if not self._knows_all:
            return None
        unknown = (self._no_host(name) for name in names if name not in self._directory.records)
        return no_tag(tags, self._directory.tags) or next(unknown, None)

    def _origin(self, name: str | None) -> Record:
        if name is None:
            raise InputError("'from' is required: name both hosts, or ask a node about itself")
        return self._find(name)

    def _among(self, values: tuple[str, ...]) -> list[str]:
        """A value is split at its commas unless it is a host's name as it stands."""
        known = self._directory.records
        split = ([value] if value in known else value.split(",") for value in values)
        spelt = (name if name in known else name.strip() for part in split for name in part)
        names = list(dict.fromkeys(filter(None, spelt)))
        if len(names) > MAX_NEAREST or (values and not names):
            raise InputError(f"'among' takes 1 to {MAX_NEAREST:,} names")
        return names


def fits(record: Record, query: NearestQuery) -> bool:
    return all(tag in record.tags for tag in query.tag) and record.may_have(query.ip_version)


def _to_cursor(name: str) -> str:
    return base64.urlsafe_b64encode(name.encode()).decode().rstrip("=")


def _from_cursor(cursor: str) -> str:
    try:
        return base64.b64decode(cursor + "=" * (-len(cursor) % 4), b"-_", validate=True).decode()
    except (binascii.Error, ValueError):
        raise InputError("'cursor' must be the 'next' of an earlier page") from None
