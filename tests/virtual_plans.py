"""Placements and detours from a fleet in virtual time."""

import functools
import math

from ncsd.mesh.row import WINDOW
from ncsd.mesh.table import code_of
from ncsd.server.plans.routes import PlanRoutes
from ncsd.service.on_demand import OnDemand


def routes_of(fleet, rng):
    """The server's own routes. Only the probes that it asks for are drawn from the world."""
    registry = fleet.server.registry

    async def measure(host, asked):
        own = fleet.server.records[str(host)].identity
        for other in asked.hosts:
            draws = [fleet.world.sample(host, int(other.name), rng) for _ in range(WINDOW - 1)]
            code = code_of(min(filter(None, draws), default=math.inf))
            registry.memory.table.put(own, other.identity, code, fleet.now_s())

    on_demand = OnDemand(registry.memory, None)
    on_demand.local = {str(host): functools.partial(measure, host) for host in fleet.hosts}
    return PlanRoutes(registry.directory, registry.memory, on_demand, "auto")
