"""Choosing the landmarks."""

from itertools import chain, islice

import numpy as np

from ncsd.mesh.table import LEVELS, UNREACHABLE
from ncsd.server.registry import Registry

# A landmark that was replaced for measuring nothing is passed over for this long.
_PASSED_OVER_S = 600.0


class LandmarkChoice:
    """Named hosts are always landmarks. Any other stays one for as long as it works."""

    def __init__(self, registry: Registry, rng: np.random.Generator) -> None:
        self._registry = registry
        self._rng = rng
        self._named, self._count = registry.settings.landmarks, registry.settings.landmark_count
        self._working_at: dict[str, float] = {}
        self._replaced_at: dict[str, float] = {}

    def choose(self) -> tuple[str, ...]:
        members = self._registry.members
        wanted = dict.fromkeys((*self._named, *self._registry.plan.members))
        chosen = [name for name in wanted if name in members][: self._count]
        useless = self._useless(chosen)
        vacancies = self._count - len(chosen)
        if len(members) == len(chosen) or not (vacancies or useless):
            return tuple(chosen)
        newcomers = self._candidates(set(chosen))[: vacancies + len(useless)]
        for name in useless[: max(0, len(newcomers) - vacancies)]:
            chosen.remove(name)
            self._replaced_at[name] = self._registry.clock()
        return (*chosen, *newcomers)

    def _useless(self, chosen: list[str]) -> list[str]:
        """Those that have reached no other landmark for a lease, while others have."""
        now, records = self._registry.clock(), self._registry.directory.records
        table, identities = self._registry.memory.table, [records[n].identity for n in chosen]
        working = {
            name
            for name, own in zip(chosen, identities, strict=True)
            if any(table.code(own, other) % LEVELS > UNREACHABLE for other in identities)
        }
        self._working_at = {
            name: now if name in working or not working else self._working_at.get(name, now)
            for name in chosen
        }
        return [
            name
            for name, working_at in self._working_at.items()
            if now - working_at > self._registry.lease_s and name not in self._named
        ]

    def _candidates(self, chosen: set[str]) -> list[str]:
        """Best first: earlier landmarks, positioned hosts at random, then by time of arrival."""
        now, registry = self._registry.clock(), self._registry
        self._replaced_at = {
            n: at for n, at in self._replaced_at.items() if now - at < _PASSED_OVER_S
        }
        directory, taken = registry.directory, chosen.union(self._replaced_at)
        former = sorted(directory.landmarks - taken)[: self._count]
        taken |= directory.landmarks
        drawn = directory.sample(len(taken) + self._count, self._rng)
        placed = [record.name for record in drawn if record.name not in taken]
        if placed and registry.plan.epoch is None and registry.mending:
            return former  # the state was lost: wait for the former landmarks
        new = (n for n in registry.members if n not in taken and not directory.records[n].position)
        return list(islice(chain(former, placed, new), self._count))
