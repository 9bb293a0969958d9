"""The sweep's results as they travel and are kept: 16 bytes for each pair.

A result is the peer's identity, a code and a number of seconds. In a report that number is the
result's age, and in a server's memory the time since 1970.
"""

import math
import struct

import numpy as np

from ncsd.limits import MAX_RTT_MS, MIN_RTT_MS
from ncsd.solvers.arrays import Floats

RESULT = struct.Struct("<QII")
LAYOUT = np.dtype([("identity", "<u8"), ("code", "<u4"), ("seconds", "<u4")])

# The host no longer measures the pair; it has no RTT to stand by; the pair's probes all fail.
DROPPED, PENDING, UNREACHABLE = range(3)
# Any other code is an RTT on a logarithmic scale, with this added if the pair was drawn at random.
AUDIT = 1 << 24
# With this added too, the RTT is taken for a passing spike: it tests the model, and is no answer.
SPIKE = 1 << 25
_LEAST = UNREACHABLE + 1
_STEP = math.log(MAX_RTT_MS / MIN_RTT_MS) / (AUDIT - 1 - _LEAST)
CHECKSUMS = 1 << 32


def code_of(rtt_ms: float, *, audit: bool = False) -> int:
    return _LEAST + round(math.log(rtt_ms / MIN_RTT_MS) / _STEP) + AUDIT * audit


def rtt_of(code: int) -> float:
    """Infinite for an unreachable pair, and NaN for one with no result or a spike."""
    if code >= SPIKE:
        return math.nan
    if (code := code % AUDIT) >= _LEAST:
        return min(MIN_RTT_MS * math.exp((code - _LEAST) * _STEP), MAX_RTT_MS)
    return math.inf if code == UNREACHABLE else math.nan


def rtts_of(codes: np.typing.NDArray[np.uint32]) -> Floats:
    """``rtt_of`` for each."""
    steps = np.where(codes < SPIKE, codes % AUDIT, PENDING).astype(float)
    special = np.where(steps == UNREACHABLE, np.inf, np.nan)
    return np.where(steps >= _LEAST, MIN_RTT_MS * np.exp((steps - _LEAST) * _STEP), special)


def term_of(identity: int, code: int) -> int:
    """What one result adds to the checksum of all of a host's. A dropped one adds nothing."""
    return (identity | 1) * code % CHECKSUMS


def checksum_of(
    identities: np.typing.NDArray[np.uint64], codes: np.typing.NDArray[np.uint32]
) -> int:
    return int(((identities | 1) * codes).sum()) % CHECKSUMS
