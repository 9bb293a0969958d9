"""The outcome of each probe, as a host reports it: 8 bytes for each.

An entry is a checksum of the peer's name, the outcome, and the RTT that the host knew before.
"""

import math
import struct
import zlib
from collections import deque

import numpy as np
from numpy.typing import NDArray

from ncsd.limits import DEAD_AFTER, MAX_LOGGED, MAX_RTT_MS, MIN_RTT_MS
from ncsd.solvers.arrays import Floats

ENTRY = struct.Struct("<IHH")
LAYOUT = np.dtype([("peer", "<u4"), ("outcome", "<u2"), ("known", "<u2")])

# An outcome up to DEAD_AFTER counts the pair's losses in a row. Above it, a code is an RTT on a
# logarithmic scale. This is added to the known RTT's code if the probe confirmed that it changed.
SHIFTED = 1 << 15
_LEAST = DEAD_AFTER + 1
_STEP = math.log(MAX_RTT_MS / MIN_RTT_MS) / (SHIFTED - 1 - _LEAST)


class Logbook:
    def __init__(self) -> None:
        self._entries: deque[bytes] = deque(maxlen=MAX_LOGGED)

    def lost(self, name: str, in_a_row: int) -> None:
        self._entries.append(ENTRY.pack(checksum_of(name), min(in_a_row, DEAD_AFTER), 0))

    def answered(self, name: str, rtt_ms: float, known_ms: float | None, *, shifted: bool) -> None:
        known = _code_of(known_ms) + SHIFTED * shifted if known_ms else 0
        self._entries.append(ENTRY.pack(checksum_of(name), _code_of(rtt_ms), known))

    def take(self) -> bytes:
        """The entries since it was last called. A server dates them by their arrival."""
        taken = b"".join(self._entries)
        self._entries.clear()
        return taken


def checksum_of(name: str) -> int:
    return zlib.crc32(name.encode())


def rtts_of(codes: NDArray[np.uint16]) -> Floats:
    """NaN for a code that is no RTT."""
    steps = (codes % SHIFTED).astype(float) - _LEAST
    return np.where(steps >= 0, MIN_RTT_MS * np.exp(steps * _STEP), np.nan)


def _code_of(rtt_ms: float) -> int:
    bounded_ms = min(max(rtt_ms, MIN_RTT_MS), MAX_RTT_MS)
    return _LEAST + round(math.log(bounded_ms / MIN_RTT_MS) / _STEP)
