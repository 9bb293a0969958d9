"""Choosing the landmarks."""

import random
import time
from collections.abc import Sequence
from itertools import chain, islice

from ncsd.server.registry import Registry
from ncsd.service.records import Record
from ncsd.wire.fleet import MAX_LANDMARKS

# A landmark that lost its seat for measuring nothing is passed over for this long.
_BENCH_S = 600.0


class Seats:
    """Named hosts always have a seat. Any other landmark keeps its own for as long as it works."""

    def __init__(self, registry: Registry, named: Sequence[str]) -> None:
        self._registry = registry
        self._named = tuple(named)
        self._working_at: dict[str, float] = {}
        self._benched_at: dict[str, float] = {}

    def choose(self) -> tuple[str, ...]:
        records = self._registry.directory.records
        wanted = dict.fromkeys((*self._named, *self._registry.plan.members))
        seated = [name for name in wanted if name in records][:MAX_LANDMARKS]
        useless = self._useless(seated)
        vacancies = MAX_LANDMARKS - len(seated)
        if len(records) == len(seated) or not (vacancies or useless):
            return tuple(seated)
        newcomers = self._candidates(set(seated))[: vacancies + len(useless)]
        for name in useless[: max(0, len(newcomers) - vacancies)]:
            seated.remove(name)
            self._benched_at[name] = time.monotonic()
        return (*seated, *newcomers)

    def _useless(self, seated: list[str]) -> list[str]:
        """Those that have reached no other landmark for a lease, while others have."""
        now, records = time.monotonic(), self._registry.directory.records
        working = {name for name in seated if _reaches_any(records[name], seated)}
        self._working_at = {
            name: now if name in working or not working else self._working_at.get(name, now)
            for name in seated
        }
        return [
            name
            for name, working_at in self._working_at.items()
            if now - working_at > self._registry.lease_s and name not in self._named
        ]

    def _candidates(self, seated: set[str]) -> list[str]:
        """Best first: earlier landmarks, positioned hosts at random, then by time of arrival."""
        now, registry = time.monotonic(), self._registry
        self._benched_at = {n: at for n, at in self._benched_at.items() if now - at < _BENCH_S}
        directory, taken = registry.directory, seated.union(self._benched_at)
        former = sorted(directory.landmarks - taken)[:MAX_LANDMARKS]
        taken |= directory.landmarks
        size = min(len(directory.positioned), len(taken) + MAX_LANDMARKS)
        placed = [name for name in random.sample(directory.positioned, size) if name not in taken]
        if placed and registry.plan.epoch is None and registry.mending:
            return former  # the state was lost: keep the seats for those who held them
        new = (n for n in registry.members if n not in taken and not directory.records[n].position)
        return list(islice(chain(former, placed, new), MAX_LANDMARKS))


def _reaches_any(record: Record, names: list[str]) -> bool:
    return any(link.rtt_ms is not None and link.name in names for link in record.links())
