"""Reading, decoding and encoding a message of any size. A large one is coded on a thread."""

import asyncio
import functools
import io
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from aiohttp import StreamReader
from pydantic_core import from_json

from ncsd.errors import InputError
from ncsd.wire.base import Message
from ncsd.wire.codec import JSON, M, checked, decode, encode, unpacked
from ncsd.wire.problems import TooLarge

# What the largest push needs, in its sparse form.
MAX_VALUES = 2_100_000
# A list of msgpack is counted only when it ends, so these bound what is made before that.
MAX_ITEMS, MAX_DEPTH = 500_000, 8
# Each unknown one costs an error's worth of time and memory.
MAX_KEYS = 100_000
# Up to these, a message takes a few milliseconds, and is handled where it is.
SMALL_BYTES = 1 << 17
_SMALL_ENTRIES = 10_000

T = TypeVar("T")


async def read_whole(body: StreamReader, most_bytes: int) -> bytes | None:
    """None if it is longer."""
    data = io.BytesIO()
    while chunk := await body.readany():
        if data.tell() + len(chunk) > most_bytes:
            return None
        data.write(chunk)
    return data.getvalue()


async def decoded(data: bytes, kind: type[M], media: str, *, limited: bool = False) -> M:
    """As ``decode``. If ``limited``, one with too many values is TooLarge."""
    if len(data) <= SMALL_BYTES:
        return decode(data, kind, media)
    return await _on_own_thread(_decode_limited if limited else decode, data, kind, media)


async def encoded(message: Message, media: str) -> bytes:
    if message.table_entries() <= _SMALL_ENTRIES:
        return encode(message, media)
    return await _on_own_thread(encode, message, media)


def _decode_limited(data: bytes, kind: type[M], media: str) -> M:
    return checked(kind, _json_fields(data) if media == JSON else _msgpack_fields(data))


def _json_fields(data: bytes) -> Any:
    """Every value but the outermost follows a comma or an opening bracket."""
    _check_counts(sum(data.count(mark) for mark in b",[{"), data.count(b":"))
    try:
        return from_json(data)
    except ValueError as error:
        raise InputError(f"Invalid JSON: {error}") from None


def _msgpack_fields(data: bytes) -> Any:
    """The hook runs as each list or map ends, and so also lets go of the GIL."""
    values = 0

    def count(container: Any) -> Any:
        nonlocal values
        values += len(container)
        _check_counts(values)
        return container

    return unpacked(
        data,
        deepest=MAX_DEPTH,
        max_array_len=MAX_ITEMS,
        max_map_len=MAX_KEYS,
        list_hook=count,
        object_hook=count,
    )


def _check_counts(values: int, keys: int = 0) -> None:
    if values > MAX_VALUES or keys > MAX_KEYS:
        raise TooLarge(
            f"a request may hold {MAX_VALUES:,} values and {MAX_KEYS:,} keys; send it in parts"
        )


async def _on_own_thread(work: Callable[..., T], *arguments: Any) -> T:
    return await asyncio.get_running_loop().run_in_executor(
        _thread(work.__name__, os.getpid()), work, *arguments
    )


@functools.cache
def _thread(job: str, _process: int) -> ThreadPoolExecutor:
    """More threads for a job would only take the GIL from the loop. None survives a fork."""
    return ThreadPoolExecutor(1, f"ncsd-{job}")
