"""The client for programs that do not use asyncio."""

import asyncio
import functools
import threading
import weakref
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from ncsd.client.asynchronous import DEFAULT_URL, Client
from ncsd.errors import NcsdError

P = ParamSpec("P")
T = TypeVar("T")


def _blocking(
    method: Callable[Concatenate[Client, P], Coroutine[Any, Any, T]],
) -> Callable[Concatenate["BlockingClient", P], T]:
    def call(self: "BlockingClient", /, *args: P.args, **kwargs: P.kwargs) -> T:
        if not self._closer.alive:
            raise NcsdError("this client is closed")
        coroutine = method(self._client, *args, **kwargs)
        future = asyncio.run_coroutine_threadsafe(coroutine, self._loop)
        try:
            return future.result()
        except CancelledError:
            raise NcsdError("this client is closed") from None
        finally:
            future.cancel()  # after Ctrl-C, nobody waits for the answer

    functools.update_wrapper(call, method)
    return call


class BlockingClient:
    """``Client`` with methods that wait for their answer. Use it with ``with``, or call ``close``.

    It has a thread of its own, so it serves many threads, and works inside a notebook's loop.
    """

    def __init__(
        self,
        url: str | Sequence[str] = DEFAULT_URL,
        *,
        token: str | None = None,
        tls_ca: str | Path | None = None,
        timeout_s: float = 30.0,
    ) -> None:
        self._client = Client(url, token=token, tls_ca=tls_ca, timeout_s=timeout_s)
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=_serve, args=(self._loop, self._client), daemon=True)
        self._thread.start()
        self._closer = weakref.finalize(self, _stop, self._loop, self._thread)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._closer()

    distance = _blocking(Client.distance)
    nearest = _blocking(Client.nearest)
    matrix = _blocking(Client.matrix)
    hosts = _blocking(Client.hosts)
    host = _blocking(Client.host)
    summary = _blocking(Client.summary)
    events = _blocking(Client.events)
    status = _blocking(Client.status)
    place = _blocking(Client.place)
    detour = _blocking(Client.detour)
    add_target = _blocking(Client.add_target)
    targets = _blocking(Client.targets)
    remove_target = _blocking(Client.remove_target)
    start_completion = _blocking(Client.start_completion)
    start_fleet_completion = _blocking(Client.start_fleet_completion)
    completions = _blocking(Client.completions)
    completion = _blocking(Client.completion)
    completed_columns = _blocking(Client.completed_columns)
    delete_completion = _blocking(Client.delete_completion)
    create_stream = _blocking(Client.create_stream)
    streams = _blocking(Client.streams)
    delete_stream = _blocking(Client.delete_stream)
    push = _blocking(Client.push)
    subspace = _blocking(Client.subspace)


def _serve(loop: asyncio.AbstractEventLoop, client: Client) -> None:
    loop.run_forever()
    loop.run_until_complete(_wind_up(client))
    loop.close()


async def _wind_up(client: Client) -> None:
    unfinished = asyncio.all_tasks() - {asyncio.current_task()}
    for task in unfinished:
        task.cancel()
    await asyncio.gather(*unfinished, return_exceptions=True)
    await client.close()


def _stop(loop: asyncio.AbstractEventLoop, thread: threading.Thread) -> None:
    loop.call_soon_threadsafe(loop.stop)
    if thread is not threading.current_thread():
        thread.join()
