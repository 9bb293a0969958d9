"""From an HTTP request to a handler's arguments, and from its result or error to a response."""

import asyncio
import functools
import logging
import time
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, get_origin
from urllib.parse import unquote_plus

from aiohttp import web
from aiohttp.http_exceptions import HttpProcessingError
from pydantic import BaseModel

from ncsd.errors import InputError
from ncsd.service.access import Guard
from ncsd.service.routes import Handler, Route
from ncsd.wire import problems
from ncsd.wire.codec import JSON, checked, decode, encode, media_type

BODY_TIMEOUT_S = 30.0

_log = logging.getLogger(__name__)
_WebHandler = Callable[[web.Request], Awaitable[web.StreamResponse]]


class Traffic:
    """Requests served, by route pattern so that users' text never becomes a label."""

    def __init__(self) -> None:
        self.requests: Counter[tuple[str, int]] = Counter()
        self.seconds: defaultdict[str, float] = defaultdict(float)


def build_application(
    routes: Iterable[tuple[Route, Handler]], guard: Guard, traffic: Traffic
) -> web.Application:
    application = web.Application()
    by_path = defaultdict(list)
    for declared, handler in routes:
        by_path[declared.path].append((declared.method, _serve(declared, handler, guard, traffic)))
    for path, handlers in by_path.items():
        # aiohttp's own pattern for a part of a path would refuse a name with a brace in it.
        resource = application.router.add_resource(path.replace("}", ":[^/]+}"))
        for method, serve in handlers:
            resource.add_route(method, serve)
            if method == "GET":
                resource.add_route("HEAD", serve)
        allowed = ", ".join(each.method for each in resource)
        resource.add_route("*", functools.partial(_wrong_method, allowed))
    application.router.add_route("*", r"/{path:[\s\S]*}", _no_route)
    return application


def respond(request: web.Request, message: BaseModel, status: int = 200) -> web.Response:
    """The message in the encoding that the request accepts."""
    media = media_type(request.headers.get("Accept", ""))
    return web.Response(body=encode(message, media), status=status, content_type=media)


def _serve(declared: Route, handler: Handler, guard: Guard, traffic: Traffic) -> _WebHandler:
    async def serve(request: web.Request) -> web.StreamResponse:
        started = time.perf_counter()
        response: web.StreamResponse
        try:
            guard.check(request, declared.access)
            result = await handler(**await _arguments(declared, request))
            response = respond(request, result, declared.status) if declared.encodes else result
        except problems.ApiError as error:
            response = _refusal(error)
        except InputError as error:
            response = _refusal(problems.BadRequest(str(error)))
        except Exception:  # noqa: BLE001 - one request must not take the daemon down
            _log.exception("%s %s failed", declared.method, declared.path)
            response = _refusal(problems.ApiError("ncsd has a bug; its log has the details"))
        traffic.requests[declared.path, response.status] += 1
        traffic.seconds[declared.path] += time.perf_counter() - started
        return response

    return serve


async def _arguments(declared: Route, request: web.Request) -> dict[str, Any]:
    arguments: dict[str, Any] = {}
    for name in declared.parameters:
        if name == "query" and declared.query:
            arguments[name] = _parse_query(request.rel_url.raw_query_string, declared.query)
        elif name == "body" and declared.body:
            data = await _read_body(request, declared.max_body_bytes)
            arguments[name] = decode(data, declared.body, media_type(request.content_type))
        else:
            arguments[name] = request if name == "request" else request.match_info[name]
    return arguments


def _parse_query(text: str, kind: type[BaseModel]) -> BaseModel:
    """Splits the text itself, as ``request.query`` alone takes as long as a prediction."""
    repeatable = _repeatable(kind)
    fields: dict[str, Any] = {}
    for pair in text.split("&") if text else ():
        key, _, value = pair.partition("=")
        if "%" in pair or "+" in pair:
            key, value = unquote_plus(key), unquote_plus(value)
        if key in repeatable:
            fields.setdefault(key, []).append(value)
        elif key in fields:
            raise InputError(f"'{key[:64]}' is given twice")
        elif key:
            fields[key] = value
    return checked(kind, fields)


@functools.cache
def _repeatable(kind: type[BaseModel]) -> frozenset[str]:
    fields = kind.model_fields.items()
    return frozenset(name for name, field in fields if get_origin(field.annotation) is tuple)


async def _read_body(request: web.Request, limit: int) -> bytes:
    too_large = problems.TooLarge(f"this route takes a body of at most {limit:,} bytes")
    if (request.content_length or 0) > limit:
        raise too_large
    if request.headers.get("Content-Encoding", "identity") != "identity":
        raise InputError("send the body uncompressed")
    data = bytearray()
    try:
        async with asyncio.timeout(BODY_TIMEOUT_S):
            while chunk := await request.content.readany():
                data += chunk
                if len(data) > limit:
                    raise too_large
    except TimeoutError:
        raise problems.TooSlow(f"the body must arrive within {BODY_TIMEOUT_S:g} s") from None
    except (OSError, HttpProcessingError, web.RequestPayloadError):
        raise InputError("the body was cut short") from None
    return bytes(data)


def _refusal(error: problems.ApiError, **headers: str) -> web.Response:
    if error.status == 401:
        headers["WWW-Authenticate"] = "Bearer"
    elif error.status in (429, 503):
        headers["Retry-After"] = "1"
    return web.Response(
        body=encode(problems.to_problem(error), JSON),
        status=error.status,
        content_type=problems.PROBLEM_JSON,
        headers=headers,
    )


async def _wrong_method(allowed: str, _: web.Request) -> web.Response:
    return _refusal(problems.MethodNotAllowed(f"this route takes {allowed}"), Allow=allowed)


async def _no_route(_: web.Request) -> web.Response:
    return _refusal(problems.NotFound("there is no such route; /openapi.json lists them"))
