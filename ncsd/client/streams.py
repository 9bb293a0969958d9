"""The client's calls to a node's ``/v1/streams``."""

import asyncio
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from typing import Any, TypeAlias

import aiohttp

from ncsd.client.transport import MAX_REPLY_BYTES, Call, Transport, segment
from ncsd.client.websocket import websocket
from ncsd.wire.codec import JSON, checked, decode, encode
from ncsd.wire.problems import Problem, Unavailable, from_problem
from ncsd.wire.rows import pack_floats, unpack_floats
from ncsd.wire.streams import (
    Push,
    Step,
    Stream,
    StreamList,
    StreamRequest,
    StreamUpdate,
    StreamUpdates,
    Subspace,
)

#: A list, or a NumPy array. None and NaN are missing entries.
Numbers: TypeAlias = Iterable[float | None]

_SOCKET_TIMEOUT_S = 60.0


class StreamSocket:
    """One WebSocket to a stream. ``push`` waits for its answer, so a sender cannot run ahead.

    A push that is cancelled may still be learnt from. Its answer is thrown away.
    """

    def __init__(self, socket: aiohttp.ClientWebSocketResponse) -> None:
        self._socket = socket
        self._turn = asyncio.Lock()
        self._answer_is_owed = False

    async def push(self, vectors: Iterable[Numbers]) -> list[StreamUpdate]:
        data = encode(_batch(vectors))
        async with self._turn:
            try:
                async with asyncio.timeout(_SOCKET_TIMEOUT_S):
                    if self._answer_is_owed:
                        await self._socket.receive()
                    self._answer_is_owed = True  # send_bytes queues all of it before it waits
                    await self._socket.send_bytes(data)
                    reply = await self._socket.receive()
                    self._answer_is_owed = False
            except (aiohttp.ClientError, OSError) as error:
                await self._socket.close()
                raise Unavailable("the stream's WebSocket was lost") from error
        if reply.type is aiohttp.WSMsgType.TEXT:
            raise from_problem(decode(reply.data, Problem, JSON))
        if reply.type is not aiohttp.WSMsgType.BINARY:
            raise Unavailable("the node closed the stream's WebSocket")
        return _unpacked(decode(reply.data, StreamUpdates))


class StreamCalls:
    _transport: Transport

    async def create_stream(
        self,
        name: str,
        *,
        dimension: int,
        rank: int,
        step: Step = "auto",
        rate: float | None = None,
        seed: int = 0,
    ) -> Stream:
        """Have the node track the subspace of vectors with ``dimension`` entries."""
        fields = {"name": name, "dimension": dimension, "rank": rank, "step": step, "rate": rate}
        body = checked(StreamRequest, fields | {"seed": seed})
        return await self._transport.ask(Call("POST", "/v1/streams", body=body), Stream)

    async def streams(self) -> list[Stream]:
        return (await self._transport.ask(Call("GET", "/v1/streams"), StreamList)).streams

    async def delete_stream(self, name: str) -> Stream:
        return await self._transport.ask(Call("DELETE", _path(name)), Stream)

    async def push(self, name: str, vectors: Iterable[Numbers]) -> list[StreamUpdate]:
        """Each vector filled, with its residual and flag. A refused batch changes nothing."""
        call = Call("POST", f"{_path(name)}/vectors", body=_batch(vectors))
        return _unpacked(await self._transport.ask(call, StreamUpdates))

    async def subspace(self, name: str) -> Subspace:
        return await self._transport.ask(Call("GET", f"{_path(name)}/subspace"), Subspace)

    @asynccontextmanager
    async def stream_socket(self, name: str) -> AsyncIterator[StreamSocket]:
        """Push over one WebSocket while the block runs."""
        transport = self._transport
        url, connector = f"{transport.urls[0]}{_path(name)}/socket", transport.session.connector
        async with websocket(connector, url, transport.authorization(), MAX_REPLY_BYTES) as socket:
            yield StreamSocket(socket)


def _batch(vectors: Iterable[Numbers]) -> Push:
    push = checked(Push, {"vectors": [_packed(vector) for vector in vectors]})
    packed = [pack_floats(each) if isinstance(each, list) else each for each in push.vectors]
    return Push.model_construct(vectors=packed)


def _packed(vector: Any) -> Any:
    """An array of numbers needs no check of each entry, which halves the cost of a push."""
    is_array = getattr(vector, "ndim", None) == 1 and vector.dtype.kind in "fiu"
    if not is_array or hasattr(vector, "mask"):  # a masked array lists what it hides as None
        return vector.tolist() if hasattr(vector, "tolist") else vector
    return vector.__array__().astype("<f8").tobytes()


def _unpacked(reply: StreamUpdates) -> list[StreamUpdate]:
    updates = []
    for each in reply.updates:
        if isinstance(filled := each.filled, bytes):
            filled = unpack_floats(filled)
        updates.append(StreamUpdate.model_construct(None, **vars(each) | {"filled": filled}))
    return updates


def _path(name: str) -> str:
    return f"/v1/streams/{segment(name)}"
