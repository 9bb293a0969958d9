"""What rides on a probe and its reply, so that both ends learn from it and need no HTTP.

A whole beacon holds the sender's sketch. Once the other end has that, a brief one holds only its
checksum. A probe of the sweep carries a note instead.
"""

import struct
import zlib
from collections.abc import Sequence

import numpy as np

from ncsd.limits import MAX_RTT_MS, MIN_RTT_MS
from ncsd.positioning.model.evidence import Evidence
from ncsd.positioning.model.geometry import in_bounds
from ncsd.positioning.model.sizes import COORD_SIZE, RANK
from ncsd.solvers.arrays import Floats

VERSION = 1
_BRIEF_KIND, _NOTE_KIND = 2, 3
_NUMBERS = COORD_SIZE + 2 * RANK
# A host's generation changes when all its RTTs do. The last two fields are the sender's RTT to
# the receiver (0 for none), and the receiver's generation when that was measured.
_LAYOUT = np.dtype(
    [
        ("version", "u1"),
        ("generation", "u1"),
        ("epoch", "<u8"),
        ("numbers", "<f4", _NUMBERS),
        ("rtt_ms", "<f4"),
        ("as_of", "u1"),
    ]
)
_HEAD, _TAIL = struct.Struct("<BBQ"), struct.Struct("<fB")
# The kind, the flags, and the checksum of the sender's sketch. In a reply, the lowest flag says
# that the sender lacks the receiver's sketch, and the others how many rounds to leave it out of.
_BRIEF = struct.Struct("<BBI")
MOST_SKIPPED = 7
# The kind, the sender's RTT to the receiver or 0, its age in seconds, and a shift to warn of or 0.
_NOTE = struct.Struct("<BfHf")
BEACON_BYTES = _LAYOUT.itemsize
_LOWEST, _HIGHEST = (
    np.r_[in_bounds(np.full(COORD_SIZE, end)), [vector] * 2 * RANK].astype("<f4")
    for end, vector in [(-np.inf, 0), (np.inf, MAX_RTT_MS)]
)

BLANK = _HEAD.pack(VERSION, 0, 0).ljust(BEACON_BYTES - _TAIL.size, b"\0")


def sketch(epoch: int, coord: Floats, vectors: Floats, generation: int = 0) -> bytes:
    """The part of a beacon that is the same for every peer. With no position it is ``BLANK``."""
    numbers = np.concatenate([coord, vectors.ravel()]).astype("<f4")
    return _HEAD.pack(VERSION, generation, epoch) + numbers.tobytes()


def addressed(own_sketch: bytes, rtt_ms: float | None = None, as_of: int = 0) -> bytes:
    """A whole beacon."""
    return own_sketch + _TAIL.pack(rtt_ms or 0, as_of)


def is_beacon(data: bytes) -> bool:
    """Only the frame is checked here, on every probe; ``decode`` checks the numbers."""
    return len(data) == BEACON_BYTES and data[0] == VERSION


def brief(beacon: bytes, *, lacking: bool = False, skip: int = 0) -> bytes:
    """The brief form of a whole beacon."""
    flags = lacking + 2 * min(skip, MOST_SKIPPED)
    return _BRIEF.pack(_BRIEF_KIND, flags, checksum(beacon)) + beacon[len(BLANK) :]


def checksum(beacon: bytes) -> int:
    return zlib.crc32(beacon[: len(BLANK)])


def is_brief(data: bytes) -> bool:
    return len(data) == _BRIEF.size + _TAIL.size and data[0] == _BRIEF_KIND


def is_lacking(brief_beacon: bytes) -> bool:
    return bool(brief_beacon[1] % 2)


def skip_of(brief_beacon: bytes) -> int:
    return min(brief_beacon[1] // 2, MOST_SKIPPED)


def expanded(brief_beacon: bytes, held: bytes | None) -> bytes | None:
    """The whole beacon that a brief one stands for, if ``held`` has the same sketch."""
    if held is None or _BRIEF.unpack_from(brief_beacon)[2] != checksum(held):
        return None
    return held[: len(BLANK)] + brief_beacon[_BRIEF.size :]


def note(rtt_ms: float, age_s: float, shift_ms: float) -> bytes:
    """An RTT that is not finite is told as none."""
    known_ms = rtt_ms if rtt_ms <= MAX_RTT_MS else 0.0
    return _NOTE.pack(_NOTE_KIND, known_ms, min(max(round(age_s), 0), 65535), shift_ms)


def is_note(data: bytes) -> bool:
    return len(data) == _NOTE.size and data[0] == _NOTE_KIND


def read_note(data: bytes) -> tuple[float, float, float]:
    """The RTT, its age and the shift, or zeros if a number is out of bounds."""
    _, rtt_ms, age_s, shift_ms = _NOTE.unpack(data)
    sound = MIN_RTT_MS <= rtt_ms <= MAX_RTT_MS and abs(shift_ms) <= MAX_RTT_MS
    return (rtt_ms, age_s, shift_ms) if sound else (0.0, 0.0, 0.0)


def generation_of(beacon: bytes) -> int:
    return beacon[1]


def tells_rtt(beacon: bytes) -> bool:
    return bool(MIN_RTT_MS <= _TAIL.unpack(beacon[-_TAIL.size :])[0] <= MAX_RTT_MS)


def decode(beacons: bytes, out_ms: Sequence[float], epoch: int, generation: int) -> Evidence:
    """The evidence in a run of beacons and the host's own RTTs (or NaN) to their senders.

    Beacons of another epoch or with a number out of bounds are left out, as are RTTs that peers
    measured before the host's present generation.
    """
    rows, own_ms = np.frombuffer(beacons, _LAYOUT), np.array(out_ms, float)
    numbers, told_ms = rows["numbers"], rows["rtt_ms"]
    told = (told_ms >= MIN_RTT_MS) & (told_ms <= MAX_RTT_MS) & (rows["as_of"] == generation)
    sound = (rows["epoch"] == epoch) & ((numbers >= _LOWEST) & (numbers <= _HIGHEST)).all(axis=1)
    sound &= told | (own_ms > 0)
    numbers = numbers[sound].astype(float)
    return Evidence(
        numbers[:, :COORD_SIZE],
        numbers[:, COORD_SIZE:].reshape(-1, 2, RANK),
        own_ms[sound],
        np.where(told, told_ms, np.nan)[sound].astype(float),
    )
