"""What rides on a probe."""

import struct

import numpy as np

from ncsd.positioning.position import DIMENSIONS, RANK, Position

VERSION = 1
LAYOUT = np.dtype(
    [
        ("version", "u1"),
        ("epoch", "<u8"),
        ("place", "<f4", DIMENSIONS + 1),
        ("outgoing", "<f4", RANK),
        ("incoming", "<f4", RANK),
        ("rtt_ms", "<f4"),
    ]
)
BEACON_BYTES = LAYOUT.itemsize
TAIL = struct.Struct("<f")


def sketch(position: Position | None) -> bytes:
    """The part of a beacon that is the same for every peer."""
    if position is None:
        return bytes([VERSION]).ljust(BEACON_BYTES - TAIL.size, b"\0")
    numbers = position.point_ms, [position.height_ms], position.outgoing, position.incoming
    head = struct.pack("<BQ", VERSION, position.epoch)
    return head + np.concatenate(numbers).astype("<f4").tobytes()


def is_beacon(data: bytes) -> bool:
    return len(data) == BEACON_BYTES and data[0] == VERSION
