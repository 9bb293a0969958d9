"""What a host remembers of one pair that it sweeps."""

import math
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

from ncsd.limits import DEAD_AFTER, PairKind
from ncsd.positioning.host import results
from ncsd.positioning.host.peer import TIMER_NOISE_MS

# The RTT is the least of this many samples, since queues only add time.
SAMPLES = 4
# A sample within this share of the RTT is the same route. A slower one is repeated.
TOLERANCE = 0.05
# While samples gather, so small a change is worth telling. Later it must also pass their spread.
FIRST_NEWS = 0.002
LATER_NEWS = 0.01
# An RTT of over HIGH times its prediction may be a spike, until it is found LASTING times in a row.
HIGH = 2.0
LASTING = 4


class Assignment(NamedTuple):
    """A pair that the server gives a host to measure. ``contact`` is for the driver alone."""

    name: str
    identity: int
    kind: PairKind
    contact: Any
    predicted_ms: float | None = None
    low_ms: float = 0.0
    high_ms: float = math.inf


class Verdict(Enum):
    REPEAT = auto()
    MEASURED = auto()
    UNREACHABLE = auto()


@dataclass(slots=True, eq=False)
class Pair:
    """``code`` is what the host stands by, as of ``measured_at``. ``turn`` is of its last probe."""

    assignment: Assignment
    code: int = results.PENDING
    measured_at: float = 0.0
    turn: int = 0
    failures: int = 0
    samples: list[float] = field(default_factory=list)
    _slow_ms: float | None = None
    _highs: int = 0

    @property
    def rtt_ms(self) -> float | None:
        """The last RTT, even if it has been withdrawn or the pair has since stopped answering."""
        return min(self.samples, default=None)

    @property
    def may_be_spike(self) -> bool:
        return not self.failures and 0 < self._highs < LASTING

    def record(self, rtt_ms: float | None, tolerance: float = TOLERANCE) -> tuple[Verdict, float]:
        """Take a probe's outcome. With ``MEASURED`` comes the sample that was believed."""
        if rtt_ms is None:
            self.failures += 1
            return Verdict.REPEAT if self.failures < DEAD_AFTER else Verdict.UNREACHABLE, 0.0
        known_ms, slow_ms = self.rtt_ms, self._slow_ms
        self.failures, self._slow_ms = 0, None
        margin_ms = tolerance * (known_ms or 0) + TIMER_NOISE_MS
        usual_ms = known_ms + margin_ms if known_ms else self.assignment.high_ms
        if rtt_ms > usual_ms and slow_ms is None:
            self._slow_ms = rtt_ms
            return Verdict.REPEAT, 0.0
        rtt_ms = min(rtt_ms, slow_ms or rtt_ms)
        if known_ms and abs(rtt_ms - known_ms) > margin_ms:
            self.samples.clear()
        self.samples = [*self.samples[1 - SAMPLES :], rtt_ms]
        is_high = rtt_ms > HIGH * (self.assignment.predicted_ms or math.inf)
        self._highs = self._highs + 1 if is_high else 0
        return Verdict.MEASURED, rtt_ms

    def news(self) -> int:
        """The code to stand by after a measurement: the same, unless the RTT really differs."""
        rtt_ms, told_ms = min(self.samples), results.rtt_of(self.code)
        if len(self.samples) < SAMPLES:
            margin_ms = FIRST_NEWS * rtt_ms
        else:
            margin_ms = max(LATER_NEWS * rtt_ms, max(self.samples) - rtt_ms, TIMER_NOISE_MS / 5)
        if abs(rtt_ms - told_ms) <= margin_ms:
            return self.code
        return results.code_of(rtt_ms, audit=self.assignment.kind == "audit")
