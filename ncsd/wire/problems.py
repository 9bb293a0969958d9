"""Errors that cross the network as RFC 9457 problem documents, and come out as the same class."""

from http import HTTPStatus
from typing import ClassVar

from pydantic import Field

from ncsd.errors import NcsdError
from ncsd.wire.base import Message

PROBLEM_JSON = "application/problem+json"
_TYPE_PREFIX = "urn:ncsd:problem:"


class Problem(Message):
    """An error: ``type`` is stable and for programs, ``detail`` says what to do."""

    type: str = Field(max_length=200)
    title: str = Field(max_length=200)
    status: int = Field(ge=400, le=599)
    detail: str


class ApiError(NcsdError):
    """A daemon refused a request, or could not be asked. ``status`` is the HTTP status."""

    status: int = 500
    code: ClassVar[str] = "internal"
    _by_type: ClassVar[dict[str, type["ApiError"]]] = {}

    def __init_subclass__(cls) -> None:
        ApiError._by_type.setdefault(_TYPE_PREFIX + cls.code, cls)


def to_problem(error: ApiError) -> Problem:
    return Problem(
        type=_TYPE_PREFIX + error.code,
        title=HTTPStatus(error.status).phrase,
        status=error.status,
        detail=str(error),
    )


def from_problem(problem: Problem) -> ApiError:
    error = ApiError._by_type.get(problem.type, ApiError)(problem.detail)
    error.status = problem.status
    return error


class BadRequest(ApiError):
    """A parameter or the body is not acceptable."""

    status, code = 400, "bad-request"


class Unauthorized(ApiError):
    """The token is missing or wrong."""

    status, code = 401, "unauthorized"


class Forbidden(ApiError):
    """The caller is known, and may not do this."""

    status, code = 403, "forbidden"


class NotFound(ApiError):
    """There is no such route or thing."""

    status, code = 404, "not-found"


class UnknownHost(NotFound):
    """No host of that name is in the fleet."""

    code = "unknown-host"


class MethodNotAllowed(ApiError):
    """The route exists, but not with this method."""

    status, code = 405, "method-not-allowed"


class TooSlow(ApiError):
    """The request's body did not arrive in time."""

    status, code = 408, "too-slow"


class Conflict(ApiError):
    """The request does not fit the present state."""

    status, code = 409, "conflict"


class NotPositioned(Conflict):
    """The host is in the fleet but has no usable position yet."""

    code = "not-positioned"


class NameTaken(Conflict):
    """A live host with another key holds the name."""

    code = "name-taken"


class OtherProtocol(Conflict):
    """Two daemons are of releases that cannot work together."""

    code = "other-protocol"


class TooLarge(ApiError):
    """The request is past a size limit."""

    status, code = 413, "too-large"


class Misdirected(ApiError):
    """The Host header has a name that is not the daemon's."""

    status, code = 421, "misdirected"


class TooMany(ApiError):
    """The request is past a rate or count limit."""

    status, code = 429, "too-many"


class Unavailable(ApiError):
    """The daemon is down, or so is the server or store that it needs."""

    status, code = 503, "unavailable"
