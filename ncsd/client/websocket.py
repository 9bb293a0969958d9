"""Opening a WebSocket to a daemon, under the same rules as any other request."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import partial

import aiohttp
from yarl import URL

from ncsd.errors import InputError
from ncsd.wire.codec import JSON, decode
from ncsd.wire.problems import Problem, Unavailable, from_problem
from ncsd.wire.proofs import Prover

_MAX_PROBLEM_BYTES = 1 << 16
_OPEN_TIMEOUT_S = 60.0
_CLOSE_TIMEOUT_S = 1.0


@asynccontextmanager
async def websocket(
    connector: aiohttp.BaseConnector | None,
    url: str,
    headers: dict[str, str],
    max_message_bytes: int,
    *,
    certified_name: str | None = None,
    prover: Prover | None = None,
    timeout_s: float = _OPEN_TIMEOUT_S,
) -> AsyncIterator[aiohttp.ClientWebSocketResponse]:
    """Open a WebSocket. A refusal is raised as the daemon's own ``ApiError``."""
    async with aiohttp.ClientSession(
        connector=connector,
        connector_owner=False,
        auto_decompress=False,
        middlewares=(partial(_upgrade_or_raise, prover),),
    ) as session:
        try:
            async with asyncio.timeout(timeout_s):
                socket = await session.ws_connect(
                    URL(url, encoded=True),
                    headers=headers,
                    timeout=aiohttp.ClientWSTimeout(ws_close=_CLOSE_TIMEOUT_S),
                    max_msg_size=max_message_bytes,
                    server_hostname=certified_name,
                )
        except (aiohttp.ClientError, OSError) as error:
            why = str(error) or "no answer in time"
            raise Unavailable(f"cannot reach {URL(url).origin()}: {why}") from error
        async with socket:
            yield socket


async def _upgrade_or_raise(
    prover: Prover | None, request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """Also stops a redirect, which ``ws_connect`` has no option to refuse."""
    for _ in range(prover.tries if prover else 1):
        if prover:
            request.headers.update(prover.headers(request.method, request.url.raw_path_qs))
        response = await send(request)
        if response.status == 101:
            return response
        async with response:
            data = await response.content.read(_MAX_PROBLEM_BYTES)
        if not (prover and prover.is_asked_again(response.status, response.headers)):
            break
    try:
        problem = decode(data, Problem, JSON)
    except InputError:
        raise Unavailable(f"it does not answer as ncsd does (HTTP {response.status})") from None
    raise from_problem(problem)
