"""How well a host has predicted pairs that it then measured, and was never fitted to."""

from collections import deque
from typing import NamedTuple

import numpy as np

KEPT = 128
RECENT = 8


class Audit(NamedTuple):
    """Relative errors, and the share of RTTs inside their interval, over the kept audits.

    ``recent`` is the error of each of the last few and whether it was inside, newest last.
    """

    samples: int
    median_error: float | None
    p90_error: float | None
    coverage: float | None
    recent: tuple[tuple[float, bool], ...] = ()


class Audits:
    def __init__(self) -> None:
        self.count = 0
        self._results: deque[tuple[float, bool]] = deque(maxlen=KEPT)

    def note(self, predicted_ms: float, low_ms: float, high_ms: float, rtt_ms: float) -> None:
        self.count += 1
        self._results.append((abs(predicted_ms / rtt_ms - 1), low_ms <= rtt_ms <= high_ms))

    def recent(self) -> tuple[tuple[float, bool], ...]:
        return tuple(self._results)[-RECENT:]

    def summary(self) -> Audit:
        if not self._results:
            return Audit(0, None, None, None)
        errors, inside = np.array(self._results).T
        median, p90 = np.quantile(errors, [0.5, 0.9]).tolist()
        return Audit(len(errors), median, p90, float(inside.mean()), self.recent())
