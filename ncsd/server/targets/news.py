"""Events about targets. Those that come, go or fall silent together are one event."""

from collections.abc import Iterable

from ncsd.server.registry import Registry
from ncsd.server.targets.tracked import Tracked
from ncsd.server.watch.batches import Batches
from ncsd.server.watch.journal import Journal

_NAMED = 3
_VERBS = {
    "added": ("was added", "were added"),
    "removed": ("was removed, or its lifetime ended", "were removed, or their lifetimes ended"),
    "silent": ("does not answer", "do not answer"),
    "answering": ("answers again", "answer again"),
}


class TargetNews:
    def __init__(self, registry: Registry, journal: Journal) -> None:
        self._batches, self._journal = Batches(registry), journal
        self._silent: dict[str, bool] = {}

    def note(self, what: str, tracked: Tracked) -> None:
        self._batches.note(what, tracked.name)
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
        for batch in self._batches.take(at_once=at_once):
            what, names, several = batch.kind, sorted(batch.hosts), len(batch.hosts) > 1
            some = ", ".join(names[:_NAMED] + ["..."] * (len(names) > _NAMED))
            who = f"{len(names):,} targets ({some})" if several else f"target {some}"
            if leading:
                self._journal.add(f"target-{what}", names, f"{who} {_VERBS[what][several]}")

    def _told(self) -> dict[str, bool]:
        events = (e.event for e in self._journal.entries if e.event.kind.startswith("target-"))
        return {name: event.kind == "target-silent" for event in events for name in event.hosts}
