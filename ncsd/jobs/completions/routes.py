"""``/v1/completions``."""

import asyncio
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import get_args

import numpy as np
from aiohttp import web
from prometheus_client import Metric
from prometheus_client.core import GaugeMetricFamily

from ncsd.agent.references import References
from ncsd.errors import InputError
from ncsd.jobs.completions.calling import Caller
from ncsd.jobs.completions.job import Job
from ncsd.jobs.completions.rtts import RttColumn, default_rank
from ncsd.jobs.streams.routes import accept
from ncsd.jobs.streams.vectors import nullable
from ncsd.service.access import Access
from ncsd.service.operations import labelled
from ncsd.service.routes import route
from ncsd.solvers.arrays import Floats
from ncsd.wire.base import NAME_RULE, is_name
from ncsd.wire.completions import (
    MAX_ENTRIES,
    MAX_REQUEST_BYTES,
    CompletedColumns,
    CompletionJob,
    CompletionList,
    CompletionRequest,
    EdgeQuery,
    FleetCompletion,
    FleetCompletionRequest,
    State,
    WatchQuery,
)
from ncsd.wire.problems import Conflict, NotFound, TooLarge, TooMany

MAX_RUNNING = 4
MAX_KEPT = 32
KEPT_S = 86400.0
_STOPPING_S = 0.5


@dataclass(frozen=True)
class _Hosted:
    job: Job
    rtts: RttColumn | None


class CompletionRoutes:
    def __init__(self, caller: Caller, references: References) -> None:
        self._host, self._caller, self._references = caller.name, caller, references
        self._hosted: dict[str, _Hosted] = {}
        self._tasks: set[asyncio.Task[None]] = set()
        self._admitting = asyncio.Lock()

    async def aclose(self) -> None:
        """Jobs get a moment to tell their neighbours, which then need not wait for this node."""
        for hosted in self._hosted.values():
            hosted.job.cancel()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=_STOPPING_S)
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)
        await self._caller.aclose()

    @route(
        "POST",
        "/v1/completions",
        Access.WRITE,
        peers=True,
        status=201,
        max_body_bytes=MAX_REQUEST_BYTES,
    )
    async def start_completion(self, body: CompletionRequest) -> CompletionJob:
        """Give this node its private columns, and start its part in a job."""
        if self._host not in body.hosts:
            raise InputError(f"'hosts' must name this node, which is {self._host!r}")
        rtts = None
        if body.columns == "rtt":
            measured_ms = self._references.measured()
            rtts = RttColumn(self._host, body.hosts, measured_ms)
        async with self._admitting:
            self._check_room(body.name)
            job = await asyncio.to_thread(
                lambda: Job(self._host, body, rtts.to_complete() if rtts else _as_matrix(body))
            )
            await self._caller.contacts(list(job.edges))
            self._hosted[body.name] = _Hosted(job, rtts)
        self._tasks.add(task := asyncio.create_task(job.run(self._caller.dial)))
        task.add_done_callback(self._tasks.discard)
        return job.summary()

    @route("POST", "/v1/completions/{name}/fleet", Access.WRITE, status=201)
    async def start_fleet_completion(
        self, name: str, body: FleetCompletionRequest
    ) -> FleetCompletion:
        """Start a job on every host, in which its column is the RTTs that it has measured."""
        if not is_name(name):
            raise InputError(f"a job's name must have {NAME_RULE}")
        hosts = body.hosts or tuple(await self._caller.positioned_hosts())
        rank = body.rank or default_rank(len(hosts))
        if len(set(hosts)) < len(hosts) or rank > len(hosts):
            raise InputError("name each host once, and no fewer hosts than the rank")
        if self._host in hosts:
            self._check_room(name)
        fields = {"name": name, "hosts": hosts, "rank": rank, "columns": "rtt"}
        asked = CompletionRequest.model_validate(body.model_dump() | fields)
        refused = await self._caller.start_on_all(asked)
        if len(refused) == len(hosts):
            raise Conflict(f"no host started the job; {hosts[0]} says: {refused[hosts[0]]}")
        started = [host for host in hosts if host not in refused]
        return FleetCompletion(name=name, started=started, refused=refused)

    @route("GET", "/v1/completions", Access.READ)
    async def list_completions(self) -> CompletionList:
        """The jobs that this node runs or has run, oldest first."""
        return CompletionList(completions=[each.job.summary() for each in self._kept().values()])

    @route("GET", "/v1/completions/{name}", Access.READ)
    async def watch_completion(self, name: str, query: WatchQuery) -> CompletionJob:
        """How a job stands on this node."""
        job = self._find(name).job
        with suppress(TimeoutError):
            async with asyncio.timeout(query.wait_s):
                await job.ended.wait()
        return job.summary()

    @route("GET", "/v1/completions/{name}/columns", Access.WRITE)
    async def completed_columns(self, name: str) -> CompletedColumns:
        """This node's own columns, completed."""
        hosted = self._find(name)
        job, filled, rtts = hosted.job.summary(), hosted.job.filled, hosted.rtts
        if job.state != "done" or filled is None:
            advice = job.reason or "watch it with ?wait_s= until it is done"
            raise Conflict(f"the job's state is {job.state}: {advice}")
        return CompletedColumns.model_construct(
            columns=await asyncio.to_thread(nullable, (rtts.in_ms(filled) if rtts else filled).T),
            hosts=rtts.hosts if rtts else None,
            converged=job.converged,
        )

    @route("DELETE", "/v1/completions/{name}", Access.WRITE)
    async def delete_completion(self, name: str) -> CompletionJob:
        """Cancel a job on this node if it is running, and forget it. The other nodes go on."""
        job = self._find(name).job
        job.cancel()
        del self._hosted[name]
        return job.summary()

    @route("GET", "/v1/completions/{name}/edge", Access.WRITE, peers=True, documented=False)
    async def completion_edge(
        self, name: str, query: EdgeQuery, request: web.BaseRequest
    ) -> web.StreamResponse:
        """For nodes: the WebSocket of one edge."""
        edge = self._find(name).job.edges.get(query.from_)
        if query.to != self._host:
            raise Conflict(f"this address is now {self._host!r}")
        if edge is None or edge.over:
            raise Conflict(f"its job has ended, or has no edge to {query.from_!r}")
        socket = await accept(request, edge.max_frame_bytes)
        await edge.run(socket)
        return socket

    def metrics(self) -> Iterator[Metric]:
        counts = Counter(hosted.job.state for hosted in self._kept().values())
        states = {state: counts[state] for state in get_args(State) if state != "cancelled"}
        yield labelled(GaugeMetricFamily, "ncsd_node_completions", "Jobs held.", "state", states)

    def _kept(self) -> dict[str, _Hosted]:
        now = time.monotonic()
        for name, hosted in list(self._hosted.items()):
            if now - (hosted.job.ended_at or now) > KEPT_S:
                del self._hosted[name]
        return self._hosted

    def _find(self, name: str) -> _Hosted:
        if name not in self._kept():
            raise NotFound(f"{self._host} has no job {name[:64]!r}")
        return self._hosted[name]

    def _check_room(self, name: str) -> None:
        kept = self._kept()
        if name in kept:
            raise Conflict(f"the job {name!r} exists; delete it, or choose another name")
        if sum(not hosted.job.ended.is_set() for hosted in kept.values()) >= MAX_RUNNING:
            raise TooMany(f"a node runs {MAX_RUNNING} jobs at once; wait for one, or delete it")
        if len(kept) >= MAX_KEPT:
            raise TooMany(f"a node keeps {MAX_KEPT} jobs; delete one that has ended")


def _as_matrix(asked: CompletionRequest) -> Floats:
    rows = len(asked.columns[0])
    for index, column in enumerate(asked.columns):
        if len(column) != rows:
            raise InputError(f"column {index} has {len(column)} rows, and the first has {rows}")
    if rows * len(asked.columns) > MAX_ENTRIES:
        raise TooLarge(f"a node's columns may have {MAX_ENTRIES:,} entries in all")
    matrix = np.empty((rows, len(asked.columns)))
    for index, column in enumerate(asked.columns):  # one call would keep the GIL for all of them
        matrix[:, index] = column
    return matrix
