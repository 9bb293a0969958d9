"""``/v1/streams``."""

import asyncio
from collections.abc import Iterator
from pathlib import Path

from aiohttp import WSMessage, WSMsgType, web
from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from ncsd.errors import InputError
from ncsd.jobs.streams.keeper import Keeper, Kept
from ncsd.jobs.streams.vectors import answer, nullable
from ncsd.service.access import Access
from ncsd.service.dispatch import reply_with
from ncsd.service.routes import route
from ncsd.wire.codec import JSON, MSGPACK, encode, media_type
from ncsd.wire.large import decoded
from ncsd.wire.problems import ApiError, BadRequest, NotFound, TooMany, to_problem
from ncsd.wire.streams import (
    MAX_PUSH_BYTES,
    Push,
    Stream,
    StreamList,
    StreamRequest,
    StreamUpdates,
    Subspace,
)

MAX_SOCKETS = 64
MAX_WAITING_PUSHES = 256
MAX_WAITING_ENTRIES = 4_000_000
SOCKET_IDLE_S = 3600.0
_SEND_TIMEOUT_S = 60.0


class StreamRoutes:
    def __init__(self, state_dir: Path | None) -> None:
        self._keeper = Keeper(state_dir)
        self._sockets = self._waiting_pushes = self._waiting_entries = self._vectors = 0
        self._socket_turn = asyncio.Lock()

    def trouble(self) -> str | None:
        streams = self._keeper.streams.values()
        return next((f"the stream {k.name!r}: {k.problem}" for k in streams if k.problem), None)

    async def keep_saved(self) -> None:
        await self._keeper.keep_saved()

    async def aclose(self) -> None:
        await self._keeper.aclose()

    @route("POST", "/v1/streams", Access.WRITE, status=201)
    async def create_stream(self, body: StreamRequest) -> Stream:
        """Start tracking the subspace of a stream of vectors."""
        return (await self._keeper.create(body)).summary()

    @route("GET", "/v1/streams", Access.READ)
    async def list_streams(self) -> StreamList:
        """This node's streams."""
        streams = self._keeper.streams
        return StreamList(streams=[streams[name].summary() for name in sorted(streams)])

    @route("GET", "/v1/streams/{name}", Access.READ)
    async def get_stream(self, name: str) -> Stream:
        """One stream's settings and counts."""
        return self._keeper.find(name).summary()

    @route("DELETE", "/v1/streams/{name}", Access.WRITE)
    async def delete_stream(self, name: str) -> Stream:
        """Delete a stream and its file."""
        return (await self._keeper.delete(name)).summary()

    @route("GET", "/v1/streams/{name}/subspace", Access.WRITE)
    async def get_subspace(self, name: str) -> Subspace:
        """The subspace that the stream has learnt."""
        tracker = self._keeper.find(name).tracker
        return await self._keeper.work(
            lambda: Subspace.model_construct(basis=nullable(tracker.basis), vectors=tracker.vectors)
        )

    @route(
        "POST",
        "/v1/streams/{name}/vectors",
        Access.WRITE,
        max_body_bytes=MAX_PUSH_BYTES,
        reply=StreamUpdates,
    )
    async def push_vectors(self, name: str, body: Push, request: web.BaseRequest) -> web.Response:
        """Fill vectors and learn from them, in order. A refused batch changes nothing."""
        kept = self._keeper.find(name)
        if (
            self._waiting_pushes >= MAX_WAITING_PUSHES
            or self._waiting_entries >= MAX_WAITING_ENTRIES
        ):
            raise TooMany("vectors arrive faster than the node can take them; wait, and resend")
        media = media_type(request.headers.get("Accept", ""))
        return reply_with(await self._push(kept, body, media), media)

    @route("GET", "/v1/streams/{name}/socket", Access.WRITE, documented=False)
    async def stream_socket(self, name: str, request: web.BaseRequest) -> web.StreamResponse:
        """A WebSocket that answers each push before it reads the next, which is back-pressure."""
        kept = self._keeper.find(name)
        if self._sockets >= MAX_SOCKETS:
            raise TooMany(f"a node takes {MAX_SOCKETS} WebSockets for its streams; close one")
        self._sockets += 1
        try:
            socket = await accept(request, MAX_PUSH_BYTES)
            try:
                while self._keeper.streams.get(name) is kept:
                    message = await socket.receive(SOCKET_IDLE_S)
                    if message.type not in (WSMsgType.TEXT, WSMsgType.BINARY):
                        break
                    reply, kind = await self._answer(kept, message)
                    async with asyncio.timeout(_SEND_TIMEOUT_S):
                        await socket.send_frame(reply, kind)
            except OSError:
                # Closing would wait, for ever, to send what the other end does not read.
                if request.transport:
                    request.transport.abort()
            return socket
        finally:
            self._sockets -= 1

    def metrics(self) -> Iterator[Metric]:
        yield GaugeMetricFamily("ncsd_node_streams", "Streams held.", len(self._keeper.streams))
        yield CounterMetricFamily("ncsd_node_stream_vectors", "Vectors pushed.", self._vectors)

    async def _answer(self, kept: Kept, message: WSMessage) -> tuple[bytes, WSMsgType]:
        """Text is JSON and binary is msgpack, both ways. A problem is always text."""
        media = JSON if message.type is WSMsgType.TEXT else MSGPACK
        try:
            async with self._socket_turn:  # decoded, a message takes several times its size
                if self._keeper.streams.get(kept.name) is not kept:
                    raise NotFound("the stream has been deleted")
                push = await decoded(message.data, Push, media, limited=True)
                reply = await self._push(kept, push, media)
        except (ApiError, InputError) as error:
            refusal = error if isinstance(error, ApiError) else BadRequest(str(error))
            reply, media = encode(to_problem(refusal), JSON), JSON
        return reply, WSMsgType.TEXT if media == JSON else WSMsgType.BINARY

    async def _push(self, kept: Kept, push: Push, media: str) -> bytes:
        vectors = max(len(push.vectors), 1)
        entries = vectors * kept.tracker.dimension
        self._waiting_pushes += 1
        self._waiting_entries += entries
        try:
            reply = await self._keeper.work(lambda: answer(push, kept.tracker, media))
        finally:
            self._waiting_pushes -= 1
            self._waiting_entries -= entries
        self._vectors += vectors
        self._keeper.unsaved.set()
        return reply


async def accept(request: web.BaseRequest, max_message_bytes: int) -> web.WebSocketResponse:
    """Answer a request for a WebSocket, or refuse any other."""
    socket = web.WebSocketResponse(
        max_msg_size=max_message_bytes, compress=False, timeout=2, decode_text=False
    )
    if request.method != "GET" or not socket.can_prepare(request).ok:
        raise BadRequest("this route is a WebSocket")
    try:
        await socket.prepare(request)
    except OSError:
        raise BadRequest("the connection was lost") from None
    return socket
