"""Encoding and decoding a message of any size, without holding up the event loop.

A thread is not enough: msgpack and pydantic keep the GIL for the whole of a call. So the thread
takes each long list of a message in pieces, and the loop runs between them.
"""

import asyncio
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, get_args, get_origin

import msgpack
from aiohttp import StreamReader
from pydantic import BaseModel
from pydantic_core import from_json

from ncsd.errors import InputError
from ncsd.wire.codec import MSGPACK, M, checked, decode, encode
from ncsd.wire.outline import Census, Member, json_members, msgpack_members

# Up to these, a message takes a few milliseconds, and is handled where it is.
_SMALL_BYTES = 1 << 17
_SMALL_VALUES = 20_000
_SMALL_COPY_BYTES = 2 << 20
_PIECE_VALUES = 20_000
_LISTS = frozenset([list, tuple])

T = TypeVar("T")


async def decoded(data: bytes, kind: type[M], media: str, *, limited: bool = False) -> M:
    """As ``decode``. If ``limited``, one with too many values is TooLarge, and is not decoded."""
    if len(data) <= _SMALL_BYTES:
        return decode(data, kind, media)
    return await _on_own_thread(decode_in_pieces, data, kind, media, limited)


async def read_whole(body: StreamReader, most_bytes: int) -> bytes | None:
    """None if it is longer."""
    parts, last, size = [], bytearray(), 0
    while chunk := await body.readany():
        if (size := size + len(chunk)) > most_bytes:
            return None
        last += chunk
        if len(last) > _SMALL_BYTES:
            parts.append(bytes(last))
            last.clear()
    parts.append(bytes(last))
    # A copy into memory that is new to the process is slow, but a join of bytes lets go of the GIL.
    return b"".join(parts) if size < _SMALL_COPY_BYTES else await asyncio.to_thread(b"".join, parts)


def lists_of(kind: type[BaseModel]) -> list[str]:
    """Its fields that hold lists. While all are empty, ``is_large`` need not be asked."""

    def is_list(annotation: Any) -> bool:
        return get_origin(annotation) in _LISTS or any(map(is_list, get_args(annotation)))

    return [name for name, field in kind.model_fields.items() if is_list(field.annotation)]


def is_large(message: BaseModel) -> bool:
    return _values_in(message) > _SMALL_VALUES


async def encoded(message: BaseModel, media: str) -> list[bytes]:
    """What ``encode`` gives, in pieces."""
    if not is_large(message):
        return [encode(message, media)]
    return await _on_own_thread(encode_in_pieces, message, media)


def decode_in_pieces(data: bytes, kind: type[M], media: str, limited: bool) -> M:
    find = msgpack_members if media == MSGPACK else json_members
    try:
        members = list(find(data, Census(limited)))
    except (ValueError, IndexError, msgpack.UnpackException) as error:
        raise _malformed(media, error) from None
    fields = {}
    for member in members:
        ((key, value),) = _parsed(member[0], media).items()
        # pydantic takes a generator for a list, and checks its length and its items as they come.
        fields[key] = _items(member, media) if member[1] else value
    return checked(kind, fields)


def encode_in_pieces(message: BaseModel, media: str) -> list[bytes]:
    is_msgpack, packer = media == MSGPACK, msgpack.Packer()

    def member(name: str, value: Any) -> bytes:
        part = message.model_copy(update={name: value})
        if is_msgpack:
            return msgpack.packb(part.model_dump(include={name}))[1:]
        return part.__pydantic_serializer__.to_json(part, include={name})[1:-1]

    def opening(count: int) -> bytes:
        return packer.pack_array_header(count) if is_msgpack else b"["

    comma, closing = (b"", b"") if is_msgpack else (b",", b"]")
    pieces, fields = [], 0
    for name, value in vars(message).items():
        is_long = type(value) in _LISTS and _values_in(value) > _PIECE_VALUES
        if not (head := member(name, value[:0] if is_long else value)):
            continue  # the field is excluded
        key = head.removesuffix(opening(0) + closing)
        pieces.append(comma * bool(fields) + (key + opening(len(value)) if is_long else head))
        fields += 1
        if is_long:
            step = max(1, _PIECE_VALUES // _values_in(value[0]))
            for at in range(0, len(value), step):
                items = value[at : at + step]
                inner = member(name, items)[len(key + opening(len(items))) :]
                pieces.append(comma * bool(at) + inner.removesuffix(closing))
            pieces.append(closing)
    return [packer.pack_map_header(fields), *pieces] if is_msgpack else [b"{", *pieces, b"}"]


def _items(member: Member, media: str) -> Iterator[Any]:
    for piece in member[1]:
        yield from _parsed(b"".join(piece), media)


def _parsed(part: bytes, media: str) -> Any:
    try:
        if not (value := msgpack.unpackb(part) if media == MSGPACK else from_json(part)):
            raise ValueError("a value is missing")
    except (ValueError, TypeError) as error:
        raise _malformed(media, error) from None
    return value


def _malformed(media: str, error: Exception) -> InputError:
    if media == MSGPACK:
        return InputError(f"not valid msgpack ({type(error).__name__})")
    return InputError(f"Invalid JSON: {str(error).partition(' at line')[0]}")  # of a piece


def _values_in(value: Any) -> int:
    """Roughly: the first item of a list stands for all."""
    if type(value) in _LISTS:
        return 1 + (len(value) * _values_in(value[0]) if value else 0)
    if type(value) is bytes:
        return 1 + len(value) // 8
    return 1 + sum(map(_values_in, vars(value).values())) if isinstance(value, BaseModel) else 1


async def _on_own_thread(work: Callable[..., T], *arguments: Any) -> T:
    return await asyncio.get_running_loop().run_in_executor(
        _thread(work.__name__, os.getpid()), work, *arguments
    )


@functools.cache
def _thread(job: str, _process: int) -> ThreadPoolExecutor:
    """More threads for a job would only take the GIL from the loop. None survives a fork."""
    return ThreadPoolExecutor(1, f"ncsd-{job}")
