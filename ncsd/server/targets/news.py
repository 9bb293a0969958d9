"""Events about targets. Those that come, go or fall silent together are one event."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from ncsd.server.registry import Registry
from ncsd.server.targets.tracked import Tracked
from ncsd.server.watch.journal import Journal

# As shares of a lease: the gap that ends an event, and the longest that one is held back.
_GAP, _LONGEST = 1 / 3, 3
_NAMED = 3
_VERBS = {
    "added": ("was added", "were added"),
    "removed": ("was removed, or its lifetime ended", "were removed, or their lifetimes ended"),
    "silent": ("does not answer", "do not answer"),
    "answering": ("answers again", "answer again"),
}


@dataclass
class _Gathering:
    first_at: float
    last_at: float
    names: set[str] = field(default_factory=set)


class TargetNews:
    def __init__(self, registry: Registry, journal: Journal) -> None:
        self._registry, self._journal = registry, journal
        self._gatherings: dict[str, _Gathering] = {}
        self._silent: dict[str, bool] = {}

    def note(self, what: str, tracked: Tracked) -> None:
        now = self._registry.clock()
        gathering = self._gatherings.setdefault(what, _Gathering(now, now))
        gathering.names.add(tracked.name)
        gathering.last_at = now
        if what == "added":
            self._silent[tracked.name] = False
        elif what == "removed":
            self._silent.pop(tracked.name, None)

    def note_silences(self, targets: Iterable[Tracked]) -> None:
        """After a restart, the journal says which were silent, so that none is told twice."""
        told: dict[str, bool] | None = None
        for each in targets:
            if each.name not in self._silent:
                told = self._told() if told is None else told
                self._silent[each.name] = told.get(each.name, False)
            if (site := each.site) is None or site.silent == self._silent[each.name]:
                continue
            if site.silent or any(not one.failures for one in site.soundings.values()):
                self._silent[each.name] = site.silent
                self.note("silent" if site.silent else "answering", each)

    def tell(self, *, leading: bool, at_once: bool = False) -> None:
        now, lease_s = self._registry.clock(), self._registry.lease_s
        for what, each in list(self._gatherings.items()):
            growing = now - each.last_at < _GAP * lease_s
            if growing and now - each.first_at < _LONGEST * lease_s and not at_once:
                return
            del self._gatherings[what]
            names, several = sorted(each.names), len(each.names) > 1
            some = ", ".join(names[:_NAMED] + ["..."] * (len(names) > _NAMED))
            who = f"{len(names):,} targets ({some})" if several else f"target {some}"
            if leading:
                self._journal.add(f"target-{what}", names, f"{who} {_VERBS[what][several]}")

    def _told(self) -> dict[str, bool]:
        events = (e.event for e in self._journal.entries if e.event.kind.startswith("target-"))
        return {name: event.kind == "target-silent" for event in events for name in event.hosts}
