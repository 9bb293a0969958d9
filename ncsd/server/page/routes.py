"""Serving the page. The routes under ``/page`` change with it, and are no part of the API."""

import asyncio
import functools
import hashlib
import time
from dataclasses import dataclass
from importlib.resources import files
from pathlib import PurePath

from aiohttp import web
from pydantic import Field

from ncsd.server.page.loss import lossy_pairs
from ncsd.server.page.overview import Chart, Spot, overview_of
from ncsd.server.registry import Registry
from ncsd.server.watch.watcher import Watcher
from ncsd.service.access import Access
from ncsd.service.routes import route
from ncsd.wire.base import Message, Name
from ncsd.wire.codec import JSON, encode
from ncsd.wire.problems import NotFound

MAX_SPOTS = 200
# An overview is kept for at least this long, and for this many times what it took to make.
_KEPT_S = 1.5
_KEPT_COSTS = 20
# Cuts and loss come and go with no change to a record, so one is made anew after this much more.
_STALE_S = 4.0

_MEDIA = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    "Cache-Control": "private, no-cache",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
        "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
        "require-trusted-types-for 'script'"
    ),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class SpotsRequest(Message):
    hosts: list[Name] = Field(max_length=MAX_SPOTS)


class Spots(Message):
    spots: list[Spot]


@dataclass(frozen=True)
class _Document:
    body: bytes
    media: str
    etag: str

    @classmethod
    def of(cls, body: bytes, media: str, version: int = 0) -> "_Document":
        return cls(body, media, f"{hashlib.sha256(body).hexdigest()[:20]}-{version}")

    def respond(self, request: web.BaseRequest) -> web.Response:
        headers = _HEADERS | {"ETag": f'"{self.etag}"'}
        if any(held.value == self.etag for held in request.if_none_match or ()):
            return web.Response(status=304, headers=headers)
        return web.Response(body=self.body, headers=headers | {"Content-Type": self.media})


class PageRoutes:
    def __init__(self, registry: Registry, watcher: Watcher) -> None:
        self._registry, self._watcher = registry, watcher
        self._directory, self._memory = registry.directory, registry.memory
        self._model = registry.settings.model
        self._turn = asyncio.Lock()
        self._overview = _Document.of(b"", JSON)
        self._chart: Chart | None = None
        self._changes, self._kept_until = -1, 0.0

    @route("GET", "/", Access.OPEN, documented=False)
    async def page(self, request: web.BaseRequest) -> web.Response:
        return _static()["index.html"].respond(request)

    @route("GET", "/page/static/{name}", Access.OPEN, documented=False)
    async def static(self, request: web.BaseRequest, name: str) -> web.Response:
        if name not in _static():
            raise NotFound("the page has no such file")
        return _static()[name].respond(request)

    @route("GET", "/page/overview", Access.READ, documented=False)
    async def overview(self, request: web.BaseRequest) -> web.Response:
        """However many browsers ask, one overview is made at a time."""
        async with self._turn:
            spare_s = _STALE_S if self._changes == self._count_changes() else 0
            if time.monotonic() > self._kept_until + spare_s:
                await self._renew()
        return self._overview.respond(request)

    @route("POST", "/page/spots", Access.READ, documented=False)
    async def spots(self, body: SpotsRequest) -> Spots:
        """Where hosts that the overview leaves out lie on its map."""
        known = self._directory.records
        records = [known[name] for name in body.hosts if name in known]
        return Spots(spots=self._chart.spots(records) if self._chart else [])

    def _count_changes(self) -> int:
        return self._directory.changes + self._memory.table.changes

    async def _renew(self) -> None:
        changes, records = self._count_changes(), list(self._directory.records.values())
        recent = self._registry.recent_probes()
        losses = [loss.sides for loss in self._watcher.losses.found]

        def make() -> tuple[_Document, Chart | None, float]:
            started = time.thread_time()
            overview, chart = overview_of(records, self._memory, self._model, self._chart)
            names = [spot.name for spot in overview.spots[: len(overview.rtt_ms)]]
            shown = set(names)
            probes = recent._replace(records=[r for r in records if r.name in shown]).probes()
            overview = overview.model_copy(update={"lossy": lossy_pairs(names, probes, losses)})
            document = _Document.of(encode(overview, JSON), JSON, changes)
            return document, chart, time.thread_time() - started

        self._overview, self._chart, cost_s = await asyncio.to_thread(make)
        self._changes = changes
        self._kept_until = time.monotonic() + max(_KEPT_S, _KEPT_COSTS * cost_s)


@functools.cache
def _static() -> dict[str, _Document]:
    return {
        file.name: _Document.of(file.read_bytes(), media)
        for file in files(__package__).joinpath("static").iterdir()
        if (media := _MEDIA.get(PurePath(file.name).suffix))
    }
