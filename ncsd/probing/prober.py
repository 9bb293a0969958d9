"""What the two ways of probing have in common."""

import time
from collections import Counter
from collections.abc import Callable

from ncsd.mesh.sample import Sample, Status
from ncsd.probing.paths import Destination, Paths, Way
from ncsd.wire.addresses import Address

# What a clock too coarse to see the round trip is taken to have seen.
LEAST_RTT_MS = 0.001

_COUNTED_AS = {Status.ANSWERED: "answered", Status.SPOILT: "bad_clock", Status.FOREIGN: "refused"}


def sample_of(name: str, sent_at: float, result: float | Status) -> Sample:
    """``result`` is the RTT in ms, or why there is none."""
    if isinstance(result, Status):
        return Sample(name, sent_at, result)
    return Sample(name, sent_at, Status.ANSWERED, max(result, LEAST_RTT_MS))


class Tally:
    """How many probes were sent, and how they ended."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter(answered=0, lost=0, refused=0, bad_clock=0)
        self.sent = self.lost_in_a_row = self.refused_in_a_row = 0

    def count(self, status: Status) -> None:
        self.counts[_COUNTED_AS.get(status, "lost")] += 1
        if status == Status.ANSWERED:
            self.lost_in_a_row = self.refused_in_a_row = 0
        self.lost_in_a_row += status >= Status.LOST
        self.refused_in_a_row += status == Status.FOREIGN


class Prober(Tally):
    """Sends probes to nodes, and gives a sample of each to ``take``."""

    def __init__(self, take: Callable[[Sample], None]) -> None:
        super().__init__()
        self._paths = Paths()
        self._take = take

    def probe(self, name: str, address: Address | None, beacon: bytes) -> None:
        """With no address, as when the host's name does not resolve, the probe is lost."""
        self.sent += 1
        if address is None:
            self._end(Sample(name, time.monotonic(), Status.LOST))
            return
        fallback = address.fallback if isinstance(address, Destination) else None
        way, retrying = self._paths.choose(name, has_fallback=fallback is not None)
        target = fallback if fallback and way.to_fallback else address
        if not self._send(name, target, beacon, way, retrying):
            self._end(Sample(name, time.monotonic(), Status.LOST, flow=way.flow))

    @property
    def oldest_at(self) -> float:
        """When the probe that has waited longest was sent; infinite if none waits."""
        raise NotImplementedError

    def expire(self, timeout_s: float) -> None:
        """Give up on the probes that have waited so long."""
        raise NotImplementedError

    def close(self) -> None:
        raise NotImplementedError

    def _send(self, name: str, address: Address, beacon: bytes, way: Way, retrying: bool) -> bool:
        raise NotImplementedError

    def _end(self, sample: Sample) -> None:
        self.count(sample.status)
        if sample.status == Status.ANSWERED:
            self._paths.answered(sample.to, Way.of(sample.flow))
        self._take(sample)
