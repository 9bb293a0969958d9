"""What a host knows of one host that it probes."""

from collections import deque
from typing import NamedTuple

DEAD_AFTER = 4


class Link(NamedTuple):
    """A measured pair. ``rtt_ms`` is None once the last several probes all failed."""

    name: str
    rtt_ms: float | None
    low_ms: float | None
    high_ms: float | None
    loss: float


class Peer:
    def __init__(self, kind: str, beacon: bytes | None) -> None:
        self.kind = kind
        self.beacon = beacon
        self.samples: deque[float] = deque(maxlen=7)
        self.lost: deque[bool] = deque(maxlen=20)
        self.failures = 0
        self.rtt_ms: float | None = None

    def record(self, rtt_ms: float | None) -> None:
        self.lost.append(rtt_ms is None)
        if rtt_ms is None:
            self.failures += 1
            if self.failures >= DEAD_AFTER:
                self.rtt_ms = None
            return
        self.failures = 0
        self.samples.append(rtt_ms)
        self.rtt_ms = sorted(self.samples)[(len(self.samples) - 1) // 2]

    def link(self, name: str) -> Link:
        loss = sum(self.lost) / len(self.lost)
        if self.rtt_ms is None:
            return Link(name, None, None, None, loss)
        return Link(name, self.rtt_ms, min(self.samples), max(self.samples), loss)
