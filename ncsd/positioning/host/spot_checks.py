"""Finding out whether a restarted host is where it was, from a few of the pairs that it stored."""

from collections.abc import Mapping

from ncsd.positioning.host.pair import Pair, Verdict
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
        self._silent: set[Pair] = set()

    @property
    def moved(self) -> bool:
        return 2 * sum(self._changed) > len(self._changed)

    @property
    def complete(self) -> bool:
        return len(self._changed) >= ENOUGH_CHECKS or all(
            pair in self._silent or self._pairs.get(pair.assignment.name) is not pair
            for pair in self._unchecked_ms
        )

    def awaits(self, pair: Pair) -> bool:
        return pair in self._unchecked_ms

    def take(self, pair: Pair, verdict: Verdict, rtt_ms: float) -> None:
        """Silence counts only once another has answered, since the network may come up late."""
        if verdict is Verdict.MEASURED and self.awaits(pair):
            self._changed.append(bool(shift_of(rtt_ms, self._unchecked_ms.pop(pair))))
        elif verdict is Verdict.UNREACHABLE and self._changed:
            self._silent.add(pair)
