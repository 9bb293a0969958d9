"""A server's answers: those of any daemon, with each host's loss and jitter as they are now."""

import asyncio
import math

import numpy as np

from ncsd.limits import LOSS_WINDOW
from ncsd.server.registry import Registry
from ncsd.server.targets.keeper import TargetKeeper
from ncsd.server.watch.log import RecentProbes
from ncsd.service.on_demand import OnDemand
from ncsd.service.queries import QueryRoutes
from ncsd.wire.answers import HostDetail, Nearest, NearestQuery, Reference


class ServerQueries(QueryRoutes):
    def __init__(self, registry: Registry, on_demand: OnDemand, targets: TargetKeeper) -> None:
        super().__init__(registry.directory, registry.memory, on_demand, registry.settings.model)
        self._registry, self._targets = registry, targets

    async def nearest(self, query: NearestQuery) -> Nearest:
        measuring = query.max_age_s is not None and not (query.source or query.among)
        if measuring and (tracked := self._targets.tracked.get(query.from_ or "")):
            await self._targets.surveyor.hurry(tracked)
        return await super().nearest(query)

    async def host(self, name: str) -> HostDetail:
        found = await super().host(name)
        recent = self._registry.recent_probes([name, *(each.name for each in found.references)])
        references = await asyncio.to_thread(_current, name, found, recent)
        return found.model_copy(update={"references": references})


def _current(name: str, host: HostDetail, recent: RecentProbes) -> list[Reference]:
    """With the loss and jitter of its recent samples."""
    probes = (recent if host.target else recent.sent_by(name)).probes()
    groups = probes.target.copy()
    if host.target:  # whose references are the nodes that probe it
        groups = np.where(probes.target == probes.places.get(name), probes.source, -1)
    for target in np.unique(groups):
        groups[np.flatnonzero(probes.counted & (groups == target))[:-LOSS_WINDOW]] = -1
    counts, loss, jitter_ms = probes.quality(groups, len(probes.names))
    found = []
    for each in host.references:
        at = probes.places.get(each.name)
        if each.rtt_ms is not None and at is not None and counts[at]:
            jitter = None if math.isnan(jitter_ms[at]) else round(float(jitter_ms[at]), 4)
            now = {"loss": float(loss[at]), "probes": int(counts[at]), "jitter_ms": jitter}
            each = each.model_copy(update=now)
        found.append(each)
    return found
