"""A TCP relay on loopback, for cutting the line between two programs."""

import asyncio
from contextlib import suppress


class Relay:
    """New connections go to the port ``target``, as they would through a name or a balancer."""

    def __init__(self, target):
        self.target = target
        self._flowing, self._refusing = asyncio.Event(), False
        self._writers, self._tasks = set(), set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._serve, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        self.mend()
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.reset()
        self._flowing.set()
        await asyncio.gather(*self._tasks)

    def reset(self):
        """Break every connection, and each new one."""
        self._refusing = True
        for writer in self._writers:
            writer.transport.abort()

    def stall(self):
        """Hold all bytes until ``mend``, as a network that drops packets does."""
        self._flowing.clear()

    def mend(self):
        self._refusing = False
        self._flowing.set()

    async def _serve(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        writers = {writer}
        with suppress(OSError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target)
            writers.add(far_writer)
            self._writers |= writers
            if not self._refusing:
                await asyncio.gather(self._copy(reader, far_writer), self._copy(far_reader, writer))
        self._writers -= writers
        for each in writers:
            each.close()

    async def _copy(self, reader, writer):
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                await self._flowing.wait()
                writer.write(data)
                await writer.drain()
        writer.close()
