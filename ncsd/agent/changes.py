"""What measuring pairs again shows: how far remembered RTTs drift, and when routes have changed."""

import math
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from ncsd.limits import MAX_DRIFT

_KEPT = 128
_FEWEST = 16
# Above 90%, since a quantile of so few is rough.
_QUANTILE = 0.93
LEAST_DRIFT = 0.01

# The usual share of measurements that find a shift starts here, and then follows the last few
# hundred. In an event, at least _EVENT_SHARE do.
_USUAL_SHARE = 0.002
_USUAL_WEIGHT = 100, 400
_EVENT_SHARE = 0.2
# Where more than this share usually do, no event stands out.
_RESTLESS_SHARE = 0.1
# The log likelihood ratio that raises an alarm. On a quiet network, one shift reaches it.
_ALARM = 3.0

# A new route adds the same time to every pair on it, to within this share.
_ALIKE = 0.3
# A search looks at this many more pairs for each that has the shift, and at most so many at once.
_PATIENCE, _MOST_AT_ONCE = 10, 128
# If over a third of this many have it, the other pairs are in doubt too.
_EVIDENCE = 24

# A shift of a reference is news if it is this share of its RTT with 2 ms added, so that a LAN's
# jitter is none. Those that follow one another within so many intervals are one change.
_NEWS_SHARE, _PADDING_MS = 0.1, 2.0
_TOGETHER = 120
_KEPT_CHANGES = 20


class Drift:
    """How far remembered RTTs turn out to be off."""

    def __init__(self) -> None:
        self._errors: deque[float] = deque(maxlen=_KEPT)

    def note(self, rtt_ms: float, known_ms: float) -> None:
        self._errors.append(abs(math.log(rtt_ms / known_ms)))

    def width(self, stand_ins: Iterable[float]) -> float:
        """The log half-width of an interval. Until there are enough, other errors stand in."""
        errors = sorted(self._errors if len(self._errors) >= _FEWEST else stand_ins)
        found = errors[int(_QUANTILE * len(errors))] if errors else 0.0
        return min(max(found, LEAST_DRIFT), MAX_DRIFT)


class Alarm:
    """A cumulative sum test of whether RTTs are shifting more often than is usual here."""

    def __init__(self) -> None:
        self._usual, self._weight, self._score = _USUAL_SHARE, _USUAL_WEIGHT[0], 0.0

    def learn(self, *, shifted: bool) -> None:
        self._weight = min(self._weight + 1, _USUAL_WEIGHT[1])
        self._usual = max(self._usual + (shifted - self._usual) / self._weight, _USUAL_SHARE)

    @property
    def restless(self) -> bool:
        return self._usual > _RESTLESS_SHARE

    def rings(self, *, shifted: bool) -> bool:
        if self.restless or not (shifted or self._score):
            return False
        usual = self._usual
        event = max(_EVENT_SHARE, 4 * usual)
        ratio = event / usual if shifted else (1 - event) / (1 - usual)
        self._score = max(0.0, self._score + math.log(ratio))
        if ringing := self._score > _ALARM:
            self._score = 0.0
        return ringing


class Search:
    """Looking for the other pairs on a route that has changed by about ``shift_ms``.

    Hosts behind one route are about as far, so every other pair is the most alike in its RTT. The
    rest come in the order of ``known_ms``.
    """

    def __init__(self, known_ms: dict[str, float], before_ms: float, shift_ms: float) -> None:
        alike = sorted(known_ms, key=lambda name: abs(known_ms[name] - before_ms))
        turns = zip(alike, known_ms, strict=True)
        self._left = deque(dict.fromkeys(name for both in turns for name in both))
        self._shift_ms, self._found, self._results = shift_ms, 1, 0

    def confirms(self, shift_ms: float) -> bool:
        """Take a result, and tell whether it is the change that was suspected."""
        alike = abs(shift_ms - self._shift_ms) <= _ALIKE * abs(self._shift_ms)
        self._results, self._found = self._results + 1, self._found + alike
        return alike

    @property
    def is_widespread(self) -> bool:
        """True for one result only."""
        return self._results == _EVIDENCE and 3 * self._found > _EVIDENCE

    def more(self, waiting: int) -> list[str]:
        """The next pairs to look at, while so many are waiting already."""
        count = min(_PATIENCE * self._found, _MOST_AT_ONCE) - waiting
        return [self._left.popleft() for _ in range(min(count, len(self._left)))]

    def rest(self) -> list[str]:
        return [self._left.popleft() for _ in range(len(self._left))]


class RouteChange(NamedTuple):
    """``shifts`` has the references, each with its shift as a share of its RTT."""

    at: float
    shifts: dict[str, float]


class RouteChanges:
    """The lasting, abrupt shifts in the RTTs to references. ``latest`` has the newest first."""

    def __init__(self, interval_s: float) -> None:
        self.latest: deque[RouteChange] = deque(maxlen=_KEPT_CHANGES)
        self.count = 0
        self._together_s = _TOGETHER * interval_s

    def note(self, name: str, known_ms: float, shift_ms: float, now: float) -> None:
        share = abs(shift_ms) / (min(known_ms, known_ms + shift_ms) + _PADDING_MS)
        if share < _NEWS_SHARE:
            return
        last = self.latest[0] if self.latest else None
        if last is None or name in last.shifts or now - last.at > self._together_s:
            self.latest.appendleft(RouteChange(now, {}))
            self.count += 1
        self.latest[0].shifts[name] = share
