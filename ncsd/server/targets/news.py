"""Noting when targets fall silent or answer again, once for the whole fleet."""

import time
from collections.abc import Iterable

from ncsd.server.targets.tracked import Tracked
from ncsd.server.watch.journal import Journal
from ncsd.store.base import Store
from ncsd.stored.server import Passage


class TargetNews:
    """The journal and the passages since say which were silent, whichever server noted it."""

    def __init__(self, store: Store, journal: Journal) -> None:
        self._store = store
        self._silent: set[str] = set()
        for entry in journal.entries:
            self._hear(entry.event.kind, entry.event.hosts)
        store.listeners.append(lambda _, passage: self._hear(passage.kind, [passage.name]))

    def note(self, kind: str, name: str) -> None:
        if self._store.leading:
            self._hear(kind, [name])
            self._store.note(Passage(time=time.time(), kind=kind, name=name))

    def note_silences(self, targets: Iterable[Tracked]) -> None:
        for each in targets:
            if (site := each.site) is None or site.silent == (each.name in self._silent):
                continue
            if site.silent or any(not one.failures for one in site.outcomes.values()):
                self.note("target-silent" if site.silent else "target-answering", each.name)

    def _hear(self, kind: str, names: Iterable[str]) -> None:
        if kind == "target-silent":
            self._silent.update(names)
        elif kind.startswith("target-"):
            self._silent.difference_update(names)
