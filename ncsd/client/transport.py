"""One HTTP exchange with a daemon: bounded in time and size, with fail-over between URLs."""

import asyncio
import copy
import os
import ssl
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal
from urllib.parse import quote, urlencode

import aiohttp
from pydantic import BaseModel
from yarl import URL

from ncsd.client.names import HttpResolver, is_awaited
from ncsd.errors import InputError
from ncsd.wire.base import NAME_RULE
from ncsd.wire.certificates import SystemTrust, trusting_context
from ncsd.wire.codec import JSON, MSGPACK, PACKED, M, decode, encode, media_type
from ncsd.wire.large import decoded, read_whole
from ncsd.wire.problems import ApiError, Problem, Unavailable, from_problem
from ncsd.wire.proofs import Prover

MAX_REPLY_BYTES = 64 << 20
# Shorter than a daemon's own idle limit, so that it never closes a connection as we reuse it.
_KEEP_ALIVE_S = 7.0
# nginx takes a request line of at most 8 KiB, and other proxies about as much.
_MAX_TARGET_BYTES = 7500
_NO_TIMEOUT = aiohttp.ClientTimeout()


@dataclass(frozen=True, slots=True)
class Call:
    """A request, apart from whom it goes to."""

    method: Literal["GET", "POST", "PUT", "DELETE"]
    path: str
    query: BaseModel | None = None
    body: BaseModel | None = None
    timeout_s: float | None = None
    max_reply_bytes: int = MAX_REPLY_BYTES


def trust(ca_file: Path | None) -> ssl.SSLContext:
    """What to check a daemon's certificate against: this file, or else the system's store."""
    return SystemTrust(ssl.PROTOCOL_TLS_CLIENT) if ca_file is None else trusting_context(ca_file)


def segment(name: str) -> str:
    """A name as one segment of a path."""
    return quote(name, safe="").replace(".", "%2E")


class Transport:
    """Sends calls to one of several equivalent daemons, staying with the last that answered."""

    def __init__(
        self,
        urls: Sequence[str] = (),
        *,
        token: Callable[[], str | None] = lambda: None,
        prover: Prover | None = None,
        tls: ssl.SSLContext | bool,
        timeout_s: float,
        keep_alive: bool = True,
        connections: int = 100,
    ) -> None:
        """A user has a ``token`` to send, and a daemon a ``prover``.

        A call past the ``connections`` waits for one, within its time. 0 is no limit.
        """
        self.urls = list(urls)
        self._token, self._prover = token, prover
        self._tls = tls
        self._timeout_s = timeout_s
        self._keep_alive = keep_alive
        self._connections = connections
        self._session: aiohttp.ClientSession | None = None

    @property
    def session(self) -> aiohttp.ClientSession:
        if self._session is None:
            pool = partial(
                aiohttp.TCPConnector,
                ssl=self._tls,
                resolver=HttpResolver(),
                limit=self._connections,
            )
            connector = (
                pool(keepalive_timeout=_KEEP_ALIVE_S)
                if self._keep_alive
                else pool(force_close=True)
            )
            self._session = aiohttp.ClientSession(
                connector=connector,
                auto_decompress=False,
                cookie_jar=aiohttp.DummyCookieJar(),
                skip_auto_headers=("Accept-Encoding", "User-Agent"),
            )
        return self._session

    def authorization(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {token}"} if (token := self._token()) else {}

    async def aclose(self) -> None:
        if self._session is not None:
            session, self._session = self._session, None
            await session.close()

    async def ask(self, call: Call, reply: type[M]) -> M:
        failures = []
        for url in tuple(self.urls):
            try:
                return await self.ask_at(url, call, reply)
            except Unavailable as failure:
                failures.append(str(failure))
                self.urls.remove(url)
                self.urls.append(url)
        raise Unavailable("; ".join(failures))

    async def move(self, call: Call, reply: type[M], suits: Callable[[M], bool]) -> M | None:
        """Stay with the first daemon whose reply suits, if any does.

        The present URL comes last, and on a new connection, which a balancer may send elsewhere.
        """
        present, *others = self.urls
        for url in *others, present:
            trial = copy.copy(self)
            trial._session = None
            try:
                with suppress(ApiError):
                    if suits(answer := await trial.ask_at(url, call, reply)):
                        self.urls.sort(key=url.__ne__)
                        if url == present:
                            self._session, trial._session = trial._session, self._session
                        return answer
            finally:
                await trial.aclose()
        return None

    async def ask_at(
        self,
        url: str,
        call: Call,
        reply: type[M],
        *,
        certified_name: str | None = None,
        prover: Prover | None = None,
    ) -> M:
        """``certified_name`` is the name to expect in the certificate, if not the URL's host."""
        prover = prover or self._prover
        for _ in range(prover.tries if prover else 1):
            response, data = await self._exchange(url, call, certified_name, prover)
            if not (prover and prover.is_asked_again(response.status, response.headers)):
                return await _interpret(response, data, url, reply)
        raise Unavailable(f"{url} answers each proof with a new nonce: too many daemons share it")

    async def _exchange(
        self, url: str, call: Call, certified_name: str | None, prover: Prover | None
    ) -> tuple[aiohttp.ClientResponse, bytes]:
        method, target, body = _spelt(call)
        headers = {"Accept": PACKED}
        headers |= prover.headers(method, target, body) if prover else self.authorization()
        if body:
            headers["Content-Type"] = MSGPACK
        timeout_s = call.timeout_s or self._timeout_s
        try:
            # Not aiohttp's own timeout, which can swallow a cancellation that comes with it.
            async with (
                asyncio.timeout(timeout_s),
                self.session.request(
                    method,
                    URL(url + target, encoded=True),
                    data=body or None,
                    headers=headers,
                    allow_redirects=False,
                    server_hostname=certified_name,
                    timeout=_NO_TIMEOUT,
                ) as response,
            ):
                return response, await _read(response, url, call.max_reply_bytes)
        except TimeoutError as error:
            late = "was not looked up" if is_awaited(URL(url).raw_host or "") else "did not answer"
            raise Unavailable(f"{url} {late} within {timeout_s:g} s") from error
        except (aiohttp.ClientError, OSError) as error:
            raise Unavailable(f"cannot reach {url}: {_reason(error)}") from error


def _spelt(call: Call) -> tuple[str, str, bytes]:
    """The method, target and body. A query that is too long for a URL is posted."""
    if len(call.path) > _MAX_TARGET_BYTES:
        raise InputError(f"a name is too long: it must have {NAME_RULE}")
    target = call.path + _query_string(call.query)
    if call.query and len(target) > _MAX_TARGET_BYTES:
        return "POST", call.path, encode(call.query)
    return call.method, target, b"" if call.body is None else encode(call.body, PACKED)


def _query_string(query: BaseModel | None) -> str:
    fields = {} if query is None else query.model_dump(exclude_defaults=True)
    return "?" + urlencode(fields, doseq=True, quote_via=quote) if fields else ""


async def _read(response: aiohttp.ClientResponse, url: str, limit: int) -> bytes:
    if (data := await read_whole(response.content, limit)) is None:
        raise Unavailable(f"{url} sent a reply of more than {limit} bytes")
    return data


async def _interpret(response: aiohttp.ClientResponse, data: bytes, url: str, reply: type[M]) -> M:
    failure: ApiError
    try:
        if 200 <= response.status < 300:
            return await decoded(data, reply, media_type(response.content_type))
        failure = from_problem(decode(data, Problem, JSON))
    except InputError:
        failure = Unavailable(
            f"{url} does not answer as ncsd does (HTTP {response.status}); check the URL"
        )
    raise failure


def _reason(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        why = getattr(error.certificate_error, "verify_message", "not trusted")
        return f"its certificate is refused ({why}); give its authority with --tls-ca"
    if isinstance(error, aiohttp.ClientSSLError):
        return "the TLS handshake failed; if it serves plain HTTP, use http://"
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "its name does not resolve"
    if isinstance(error, aiohttp.ClientConnectorError):
        why = os.strerror(error.errno).lower() if error.errno else "no connection"
        return f"{why}; is ncsd running there?"
    return "the connection was lost; if it serves TLS, use https://"
