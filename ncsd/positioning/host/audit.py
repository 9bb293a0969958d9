"""Self-audits: predict a host that was never fitted to, then probe it."""

from collections import deque
from typing import NamedTuple

import numpy as np

from ncsd.positioning.model.prediction import Prediction

KEPT = 128
RECENT = 8
# An audit takes the least of this many probes, like a link, and gives up after PATIENCE turns.
PROBES = 3
PATIENCE = 200


class Audit(NamedTuple):
    """Relative errors, and the share of RTTs inside their interval, over the kept audits.

    ``recent`` is the error of each of the last few and whether it was inside, newest last.
    """

    samples: int
    median_error: float | None
    p90_error: float | None
    coverage: float | None
    recent: tuple[tuple[float, bool], ...] = ()


class Auditor:
    """Runs one audit at a time. ``peer`` is the host being audited.

    While the sweep gives audits for nothing, it is not ``needed`` to run any.
    """

    def __init__(self) -> None:
        self.peer: str | None = None
        self.needed, self.count = True, 0
        self._guess: Prediction | None = None
        self._outcomes: list[float | None] = []
        self._turns = 0
        self._results: deque[tuple[float, bool]] = deque(maxlen=KEPT)

    def begin(self, name: str, guess: Prediction) -> None:
        self.peer, self._guess, self._outcomes, self._turns = name, guess, [], 0

    def next_peer(self) -> str | None:
        """The peer, on every other turn until it has had its probes."""
        self._turns += 1
        if self.peer and self._turns > PATIENCE:
            self._finish()
        return self.peer if self._turns % 2 and self._turns < 2 * PROBES else None

    def record(self, rtt_ms: float | None) -> None:
        self._outcomes.append(rtt_ms)
        if len(self._outcomes) == PROBES:
            self._finish()

    def note(self, predicted_ms: float, low_ms: float, high_ms: float, rtt_ms: float) -> None:
        """Keep an audit's result."""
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

    def _finish(self) -> None:
        self.peer, guess = None, self._guess
        if guess and (rtt_ms := min(filter(None, self._outcomes), default=None)):
            self.note(guess.rtt_ms, guess.low_ms, guess.high_ms, rtt_ms)
