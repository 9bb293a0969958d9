"""From an HTTP request to a handler's arguments, and from its result or error to a response."""

import asyncio
import io
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

from aiohttp import web
from aiohttp.hdrs import CONTENT_TYPE
from aiohttp.http_exceptions import HttpProcessingError
from aiohttp.typedefs import Handler as AiohttpHandler
from pydantic import BaseModel

from ncsd import __version__
from ncsd.errors import InputError
from ncsd.service.access import Guard
from ncsd.service.routes import Handler, Route, repeatable
from ncsd.wire import problems
from ncsd.wire.codec import JSON, checked, encode, media_type
from ncsd.wire.fleet import FLEET, FLEET_ROUTES, PROTOCOL
from ncsd.wire.large import SMALL_BYTES, decoded, encoded, read_whole

BODY_TIMEOUT_S = 30.0

_log = logging.getLogger(__name__)


class Traffic:
    """Requests served, by route pattern so that users' text never becomes a label."""

    def __init__(self) -> None:
        self.requests: Counter[tuple[str, int]] = Counter()
        self.seconds: defaultdict[str, float] = defaultdict(float)


def application(
    routes: Iterable[tuple[Route, Handler]], guard: Guard, traffic: Traffic
) -> web.Application:
    @web.middleware
    async def answer(request: web.Request, handler: AiohttpHandler) -> web.StreamResponse:
        """Counts each request, and gives every failure the form of a problem."""
        started = time.perf_counter()
        try:
            response = await handler(request)
        except Exception as error:  # noqa: BLE001 - one request must not take the daemon down
            response = _refusal(request, error)
        response.headers.update(guard.reply_headers(request))
        if path := paths.get(request.match_info.handler):
            traffic.requests[path, response.status] += 1
            traffic.seconds[path] += time.perf_counter() - started
        return response

    app = web.Application(middlewares=[answer])
    paths: dict[object, str] = {}
    for declared, handler in routes:
        app.add_routes([adapted := _adapted(declared, handler, guard)])
        paths[adapted.handler] = declared.path
    return app


def _adapted(declared: Route, handler: Handler, guard: Guard) -> web.RouteDef:
    async def serve(request: web.Request) -> web.StreamResponse:
        guard.check(request, declared.access, peers=declared.peers)
        parts: dict[str, Any] = dict(request.match_info) if request.match_info else {}
        if declared.query:
            parts["query"] = _query(request, declared.query)
        if declared.body:
            data = await _body(request, declared.max_body_bytes)
            guard.check_body(request, data)
            media = media_type(request.content_type)
            parts["body"] = await decoded(data, declared.body, media, limited=True)
        if declared.takes_request:
            parts["request"] = request
        result = await handler(**parts)
        if not declared.encodes:
            return result  # type: ignore[no-any-return]
        media = media_type(request.headers.get("Accept", ""))
        return reply_with(await encoded(result, media), media, declared.status)

    # By default a part of a path could not hold braces, and a name may.
    path = declared.path.replace("}", ":[^/]+}")
    return web.route(declared.method, path, serve, expect_handler=_not_yet)


async def _not_yet(request: web.Request) -> None:
    """aiohttp would ask for the body at once, even of a request that is about to be refused."""


def reply_with(data: bytes, media: str, status: int = 200) -> web.Response:
    """aiohttp writes a file a piece at a time, so TLS does not encrypt all of it in one turn."""
    body = data if len(data) <= SMALL_BYTES else io.BytesIO(data)
    return web.Response(body=body, status=status, headers={CONTENT_TYPE: media})


def _query(request: web.Request, kind: type[BaseModel]) -> BaseModel:
    lists = repeatable(kind)
    fields: dict[str, Any] = {}
    for key, value in request.query.items():
        if key in lists:
            fields.setdefault(key, []).append(value)
        elif key in fields:
            raise InputError(f"'{key[:64]}' is given twice")
        elif key:
            fields[key] = value
    return checked(kind, fields)


async def _body(request: web.Request, limit: int) -> bytes:
    if request.headers.get("Content-Encoding", "identity") != "identity":
        raise InputError("send the body uncompressed")
    try:
        if (request.content_length or 0) <= limit:
            if request.headers.get("Expect", "").lower() == "100-continue" and request.transport:
                request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
            async with asyncio.timeout(BODY_TIMEOUT_S):
                if (data := await read_whole(request.content, limit)) is not None:
                    return data
    except TimeoutError:
        raise problems.TooSlow(f"the body must arrive within {BODY_TIMEOUT_S:g} s") from None
    except (OSError, HttpProcessingError, web.RequestPayloadError):
        raise InputError("the body was cut short") from None
    raise problems.TooLarge(f"this route takes a body of at most {limit:,} bytes")


def _is_of_another_protocol(path: str) -> bool:
    return path.startswith(FLEET_ROUTES) and not path.startswith(f"{FLEET}/")


def _refusal(request: web.Request, failure: Exception) -> web.Response:
    headers = {}
    match failure:
        case problems.ApiError():
            error = failure
        case InputError():
            error = problems.BadRequest(str(failure))
        case web.HTTPNotFound() if _is_of_another_protocol(request.path):
            error = problems.OtherProtocol(
                f"ncsd {__version__} speaks protocol {PROTOCOL} between daemons and the caller "
                "another, so run one release on every host"
            )
        case web.HTTPNotFound():
            error = problems.NotFound("there is no such route; /openapi.json lists them")
        case web.HTTPMethodNotAllowed():
            headers["Allow"] = ", ".join(sorted(failure.allowed_methods))
            error = problems.MethodNotAllowed(f"this route takes {headers['Allow']}")
        case _:
            _log.error("%s %s failed", request.method, request.rel_url.raw_path, exc_info=failure)
            error = problems.ApiError("ncsd has a bug; its log has the details")
    if error.status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    elif error.status in (429, 503):
        headers["Retry-After"] = "1"
    if error.status == 503 and request.path == f"{FLEET}/heartbeat":
        headers["Connection"] = "close"  # so that a balancer can choose another server
    return web.Response(
        body=encode(problems.to_problem(error), JSON),
        status=error.status,
        content_type=problems.PROBLEM_JSON,
        headers=headers,
    )
