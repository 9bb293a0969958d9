"""How one probe ended, and the log in which a host keeps its samples until a server has them."""

import math
import struct
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ncsd.limits import DEAD_AFTER, MAX_LOGGED, MAX_RTT_MS, MIN_RTT_MS, RECENT_S
from ncsd.solvers.arrays import Floats


class Status(IntEnum):
    ANSWERED = 0
    SPOILT = 1  # it was answered, but the clock was stepped under it
    LOST = 2
    FOREIGN = 3  # what answered has another token, or is another host
    # It was turned back by an ICMP error, a TCP reset or the sender's own kernel.
    REFUSED = 4
    PROHIBITED = 5
    HOST_UNREACHABLE = 6
    NETWORK_UNREACHABLE = 7
    TTL_EXCEEDED = 8

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", "-")


class Sample(NamedTuple):
    """``flow`` tells apart the ways that probes took to one host, and ``size`` is in bytes.

    ``beacon`` is what rode on the reply.
    """

    to: str
    sent_at: float
    status: Status
    rtt_ms: float = math.nan
    flow: int = 0
    size: int = 0
    beacon: bytes | None = None


Samples = NDArray[np.void]

# A sample as it is kept: the peer's identity, when it was sent, its RTT, the RTT that its row had
# before, and so on. `state` has the status, and above it the pair's losses in a row or else what
# the answer did to the row.
_FIELDS = [("rtt", "<u2"), ("known", "<u2"), ("size", "<u2"), ("flow", "u1"), ("state", "u1")]
KEPT = np.dtype([("peer", "<u8"), ("at", "<f8"), *_FIELDS])
# In a report, its time is a number of ticks before the report's own.
SENT = np.dtype([("peer", "<u8"), ("ago", "<u2"), *_FIELDS])
_ENTRY = struct.Struct("<QdHHHBB")
_TICK_S = 1 / 16
_LONGEST_S = 0xFFFF * _TICK_S
_STATUSES = 16
# An answer was held back as odd, or bore its row out, or confirmed a shift.
ODD, HELD, SHIFTED = range(3)

# Some 70 minutes at rest.
MAX_KEPT = 4096
_STEP = math.log(MAX_RTT_MS / MIN_RTT_MS) / 0xFFFE


def short_code(rtt_ms: float | None) -> int:
    """An RTT in 16 bits, to within 0.03%. Zero stands for none."""
    if rtt_ms is None or not MIN_RTT_MS <= rtt_ms <= MAX_RTT_MS:
        return 0
    return 1 + round(math.log(rtt_ms / MIN_RTT_MS) / _STEP)


def short_rtt(code: int) -> float:
    return min(MIN_RTT_MS * math.exp((code - 1) * _STEP), MAX_RTT_MS)


def short_rtts(codes: NDArray[np.uint16]) -> Floats:
    """NaN where there is none."""
    return np.where(codes, MIN_RTT_MS * np.exp((codes - 1.0) * _STEP), np.nan)


def states_of(samples: Samples) -> tuple[NDArray[np.uint8], NDArray[np.uint8], NDArray[np.uint8]]:
    """The statuses, the losses in a row up to ``DEAD_AFTER``, and the answers' effects."""
    detail, status = np.divmod(samples["state"], np.uint8(_STATUSES))
    failures = detail.clip(1, DEAD_AFTER) * (status >= Status.LOST)
    return status, failures, detail * (status == Status.ANSWERED)


def read_report(data: bytes, made_at: float) -> Samples:
    """What ``SampleLog.report`` gave, by the reader's clock."""
    sent = np.frombuffer(data, SENT)
    samples = sent.astype(KEPT)
    samples["at"] = made_at - _TICK_S * samples["at"]
    return samples


class SampleLog:
    """A host's samples of the last few minutes, and the older ones that no server has yet.

    They are numbered from ``first``, so that a server can tell one that is sent again.
    """

    def __init__(self, first: int) -> None:
        self._data = bytearray()
        self._first = self._unreported = self._reported = first

    @property
    def backlog(self) -> int:
        return self._first + len(self._data) // _ENTRY.size - self._unreported

    def add(self, peer: int, sample: Sample, known_ms: float | None, detail: int) -> None:
        """``detail`` is the losses in a row, or an answer's effect."""
        state = sample.status + _STATUSES * min(detail, DEAD_AFTER)
        rtts = short_code(sample.rtt_ms), short_code(known_ms)
        self._data += _ENTRY.pack(peer, sample.sent_at, *rtts, sample.size, sample.flow, state)
        while len(self._data) > MAX_KEPT * _ENTRY.size or (
            self._first < self._unreported
            and _ENTRY.unpack_from(self._data)[1] < sample.sent_at - RECENT_S
        ):
            del self._data[: _ENTRY.size]
            self._first += 1
        self._unreported = max(self._unreported, self._first)

    def recent(self, now: float) -> Samples:
        samples = np.frombuffer(bytes(self._data), KEPT)
        return samples[samples["at"] > now - RECENT_S]

    def report(self, now: float) -> tuple[int, bytes]:
        """The number of the first sample that no server has, and the samples from there on."""
        start = (self._unreported - self._first) * _ENTRY.size
        samples = np.frombuffer(self._data[start : start + MAX_LOGGED * _ENTRY.size], KEPT)
        samples["at"] = np.rint((now - samples["at"]).clip(0, _LONGEST_S) / _TICK_S)
        self._reported = self._unreported + len(samples)
        return self._unreported, samples.astype(SENT).tobytes()

    def acknowledge(self) -> None:
        """A server has the last report."""
        self._unreported = max(self._unreported, self._reported)
