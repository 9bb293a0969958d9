"""Finding out whether a restarted host is where it was, from a few of the pairs that it stored."""

from collections.abc import Mapping

from ncsd.positioning.host.pair import Pair
from ncsd.positioning.host.trust import shift_of

# So many pairs are hurried, and the first so many results decide.
SPOT_CHECKS = 12
ENOUGH_CHECKS = 5


class SpotChecks:
    """Only a stored pair's first result counts, since later ones would only agree with it."""

    def __init__(self, pairs: Mapping[str, Pair]) -> None:
        self._pairs = pairs
        self._unchecked_ms = {pair: rtt_ms for pair in pairs.values() if (rtt_ms := pair.rtt_ms)}
        self._changed: list[bool] = []

    @property
    def moved(self) -> bool:
        return 2 * sum(self._changed) > len(self._changed)

    def end_with(self, pair: Pair, rtt_ms: float) -> bool:
        """Take a result for a known RTT, and tell whether there is no more to wait for."""
        if stored_ms := self._unchecked_ms.pop(pair, None):
            self._changed.append(bool(shift_of(rtt_ms, stored_ms)))
        left = [
            each for each in self._unchecked_ms if self._pairs.get(each.assignment.name) is each
        ]
        # If a pair is measured again after those have all had a turn, they do not answer.
        silent = not stored_ms and all(each.turn for each in left)
        return silent or not left or len(self._changed) >= ENOUGH_CHECKS
