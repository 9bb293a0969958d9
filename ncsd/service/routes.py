"""Declaring routes. A handler's annotations say what it takes and gives, for checks and OpenAPI.

A handler is an async method. Its parameters are taken by name: ``query`` and ``body`` are messages,
``request`` is aiohttp's, and any other is a part of the path. It returns a message or a response.
"""

import functools
import inspect
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar, get_origin, get_type_hints

from pydantic import BaseModel

from ncsd.service.access import Access

MAX_BODY_BYTES = 1 << 20
# A thousand of the longest names, with every character escaped as JSON may do it.
MAX_NAMES_BYTES = 4 << 20

Handler = Callable[..., Awaitable[Any]]
H = TypeVar("H", bound=Handler)


@dataclass(frozen=True)
class Route:
    method: str
    path: str
    access: Access
    peers: bool
    status: int
    max_body_bytes: int
    documented: bool
    media: str | None
    name: str
    description: str
    query: type[BaseModel] | None
    body: type[BaseModel] | None
    reply: type[BaseModel] | None
    encodes: bool  # whether the handler returns a message, and not a response
    takes_request: bool


def route(
    method: Literal["GET", "POST", "PUT", "DELETE"],
    path: str,
    access: Access,
    *,
    peers: bool = False,
    status: int = 200,
    max_body_bytes: int = MAX_BODY_BYTES,
    documented: bool = True,
    reply: type[BaseModel] | None = None,
    media: str | None = None,
) -> Callable[[H], H]:
    """Mark a handler. One that builds its own response says what is in it: ``reply``, ``media``.

    With ``peers``, a node takes the proof that ``ask_peer`` sends in place of a token.
    """

    def mark(handler: H) -> H:
        hints = get_type_hints(handler)
        returned = hints.pop("return")
        is_message = inspect.isclass(returned) and issubclass(returned, BaseModel)
        handler.__dict__["route"] = Route(
            method=method,
            path=path,
            access=access,
            peers=peers,
            status=status,
            max_body_bytes=max_body_bytes,
            documented=documented,
            media=media,
            name=handler.__name__,
            description=inspect.getdoc(handler) or "",
            query=hints.get("query"),
            body=hints.get("body"),
            reply=returned if is_message else reply,
            encodes=is_message,
            takes_request="request" in hints,
        )
        return handler

    return mark


def routes_of(owner: object) -> Iterator[tuple[Route, Handler]]:
    """The object's routes. A subclass overrides a handler without marking it again."""
    for declared in _declared(type(owner)):  # type: ignore[arg-type]
        yield declared, (handler := getattr(owner, declared.name))
        if declared.query and repeatable(declared.query):
            yield _posted(declared, handler)


@functools.cache
def repeatable(query: type[BaseModel]) -> frozenset[str]:
    """The parameters that may be given more than once."""
    fields = query.model_fields.items()
    return frozenset(name for name, field in fields if get_origin(field.annotation) is tuple)


def _posted(declared: Route, handler: Handler) -> tuple[Route, Handler]:
    """A query with a list can outgrow a URL, so it is also taken as a body."""

    async def from_body(body: BaseModel, **parts: Any) -> Any:
        return await handler(query=body, **parts)

    twin = replace(
        declared,
        method="POST",
        name=f"{declared.name}_posted",
        description=f"{declared.description}\n\nAs GET, for a query that is too long for a URL.",
        query=None,
        body=declared.query,
        max_body_bytes=MAX_NAMES_BYTES,
    )
    return twin, from_body


@functools.cache
def _declared(kind: type) -> tuple[Route, ...]:
    members = (member for base in reversed(kind.__mro__) for member in vars(base).values())
    return tuple(
        m.__dict__["route"] for m in members if inspect.isfunction(m) and "route" in vars(m)
    )
