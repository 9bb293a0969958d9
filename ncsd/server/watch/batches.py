"""Gathering the hosts to which the same thing happens at about the same time, for one event."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from ncsd.server.registry import Registry

# Hosts that come or go with gaps of under this share of a lease are one event, for at most so many
# leases. Those that die together are missed up to a heartbeat apart.
_GAP, _LONGEST = 1 / 3, 3
# Past so many events that wait to be told, hosts that flap make no more.
_MAX_WAITING = 6


@dataclass
class Batch:
    """``hosts`` has each one's tags."""

    kind: str
    first_at: float
    last_at: float
    hosts: dict[str, Sequence[str]] = field(default_factory=dict)


class Batches:
    def __init__(self, registry: Registry) -> None:
        self.waiting: list[Batch] = []
        self._registry = registry

    def note(self, kind: str, name: str, tags: Sequence[str] = ()) -> None:
        """A host's own events stay in their order, so that it never joins before it has left."""
        now, waiting = self._registry.clock(), self.waiting
        ordered = len(waiting) < _MAX_WAITING
        latest = (b for b in waiting[::-1] if b.kind == kind or (ordered and name in b.hosts))
        if (batch := next(latest, None)) is None or batch.kind != kind:
            waiting.append(batch := Batch(kind, now, now))
        batch.hosts[name], batch.last_at = tags, now

    def take(self, *, at_once: bool) -> Iterator[Batch]:
        """Oldest first, up to one that may still grow."""
        now, lease_s = self._registry.clock(), self._registry.lease_s
        while self.waiting:
            batch = self.waiting[0]
            growing = now - batch.last_at < _GAP * lease_s
            if growing and now - batch.first_at < _LONGEST * lease_s and not at_once:
                return
            yield self.waiting.pop(0)
