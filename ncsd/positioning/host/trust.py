"""What a host's remembered RTTs are worth, and when they have changed.

Both are learnt from measuring pairs again.
"""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from ncsd.limits import MAX_DRIFT
from ncsd.positioning.host.peer import MARGIN, TIMER_NOISE_MS

KEPT = 128
FEWEST = 16
# Above 90%, since a quantile of so few is rough.
QUANTILE = 0.93
LEAST_DRIFT = 0.01
# In comparing remembered RTTs with predictions, no log error counts for more than this.
ERROR_CAP = 0.7

# The usual share of measurements that find a change starts here, and then follows the last few
# hundred. In an event, at least EVENT_SHARE do.
USUAL_SHARE = 0.002
USUAL_WEIGHT = 100, 400
EVENT_SHARE = 0.2
# Where more than this share usually do, no event stands out, and a high RTT seldom lasts.
RESTLESS_SHARE = 0.1
# The log likelihood ratio that raises an alarm. On a quiet network, one change reaches it.
ALARM = 3.0
# A new route adds the same time to every pair on it, to within this share.
ALIKE = 0.3


class Drift:
    """How far remembered RTTs turn out to be off, beside the predictions of the same pairs."""

    def __init__(self) -> None:
        self._errors: deque[float] = deque(maxlen=KEPT)
        self._contests: deque[tuple[float, float, float]] = deque(maxlen=KEPT)

    def note(
        self, rtt_ms: float, known_ms: float, predicted_ms: float | None, age_s: float
    ) -> None:
        self._errors.append(error := abs(math.log(rtt_ms / known_ms)))
        if predicted_ms:
            other = abs(math.log(rtt_ms / predicted_ms))
            self._contests.append((min(error, ERROR_CAP), min(other, ERROR_CAP), age_s))

    def width(self, spreads: Iterable[float]) -> float:
        """The log half-width of an interval. Until pairs are measured again, links stand in."""
        errors = sorted(self._errors if len(self._errors) >= FEWEST else spreads)
        found = errors[int(QUANTILE * len(errors))] if errors else 0.0
        return min(max(found, LEAST_DRIFT), MAX_DRIFT)

    def lasts_s(self) -> float | None:
        """For how long a remembered RTT beats the prediction; None if until it is next measured."""
        if len(self._contests) < FEWEST or sum(self._errors) <= MARGIN * len(self._errors):
            return None
        remembered, predicted, age_s = np.mean(self._contests, axis=0).tolist()
        return age_s * predicted / remembered / 2 if remembered > max(predicted, MARGIN) else None


class ChangeAlarm:
    """A cumulative sum test of whether RTTs are changing more often than is usual here."""

    def __init__(self) -> None:
        self.usual = USUAL_SHARE
        self._weight = USUAL_WEIGHT[0]
        self._score = 0.0

    def learn(self, *, changed: bool) -> None:
        self._weight = min(self._weight + 1, USUAL_WEIGHT[1])
        self.usual = max(self.usual + (changed - self.usual) / self._weight, USUAL_SHARE)

    @property
    def restless(self) -> bool:
        return self.usual > RESTLESS_SHARE

    def rings(self, *, changed: bool) -> bool:
        if self.restless:
            return False
        usual = self.usual
        event = max(EVENT_SHARE, 4 * usual)
        ratio = event / usual if changed else (1 - event) / (1 - usual)
        self._score = max(0.0, self._score + math.log(ratio))
        if ringing := self._score > ALARM:
            self._score = 0.0
        return ringing


def shift_of(rtt_ms: float, known_ms: float) -> float:
    """By how many milliseconds an RTT has changed, or 0 if by too little to matter."""
    shift_ms = rtt_ms - known_ms
    return shift_ms if abs(shift_ms) > MARGIN * min(rtt_ms, known_ms) + 2 * TIMER_NOISE_MS else 0.0


def are_alike(shift_ms: float, other_ms: float) -> bool:
    return abs(shift_ms - other_ms) <= ALIKE * abs(other_ms)
