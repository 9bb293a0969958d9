"""The hosts that probe this one, and tell it what they measure."""

from itertools import islice

from ncsd.positioning.host.beacon import tells_rtt

# When it is full newcomers are ignored: evicting would keep a popular host's evidence changing.
MAX_INBOUND = 256
# In the host's own probes, which may come 20 times as fast as an inbound peer's one in 32.
EXPIRY = 1000


class InboundPeers:
    """Each inbound peer's latest beacon."""

    def __init__(self) -> None:
        self._seen: dict[str, tuple[bytes, int]] = {}

    def __contains__(self, name: object) -> bool:
        return name in self._seen

    def __len__(self) -> int:
        return len(self._seen)

    def note(self, name: str, beacon: bytes, now: int) -> None:
        if self.would_keep(name, beacon):
            self._seen[name] = beacon, now

    def would_keep(self, name: str, beacon: bytes) -> bool:
        return tells_rtt(beacon) and (name in self._seen or len(self._seen) < MAX_INBOUND)

    def beacon_of(self, name: str) -> bytes | None:
        return self._seen[name][0] if name in self._seen else None

    def forget(self, name: str) -> None:
        self._seen.pop(name, None)

    def expire(self, now: int) -> None:
        self._seen = {name: seen for name, seen in self._seen.items() if seen[1] > now - EXPIRY}

    def newest(self, count: int) -> list[bytes]:
        """The beacons of those who came last: hosts take their near references last."""
        return [beacon for beacon, _ in islice(reversed(self._seen.values()), max(count, 0))]
