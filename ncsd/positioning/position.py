"""Everything a host publishes for prediction, and its bytes."""

import struct
from dataclasses import dataclass

import numpy as np

from ncsd.errors import InputError
from ncsd.solvers.arrays import Floats

RANK = 8
DIMENSIONS = 5
MAX_ANCHORS = 64
MIN_RTT_MS = 1e-6
MAX_RTT_MS = 1e6
MAX_EPOCH = 2**53
VERSION = 1
_HEAD = struct.Struct("<BBQ4f")


@dataclass(frozen=True, slots=True, eq=False)
class Position:
    """One host's coordinates in both models."""

    epoch: int
    outgoing: Floats
    incoming: Floats
    point_ms: Floats
    height_ms: float
    scale_ms: float
    refined_error: float
    rnc_error: float
    anchors_ms: Floats
    weights: Floats

    def to_bytes(self) -> bytes:
        numbers = self.height_ms, self.scale_ms, self.refined_error, self.rnc_error
        arrays = self.outgoing, self.incoming, self.point_ms, self.anchors_ms.ravel(), self.weights
        head = _HEAD.pack(VERSION, len(self.weights), self.epoch, *numbers)
        return head + np.concatenate(arrays).astype("<f4").tobytes()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Position":
        if len(data) < _HEAD.size or data[0] != VERSION:
            raise InputError("not a position in a known format")
        _, count, epoch, *numbers = _HEAD.unpack_from(data)
        fixed = 2 * RANK + DIMENSIONS
        if count > MAX_ANCHORS or len(data) != _HEAD.size + 4 * (fixed + count * (DIMENSIONS + 1)):
            raise InputError("a position has the wrong length")
        body = np.frombuffer(data, "<f4", offset=_HEAD.size)
        if not (
            1 <= epoch <= MAX_EPOCH
            and all(MIN_RTT_MS / 4 <= number <= MAX_RTT_MS for number in numbers)
            and np.abs(body).max() <= MAX_RTT_MS
            and body[: 2 * RANK].min() >= 0
        ):
            raise InputError("a position holds a number that is out of bounds")
        end = len(body) - count
        height, scale, refined, rnc = numbers
        head = body[:fixed].astype(float)
        return cls(
            epoch, head[:RANK], head[RANK : 2 * RANK], head[2 * RANK :], height, scale, refined,
            rnc, body[fixed:end].reshape(count, DIMENSIONS), body[end:],  # type: ignore[arg-type]
        )  # fmt: skip
