"""The rows of a table in a message: lists to whoever reads them, and bytes between ncsd's programs.

Each row passes through Python on its way in and out. That lets the event loop run while a thread
codes a large table, as pydantic alone would keep the GIL for all of it.
"""

import math
import struct
from collections.abc import Callable, Sequence
from typing import Any

from pydantic import BeforeValidator, PlainSerializer


def pack_floats(row: Sequence[float | None]) -> bytes:
    """Little-endian float64, with NaN for None."""
    return struct.pack(f"<{len(row)}d", *[math.nan if value is None else value for value in row])


def unpack_floats(data: bytes) -> list[float | None]:
    if len(data) % 8:
        raise ValueError("an entry has 8 bytes")
    values = struct.unpack(f"<{len(data) // 8}d", data)
    return [None if math.isnan(value) else value for value in values]


def reads_packed(unpack: Callable[[bytes], list[Any]] = unpack_floats) -> BeforeValidator:
    return BeforeValidator(lambda row: unpack(row) if isinstance(row, bytes) else row)


def writes_packed(pack: Callable[[list[Any]], bytes] = pack_floats) -> PlainSerializer:
    """The context of ``model_dump`` says whether the reader takes bytes."""
    return PlainSerializer(lambda row, info: pack(row) if info.context else row)
