"""A server's answers: those of any daemon, with each host's loss and jitter as they are now."""

import asyncio
import math

import numpy as np

from ncsd.limits import LOSS_WINDOW
from ncsd.server.registry import Registry
from ncsd.server.watch.log import RecentProbes
from ncsd.service.on_demand import OnDemand
from ncsd.service.queries import QueryRoutes
from ncsd.wire.answers import HostDetail, Reference


class ServerQueries(QueryRoutes):
    def __init__(self, registry: Registry, on_demand: OnDemand) -> None:
        super().__init__(registry.directory, registry.memory, on_demand, registry.settings.model)
        self._registry = registry

    async def host(self, name: str) -> HostDetail:
        found = await super().host(name)
        recent = self._registry.recent_probes([name, *(each.name for each in found.references)])
        references = await asyncio.to_thread(_current, name, found.references, recent)
        return found.model_copy(update={"references": references})


def _current(name: str, references: list[Reference], recent: RecentProbes) -> list[Reference]:
    """A record is published only when an RTT changes, so the loss in it may be of any age."""
    probes = recent.sent_by(name).probes()
    groups = probes.target.copy()
    for target in np.unique(groups):
        groups[np.flatnonzero(probes.counted & (groups == target))[:-LOSS_WINDOW]] = -1
    counts, loss, jitter_ms = probes.quality(groups, len(probes.names))
    found = []
    for each in references:
        at = probes.places.get(each.name)
        if each.rtt_ms is not None and at is not None and counts[at]:
            jitter = None if math.isnan(jitter_ms[at]) else round(float(jitter_ms[at]), 4)
            now = {"loss": float(loss[at]), "probes": int(counts[at]), "jitter_ms": jitter}
            each = each.model_copy(update=now)
        found.append(each)
    return found
