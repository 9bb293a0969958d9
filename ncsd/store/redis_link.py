"""redis-py's client, for Redis's primary wherever that now is, with one kind of failure."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager, suppress
from typing import Any

from redis.asyncio import ConnectionPool, Redis
from redis.asyncio.connection import Connection
from redis.asyncio.retry import Retry
from redis.asyncio.sentinel import SentinelConnectionPool, SentinelManagedConnection
from redis.backoff import NoBackoff
from redis.exceptions import AuthenticationError, RedisError
from redis.exceptions import ConnectionError as ConnectionLost

from ncsd.client.names import look_up
from ncsd.store.redis_url import RedisUrl
from ncsd.wire.problems import Unavailable

_SENTINEL_ASKED_S = 0.5
# A Sentinel that has been silent for longer no longer outvotes the others.
_SENTINEL_BELIEVED_S = 30.0
# Redis or a firewall may have closed a connection for being idle.
_RETRY = Retry(NoBackoff(), 1, (ConnectionLost,))


class RedisFailure(Exception):
    """A command failed. The message holds no password."""


class WrongPassword(RedisFailure):
    pass


class RedisLink:
    """``address`` is where the Sentinels sent the last command, if there are any."""

    def __init__(self, url: RedisUrl) -> None:
        self.address: tuple[str, int] | tuple[()] = ()
        self._sentinels = _Sentinels(url) if url.primary else None
        self._client = _client(url.options, self._sentinels)

    async def call(self, *command: str | bytes | int) -> Any:
        """The reply, as redis-py parses it. Raises RedisFailure."""
        async with _commanding(self._client) as execute:
            if isinstance(pool := self._client.connection_pool, SentinelConnectionPool):
                # The pool asks only as it connects, so it would stay with a deposed primary.
                self.address = await pool.get_master_address()  # type: ignore[no-untyped-call]
            return await execute(*command)

    async def close(self) -> None:
        if self._sentinels:
            await self._sentinels.close()
        await _disconnect(self._client)


class _Sentinels:
    """In place of redis-py's ``Sentinel``, which believes the first one that answers.

    This asks each all the time, since one may have missed a failover, and a deposed primary goes
    on taking writes for a while.
    """

    def __init__(self, url: RedisUrl) -> None:
        self.name = url.primary
        self._clients = [_client(options) for options in url.sentinels]
        self._watchers: list[asyncio.Task[None]] = []
        self._told: dict[int, tuple[float, int, tuple[str, int]]] = {}  # when, epoch and address
        self._failures: dict[int, RedisFailure] = {}
        self._asked = asyncio.Event()

    async def discover_master(self, _name: str) -> tuple[str, int]:
        """Of the latest failover that any Sentinel knows. With all down, it stays as it was."""
        if not self._watchers:
            self._watchers = [
                asyncio.create_task(self._watch(index)) for index in range(len(self._clients))
            ]
        await self._asked.wait()
        if not self._told:
            reason = f"no Sentinel names the primary: {self._failures[0]}"
            if all(isinstance(failure, WrongPassword) for failure in self._failures.values()):
                raise WrongPassword(f"{reason}; give theirs as ?sentinel_password=")
            raise RedisFailure(reason)
        since = max(at for at, _, _ in self._told.values()) - _SENTINEL_BELIEVED_S
        return max(self._told.values(), key=lambda told: (told[0] > since, told[1]))[2]

    async def close(self) -> None:
        for watcher in self._watchers:
            watcher.cancel()
        await asyncio.gather(*self._watchers, return_exceptions=True)
        await asyncio.gather(*map(_disconnect, self._clients))

    async def _watch(self, index: int) -> None:
        while True:
            try:
                async with _commanding(self._clients[index]) as execute:
                    state = await execute("SENTINEL", "MASTER", self.name)
                    # During a failover, the state has the new epoch but still the old address.
                    found = await execute("SENTINEL", "GET-MASTER-ADDR-BY-NAME", self.name)
                if found:
                    epoch = int(state[state.index(b"config-epoch") + 1])
                    self._told[index] = time.monotonic(), epoch, (found[0].decode(), int(found[1]))
            except RedisFailure as failure:
                self._failures[index] = failure
            if self._told or len(self._failures) == len(self._clients):
                self._asked.set()
            await asyncio.sleep(_SENTINEL_ASKED_S)


class _ByName(Connection):
    """Takes its host's addresses from ``look_up``, so that a slow resolver is waited for once."""

    async def _connect(self) -> None:
        try:
            *others, last = await look_up(self.host)
        except Unavailable as error:
            raise RedisError(str(error)) from None
        for ip in others:
            with suppress(OSError):
                return await self._connect_to(ip)
        return await self._connect_to(last)

    async def _connect_to(self, ip: str) -> None:
        self._ip = ip
        await super()._connect()  # type: ignore[no-untyped-call]

    def _connection_arguments(self) -> Mapping[str, Any]:
        arguments = {**super()._connection_arguments(), "host": self._ip}
        return arguments | {"server_hostname": self.host} if "ssl" in arguments else arguments


def _client(options: dict[str, Any], sentinels: _Sentinels | None = None) -> Redis:
    options = options | {"retry": _RETRY}
    if issubclass(kind := options["connection_class"], Connection):  # not for a Unix socket
        bases = (_ByName, SentinelManagedConnection, kind) if sentinels else (_ByName, kind)
        options["connection_class"] = type(kind.__name__, bases, {})
    if sentinels:
        return Redis.from_pool(SentinelConnectionPool(sentinels.name, sentinels, **options))  # type: ignore[no-untyped-call]
    return Redis.from_pool(ConnectionPool(**options))


@asynccontextmanager
async def _commanding(client: Redis) -> AsyncIterator[Callable[..., Awaitable[Any]]]:
    """Gives the client's ``execute_command``, and turns its errors into RedisFailure."""
    task = asyncio.current_task()
    assert task is not None
    cancellations = task.cancelling()
    try:
        yield client.execute_command
    except (RedisError, OSError, ValueError) as error:
        # The pool would keep connections to a primary that has become a replica.
        await _disconnect(client)
        kind = WrongPassword if isinstance(error, AuthenticationError) else RedisFailure
        raise kind(
            _reason(error, client.connection_pool.connection_kwargs.get("password"))
        ) from None
    finally:
        # redis-py sends through `wait_for`, which before Python 3.12 can swallow one.
        if task.cancelling() > cancellations:
            raise asyncio.CancelledError


async def _disconnect(client: Redis) -> None:
    with suppress(RedisError):
        await client.connection_pool.disconnect(inuse_connections=False)


def _reason(error: Exception, password: str | None) -> str:
    # Redis repeats the arguments of a command that it does not know, such as a renamed AUTH.
    reason = str(error).partition(", with args")[0].partition(" script: ")[0]
    if password:
        reason = reason.replace(repr(password), "the password")
    if "certificate verify failed" in reason and "mismatch" not in reason:
        reason = f"{reason.rstrip('.')}; give its authority with --tls-ca"
    return reason.rstrip(". ")[:300]
