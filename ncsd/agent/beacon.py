"""What rides on a probe and its reply, so that both ends learn from it and need no HTTP.

Every beacon says who the sender is, and its RTT to the receiver. Between a host and its reference
it also has the sender's *sketch*, which is its epoch, coord and vectors; or, once the other end has
that, only a checksum of it.
"""

import struct
import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ncsd.limits import MAX_RTT_MS
from ncsd.mesh.sample import short_code, short_rtt
from ncsd.positioning.model.evidence import Evidence
from ncsd.positioning.model.geometry import in_bounds
from ncsd.positioning.model.sizes import COORD_SIZE, RANK
from ncsd.solvers.arrays import Floats

_SKETCH = np.dtype([("epoch", "<u8"), ("numbers", "<f4", COORD_SIZE + 2 * RANK)])
# The identity, the RTT and its age in seconds, and the low byte of the receiver's identity then.
_HEAD = struct.Struct("<QHHB")
# The checksum; whether the receiver's sketch is lacking; and above that, the rounds to skip.
_BRIEF = struct.Struct("<IB")
_MOST_SKIPPED = 7
_LOWEST, _HIGHEST = (
    np.r_[in_bounds(np.full(COORD_SIZE, end)), [vector] * 2 * RANK].astype("<f4")
    for end, vector in [(-np.inf, 0), (np.inf, MAX_RTT_MS)]
)

BLANK = bytes(_SKETCH.itemsize)  # the sketch of a host with no position


class Beacon(NamedTuple):
    """With neither a ``sketch`` nor a ``checksum``, it is of a pair that the model must not see.

    A reply can say that its sender is ``lacking`` the other's sketch, and ask it to ``skip`` so
    many rounds.
    """

    identity: int
    rtt_ms: float | None = None
    age_s: float = 0.0
    as_of: int = 0
    sketch: bytes | None = None
    checksum: int | None = None
    lacking: bool = False
    skip: int = 0

    def to_bytes(self) -> bytes:
        age_s = min(max(round(self.age_s), 0), 0xFFFF)
        head = _HEAD.pack(self.identity, short_code(self.rtt_ms), age_s, self.as_of % 256)
        if self.checksum is None:
            return head + (self.sketch or b"")
        return head + _BRIEF.pack(self.checksum, self.lacking + 2 * min(self.skip, _MOST_SKIPPED))

    @classmethod
    def read(cls, data: bytes | None) -> "Beacon | None":
        """Only the frame is checked here, on every probe; ``evidence`` checks a sketch."""
        if not data or (rest := len(data) - _HEAD.size) not in (0, _BRIEF.size, len(BLANK)):
            return None
        identity, code, age_s, as_of = _HEAD.unpack_from(data)
        head = identity, short_rtt(code) if code else None, age_s, as_of
        if rest != _BRIEF.size:
            return cls(*head, data[_HEAD.size :] or None)
        checksum, flags = _BRIEF.unpack_from(data, _HEAD.size)
        return cls(*head, None, checksum, bool(flags % 2), min(flags // 2, _MOST_SKIPPED))

    def sketch_given(self, held: bytes | None) -> bytes | None:
        """The sender's sketch, if it is here or is the one that is held."""
        return self.sketch or (held if held and checksum(held) == self.checksum else None)


def is_for_model(data: bytes) -> bool:
    return len(data) > _HEAD.size


def checksum(own_sketch: bytes) -> int:
    return zlib.crc32(own_sketch)


def sketch(epoch: int, coord: Floats, vectors: Floats) -> bytes:
    numbers = np.concatenate([coord, vectors.ravel()]).astype("<f4")
    return epoch.to_bytes(8, "little") + numbers.tobytes()


def evidence(
    sketches: bytes, out_ms: Sequence[float], in_ms: Sequence[float], epoch: int
) -> Evidence:
    """From a run of sketches, and the RTTs (or NaN) to and from their hosts.

    Sketches of another epoch or with a number out of bounds are left out.
    """
    rows, rtt_ms = np.frombuffer(sketches, _SKETCH), np.array([out_ms, in_ms], float)
    numbers = rows["numbers"]
    rtt_ms[np.isinf(rtt_ms)] = np.nan
    sound = (rows["epoch"] == epoch) & ((numbers >= _LOWEST) & (numbers <= _HIGHEST)).all(axis=1)
    sound &= (rtt_ms > 0).any(axis=0)
    numbers = numbers[sound].astype(float)
    vectors = numbers[:, COORD_SIZE:].reshape(-1, 2, RANK)
    return Evidence(numbers[:, :COORD_SIZE], vectors, rtt_ms[0, sound], rtt_ms[1, sound])
