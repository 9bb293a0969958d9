"""The filter that makes an RTT of one pair's samples.

Queues only add time, so the RTT is the *floor*: the least of the last few samples. A sample well
below the floor is believed at once. One well above it is *odd*. A whole window of odd samples
in a row is a rise, once they have lasted a moment.
"""

import math
from array import array

from ncsd.limits import DEAD_AFTER

WINDOW = 4
# So many samples are kept, to learn from the older ones how much they scatter.
_KEPT = 12
# A sample is odd if it is above the floor by this share, and this many times the jitter.
_TOLERANCE, _JITTERS = 0.05, 4
# Below this, a difference in RTT is the hosts' own scheduling.
_TIMER_NOISE_MS = 0.05
# Once the window is full, a floor moves only by more than this share, and the window's spread.
_STICKY = 0.01
# A rise lasts at least this long.
_LASTING_S = 0.25
# On a restless network, a sample above this many times the least seldom lasts.
_SPIKE = 1.9
# A smaller change than this share is no shift.
_SHIFT = 0.1
# A fall to under this share of the floor is a shift, even if one slow sample had set that.
_SURE_FALL = 0.75


def shift_of(rtt_ms: float, known_ms: float) -> float:
    """By how many milliseconds an RTT has changed, or 0 if by too little to matter."""
    shift_ms = rtt_ms - known_ms
    return shift_ms if abs(shift_ms) > _SHIFT * min(rtt_ms, known_ms) + 2 * _TIMER_NOISE_MS else 0.0


class Row:
    """``floor_ms`` was last borne out, or the pair last found unreachable, at ``measured_at``.

    ``odd`` and ``failures`` count the latest samples that were odd and lost. With no floor yet, one
    sample above ``expected_ms`` is odd.
    """

    __slots__ = (
        "_answered_at",
        "_fresh",
        "_odd_at",
        "_samples",
        "expected_ms",
        "failures",
        "floor_ms",
        "measured_at",
        "odd",
    )

    def __init__(self, expected_ms: float = math.inf) -> None:
        self.expected_ms = expected_ms
        self.floor_ms: float | None = None
        self.measured_at = self._answered_at = self._odd_at = -math.inf
        self.odd = self.failures = self._fresh = 0
        self._samples = array("f")

    @property
    def dead(self) -> bool:
        return self.failures >= DEAD_AFTER

    @property
    def rtt_ms(self) -> float | None:
        """The floor, unless the pair is unreachable."""
        return None if self.dead else self.floor_ms

    @property
    def samples(self) -> int:
        """How many the floor rests on."""
        return min(self._fresh, WINDOW)

    @property
    def latest_ms(self) -> float:
        """The lesser of the last two samples, which holds about half of a sample's queueing."""
        return min(self._samples[-2:])

    @property
    def jitter_ms(self) -> float:
        """The median distance of the samples from their least, but for a run of odd ones."""
        usual = sorted(self._samples[: len(self._samples) - self.odd])
        return usual[len(usual) // 2] - usual[0] if usual else 0.0

    def renew(self) -> None:
        """Have the floor rest on the samples to come."""
        self._fresh = 0

    def lose(self, sent_at: float) -> None:
        """A loss is known late, when a later probe may have been answered already."""
        if sent_at > self._answered_at:
            self.failures += 1
            if self.dead:
                self.measured_at = max(self.measured_at, sent_at)

    def answer(self, rtt_ms: float, sent_at: float, *, restless: bool = False) -> float:
        """Gives the shift that this sample confirms, or 0."""
        if restless and self.floor_ms and not self.dead:
            return self._follow(rtt_ms, self.floor_ms, sent_at)
        known_ms, samples = self.floor_ms, self._samples
        was_sure, margin_ms = len(samples) - self.odd > 1, self._margin_ms(rtt_ms)
        if known_ms is None:
            is_odd, is_new = rtt_ms > self.expected_ms and not self.odd, True
        else:
            is_new = abs(rtt_ms - known_ms) > margin_ms
            has_lasted = self.odd + 1 >= WINDOW and sent_at - self._odd_at >= _LASTING_S
            is_odd = is_new and rtt_ms > known_ms and not (self.dead or has_lasted)
        self.failures, self._answered_at = 0, max(self._answered_at, sent_at)
        samples.append(rtt_ms)
        del samples[:-_KEPT]
        if is_odd:
            self._odd_at = self._odd_at if self.odd else sent_at
            self.odd = min(self.odd + 1, WINDOW)
            return 0.0
        if is_new:
            del samples[: -1 - self.odd * (rtt_ms > (known_ms or 0))]
        self._fresh = len(samples) if is_new else self._fresh + self.odd + 1
        self.odd, self.measured_at = 0, max(self.measured_at, sent_at)
        self.floor_ms = floor_ms = self._floor_ms()
        if not (known_ms and is_new) or (
            not was_sure and _SURE_FALL * known_ms < floor_ms < known_ms
        ):
            return 0.0
        return shift_of(floor_ms, known_ms)

    def _follow(self, rtt_ms: float, known_ms: float, sent_at: float) -> float:
        """Where RTTs do not last, the latest says more than the least. Only a spike is capped."""
        self.failures, self._answered_at = 0, max(self._answered_at, sent_at)
        self._samples = self._samples[1 - WINDOW :] + array("f", [rtt_ms])
        self.floor_ms, self._fresh = min(rtt_ms, _SPIKE * min(self._samples)), self._fresh + 1
        if self.floor_ms < rtt_ms:
            self.odd = min(self.odd + 1, WINDOW - 1)
        else:
            self.odd, self.measured_at = 0, max(self.measured_at, sent_at)
        return shift_of(rtt_ms, known_ms)

    def _margin_ms(self, rtt_ms: float) -> float:
        """By how much a sample may differ from the floor. Most do not need the jitter's share."""
        floor_ms = self.floor_ms or rtt_ms
        margin_ms = _TOLERANCE * floor_ms + _TIMER_NOISE_MS
        return margin_ms + (_JITTERS * self.jitter_ms if abs(rtt_ms - floor_ms) > margin_ms else 0)

    def _floor_ms(self) -> float:
        window = self._samples[-self.samples :]
        least_ms, floor_ms = min(window), self.floor_ms
        if floor_ms is None or self._fresh <= WINDOW:
            return least_ms
        is_noise = abs(least_ms - floor_ms) <= max(_STICKY * floor_ms, max(window) - least_ms)
        return floor_ms if is_noise else least_ms
