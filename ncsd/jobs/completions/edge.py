"""The line between two neighbours of a job, which outlives any one WebSocket."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import numpy as np
from aiohttp import ClientError, ClientWebSocketResponse, WSMsgType, web

from ncsd.errors import InputError
from ncsd.solvers.completion import Share
from ncsd.wire.codec import MSGPACK, encode
from ncsd.wire.completions import Frame, Terms
from ncsd.wire.large import decoded
from ncsd.wire.problems import TooLarge

Socket: TypeAlias = ClientWebSocketResponse | web.WebSocketResponse

_FRAME_OVERHEAD_BYTES = 4096
_ALIVE = encode(Frame())


def framed(share: Share) -> bytes:
    factor = share.factor.astype("<f8", copy=False).tobytes()
    return encode(Frame(iteration=share.iteration, calm=share.calm, factor=factor))


class Edge:
    """``lost`` is why nothing more will come. ``silent_s`` is counted up by the job's clock.

    A neighbour is never more than one iteration away, so two shares each way are all that it
    holds, and all that a new WebSocket needs to carry on where a broken one stopped.
    """

    def __init__(self, terms: Terms, on_news: Callable[[], None]) -> None:
        self.inbox: deque[Share] = deque()
        self.lost: str | None = None
        self.met = False
        self.silent_s = 0.0
        self.last_error: str | None = None
        self.max_frame_bytes = 8 * terms.rows * terms.rank + _FRAME_OVERHEAD_BYTES
        self._terms = terms
        self._on_news = on_news
        self._expected = 0
        self._outbox: deque[bytes] = deque(maxlen=2)
        self._posted = 0
        self._farewell: str | None = None
        self._due = asyncio.Event()
        self._gone = asyncio.Event()
        self._lines: list[asyncio.Task[None]] = []

    @property
    def over(self) -> bool:
        """Leaving, it still takes calls until the neighbour answers: the last share matters."""
        return self.lost is not None or (self._farewell is not None and not self.met)

    def post(self, frame: bytes) -> None:
        self._outbox.append(frame)
        self._posted += 1
        self._due.set()

    def beat(self) -> None:
        self._due.set()

    def lose(self, reason: str) -> None:
        self.lost = self.lost or reason
        self._gone.set()
        self.leave("it dropped this host")
        self._on_news()

    def leave(self, reason: str) -> None:
        """Send what is posted, and then this."""
        self._farewell = self._farewell or reason
        self._due.set()

    def hang_up(self) -> None:
        for line in self._lines:
            line.cancel()

    async def parted(self) -> None:
        """Wait until both ends have said farewell."""
        if self.met:
            await self._gone.wait()
        if self._lines:
            await asyncio.wait(self._lines[1:])

    async def run(self, socket: Socket) -> None:
        """Talk over this WebSocket, in place of any earlier one, until either end stops."""
        self.hang_up()
        reading = asyncio.create_task(self._read(socket))
        lines = self._lines = [reading, asyncio.create_task(self._write(socket))]
        try:
            await asyncio.wait([reading])
            if self.lost and not reading.cancelled():
                await asyncio.wait(lines, timeout=1)  # lets our own farewell out
        finally:
            for line in lines:
                line.cancel()

    async def _write(self, socket: Socket) -> None:
        sent = 0
        with suppress(ClientError, OSError):
            await socket.send_bytes(encode(Frame(terms=self._terms)))
            while True:
                self._due.clear()
                farewell, fresh, sent = self._farewell, self._posted - sent, self._posted
                for frame in list(self._outbox)[-fresh:] if fresh else [_ALIVE]:
                    await socket.send_bytes(frame)
                if farewell:
                    await socket.send_bytes(encode(Frame(farewell=farewell)))
                    return
                await self._due.wait()

    async def _read(self, socket: Socket) -> None:
        agreed = False
        while not self.lost:
            try:
                message = await socket.receive()
            except (ClientError, OSError):
                return
            if message.type is not WSMsgType.BINARY:
                return
            try:
                frame = await decoded(message.data, Frame, MSGPACK, limited=True)
                if not agreed:
                    self._compare(frame.terms)
                agreed = self.met = True
                self.silent_s, self.last_error = 0.0, None
                self._take(frame)
            except (InputError, TooLarge) as error:
                self.lose(str(error)[:300])

    def _compare(self, theirs: Terms | None) -> None:
        if theirs is None:
            raise InputError("it did not state its terms")
        for term, ours in self._terms:
            if term == "graph" and theirs.graph != ours:
                raise InputError("its job has other hosts or edges than this one")
            if (other := getattr(theirs, term)) != ours:
                raise InputError(f"its job has {term} = {other}, and this one {ours}")

    def _take(self, frame: Frame) -> None:
        if frame.farewell:
            self.lose(frame.farewell)
        elif frame.factor is not None and frame.iteration >= self._expected:
            shape = self._terms.rows, self._terms.rank
            if len(frame.factor) != 8 * shape[0] * shape[1]:
                raise InputError("it sent a factor of the wrong size")
            if frame.iteration > self._expected or len(self.inbox) >= 2:
                raise InputError("it is out of step; was its job started again?")
            factor = np.frombuffer(frame.factor, "<f8").reshape(shape)
            self.inbox.append(Share(frame.iteration, factor, frame.calm))
            self._expected += 1
            self._on_news()
