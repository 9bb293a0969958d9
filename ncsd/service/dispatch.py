"""From an HTTP request to a handler's arguments, and from its result or error to a response."""

import asyncio
import functools
import logging
import re
import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any, get_origin
from urllib.parse import unquote, unquote_plus

from aiohttp import web
from aiohttp.hdrs import CONTENT_TYPE
from aiohttp.http_exceptions import HttpProcessingError
from pydantic import BaseModel

from ncsd.errors import InputError
from ncsd.service.access import Guard
from ncsd.service.routes import Handler, Route
from ncsd.wire import problems
from ncsd.wire.codec import JSON, checked, decode, encode, media_type

BODY_TIMEOUT_S = 30.0

_log = logging.getLogger(__name__)
_Methods = dict[str, tuple[Route, Handler]]


class Traffic:
    """Requests served, by route pattern so that users' text never becomes a label."""

    def __init__(self) -> None:
        self.requests: Counter[tuple[str, int]] = Counter()
        self.seconds: defaultdict[str, float] = defaultdict(float)


class Dispatcher:
    """Stands in for aiohttp's application and router, which cost a tenth of a /v1/distance."""

    def __init__(
        self, routes: Iterable[tuple[Route, Handler]], guard: Guard, traffic: Traffic
    ) -> None:
        self._guard = guard
        self._traffic = traffic
        self._fixed: dict[str, _Methods] = {}
        self._patterns: dict[re.Pattern[str], _Methods] = {}
        for declared, handler in routes:
            if "{" in declared.path:
                pattern = re.compile(re.sub(r"{(\w+)}", r"(?P<\1>[^/]+)", declared.path))
                methods = self._patterns.setdefault(pattern, {})
            else:
                methods = self._fixed.setdefault(declared.path, {})
            methods[declared.method] = declared, handler
            if declared.method == "GET":
                methods["HEAD"] = declared, handler

    async def serve(self, request: web.BaseRequest) -> web.StreamResponse:
        path = request.rel_url.raw_path
        methods, parts = (self._fixed[path], {}) if path in self._fixed else self._match(path)
        if not methods:
            return _refusal(problems.NotFound("there is no such route; /openapi.json lists them"))
        if request.method not in methods:
            allowed = ", ".join(methods)
            return _refusal(problems.MethodNotAllowed(f"this route takes {allowed}"), Allow=allowed)
        declared, handler = methods[request.method]
        started = time.perf_counter()
        response: web.StreamResponse
        try:
            self._guard.check(request, declared.access)
            if declared.query:
                parts["query"] = _parse_query(request.rel_url.raw_query_string, declared.query)
            if declared.body:
                data = await _read_body(request, declared.max_body_bytes)
                parts["body"] = decode(data, declared.body, media_type(request.content_type))
            if "request" in declared.parameters:
                parts["request"] = request
            result = await handler(**parts)
            response = respond(request, result, declared.status) if declared.encodes else result
        except problems.ApiError as error:
            response = _refusal(error)
        except InputError as error:
            response = _refusal(problems.BadRequest(str(error)))
        except Exception:  # noqa: BLE001 - one request must not take the daemon down
            _log.exception("%s %s failed", declared.method, declared.path)
            response = _refusal(problems.ApiError("ncsd has a bug; its log has the details"))
        self._traffic.requests[declared.path, response.status] += 1
        self._traffic.seconds[declared.path] += time.perf_counter() - started
        return response

    def _match(self, path: str) -> tuple[_Methods, dict[str, Any]]:
        for pattern, methods in self._patterns.items():
            if found := pattern.fullmatch(path):
                return methods, {name: unquote(part) for name, part in found.groupdict().items()}
        return {}, {}


def respond(request: web.BaseRequest, message: BaseModel, status: int = 200) -> web.Response:
    """The message in the encoding that the request accepts."""
    media = media_type(request.headers.get("Accept", ""))
    return web.Response(body=encode(message, media), status=status, headers={CONTENT_TYPE: media})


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


async def _read_body(request: web.BaseRequest, limit: int) -> bytes:
    too_large = problems.TooLarge(f"this route takes a body of at most {limit:,} bytes")
    if (request.content_length or 0) > limit:
        raise too_large
    if request.headers.get("Content-Encoding", "identity") != "identity":
        raise InputError("send the body uncompressed")
    if request.headers.get("Expect", "").lower() == "100-continue" and request.transport:
        request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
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
