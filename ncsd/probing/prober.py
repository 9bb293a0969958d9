"""What the two ways of probing have in common."""

from collections import Counter
from collections.abc import Callable

from ncsd.probing.paths import Destination, Paths, Way
from ncsd.wire.addresses import Address

PROBE_TIMEOUT_S = 4.0
# What a clock too coarse to see the round trip is taken to have seen.
LEAST_RTT_MS = 0.001

# Takes the host's name, the RTT in ms or None for a lost probe, and the host's beacon if any.
Outcome = Callable[[str, float | None, bytes | None], None]


class Prober:
    """Sends probes, and reports how each ended."""

    def __init__(self, outcome: Outcome) -> None:
        self.counts: Counter[str] = Counter(answered=0, lost=0, refused=0, bad_clock=0)
        self.sent = 0
        self.lost_in_a_row = self.refused_in_a_row = 0
        self._paths = Paths()
        self._outcome = outcome

    def probe(self, name: str, address: Address | None, beacon: bytes) -> None:
        """With no address, as when the host's name does not resolve, the probe is lost."""
        self.sent += 1
        if address is None:
            self._fail(name)
            return
        fallback = address.fallback if isinstance(address, Destination) else None
        way, retrying = self._paths.choose(name, has_fallback=fallback is not None)
        target = fallback if fallback and way.to_fallback else address
        if not self._send(name, target, beacon, way, retrying):
            self._fail(name)

    def expire(self) -> None:
        """Give up on the probes that have waited too long."""
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError

    def _send(self, name: str, address: Address, beacon: bytes, way: Way, retrying: bool) -> bool:
        raise NotImplementedError

    def _succeed(self, name: str, rtt_ms: float, beacon: bytes | None, way: Way) -> None:
        self.counts["answered"] += 1
        self.lost_in_a_row = self.refused_in_a_row = 0
        self._paths.answered(name, way)
        self._outcome(name, max(rtt_ms, LEAST_RTT_MS), beacon)

    def _fail(self, name: str, why: str = "lost") -> None:
        self.counts[why] += 1
        self.lost_in_a_row += 1
        self.refused_in_a_row += why == "refused"
        self._outcome(name, None, None)
