"""Sending commands to Redis's primary, wherever that now is, within a time limit.

This uses redis-py's connections without its client and pool. Their timeouts go through
``asyncio.wait_for``, which before Python 3.12 can swallow a cancellation, and the pool keeps
connections to a primary that has become a replica.
"""

import asyncio
import time
from pathlib import Path
from typing import Any

from redis.asyncio.connection import Connection, SSLConnection, UnixDomainSocketConnection
from redis.exceptions import AuthenticationError, RedisError
from redis.exceptions import ConnectionError as ConnectionLost

from ncsd.errors import InputError
from ncsd.server.stores.redis_url import RedisUrl
from ncsd.wire.certificates import accept_plain_authorities

_SENTINEL_ASKED_S = 0.5
# A Sentinel that has been silent for longer no longer outvotes the others.
_SENTINEL_BELIEVED_S = 30.0


class RedisFailure(Exception):
    """A command failed. The message holds no password."""


class WrongPassword(RedisFailure):
    pass


class RedisLink:
    """``address`` is where the last command went."""

    def __init__(self, url: RedisUrl, tls_ca: Path | None) -> None:
        self.address = url.addresses[0]
        self._primary = _Connections(url, url.options, tls_ca)
        self._sentinels = _Sentinels(url, tls_ca) if url.primary else None

    async def call(self, *command: str | bytes | int) -> Any:
        """The reply, as RESP2 gives it. Raises RedisFailure."""
        if self._sentinels:
            self.address = await self._sentinels.primary()
        return await self._primary.call(self.address, *command)

    async def close(self) -> None:
        if self._sentinels:
            await self._sentinels.close()
        await self._primary.close()


class _Connections:
    """Any failure closes the idle ones, so that the next command looks its host up again."""

    def __init__(self, url: RedisUrl, options: dict[str, Any], tls_ca: Path | None) -> None:
        self._timeout_s = url.timeout_s
        self._idle: list[tuple[dict[str, Any], Any]] = []
        self._options = options | {"protocol": 2}
        self._options |= dict.fromkeys(("socket_timeout", "socket_connect_timeout"))
        if options.get("health_check_interval", 0) < 0:  # redis-py 5 would ping amid its greeting
            self._options["health_check_interval"] = 0
        self._kind: Any = UnixDomainSocketConnection if "path" in url.addresses[0] else Connection
        if url.tls:
            self._kind = SSLConnection
            self._options.setdefault("ssl_ca_certs", tls_ca and str(tls_ca))
            self._options.setdefault("ssl_check_hostname", options.get("ssl_cert_reqs") != "none")
            try:
                self._kind(**self._options).ssl_context.get()
            except (OSError, ValueError, TypeError) as error:
                raise InputError(
                    f"cannot set up TLS for Redis ({error}); "
                    "check --tls-ca, and the ssl_ options in --store"
                ) from None

    async def call(self, address: dict[str, Any], *command: str | bytes | int) -> Any:
        try:
            async with asyncio.timeout(self._timeout_s):
                if self._idle and self._idle[-1][0] == address:
                    try:
                        return await self._ask(*self._idle.pop(), command)
                    except ConnectionLost:
                        pass  # Redis may have closed it for being idle
                await self.close()
                connection = self._kind(**address, **self._options)
                if self._kind is SSLConnection and "ssl_include_verify_flags" not in self._options:
                    accept_plain_authorities(connection.ssl_context.get())
                return await self._ask(address, connection, command)
        except (RedisError, OSError, ValueError) as error:
            await self.close()
            # On a Unix socket, redis-py 5 wraps the refusal in another error.
            refused = any(isinstance(e, AuthenticationError) for e in (error, error.__cause__))
            kind = WrongPassword if refused else RedisFailure
            raise kind(self._reason(error)) from None

    async def close(self) -> None:
        while self._idle:
            await self._idle.pop()[1].disconnect(nowait=True)

    async def _ask(self, address: dict[str, Any], connection: Any, command: tuple[Any, ...]) -> Any:
        try:
            await connection.send_command(*command)
            reply = await connection.read_response()
        except BaseException:
            await connection.disconnect(nowait=True)
            raise
        self._idle.append((address, connection))
        return reply

    def _reason(self, error: Exception) -> str:
        # Redis repeats the arguments of a command that it does not know, such as a renamed AUTH.
        reason = str(error).partition(", with args")[0].partition(" script: ")[0]
        if password := self._options.get("password"):
            reason = reason.replace(repr(password), "the password")
        if "certificate verify failed" in reason and "mismatch" not in reason:
            reason = f"{reason.rstrip('.')}; give its authority with --tls-ca"
        return reason.rstrip(". ")[:300] or f"no answer within {self._timeout_s:g} s"


class _Sentinels:
    """Asks each all the time, since a deposed primary goes on taking writes for a while."""

    def __init__(self, url: RedisUrl, tls_ca: Path | None) -> None:
        self._url = url
        self._lines = [_Connections(url, url.sentinel_options, tls_ca) for _ in url.addresses]
        self._watchers: list[asyncio.Task[None]] = []
        self._told: dict[int, tuple[float, int, dict[str, Any]]] = {}  # when, epoch and address
        self._failures: dict[int, RedisFailure] = {}
        self._asked = asyncio.Event()

    async def primary(self) -> dict[str, Any]:
        """Of the latest failover that any Sentinel knows. With all down, it stays as it was."""
        if not self._watchers:
            self._watchers = [asyncio.create_task(self._watch(n)) for n in range(len(self._lines))]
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
        for line in self._lines:
            await line.close()

    async def _watch(self, index: int) -> None:
        line, address, name = self._lines[index], self._url.addresses[index], self._url.primary
        assert name is not None
        while True:
            try:
                state = await line.call(address, "SENTINEL", "MASTER", name)
                # During a failover, the state has the new epoch but still the old address.
                if found := await line.call(address, "SENTINEL", "GET-MASTER-ADDR-BY-NAME", name):
                    epoch = int(state[state.index(b"config-epoch") + 1])
                    primary = {"host": found[0].decode(), "port": int(found[1])}
                    self._told[index] = time.monotonic(), epoch, primary
            except RedisFailure as failure:
                self._failures[index] = failure
            if self._told or len(self._failures) == len(self._lines):
                self._asked.set()
            await asyncio.sleep(_SENTINEL_ASKED_S)
