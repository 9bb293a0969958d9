"""Placements and detours from a fleet in virtual time."""

import functools

from ncsd.node.measuring.on_demand import SAMPLES
from ncsd.server.plans.routes import PlanRoutes
from ncsd.service.on_demand import OnDemand
from ncsd.wire.fleet import MeasureReply


def routes_of(fleet, rng):
    """The server's own routes. Only the probes that it asks for are drawn from the world."""

    async def measure(host, asked):
        draws = [
            [fleet.world.sample(host, int(other.name), rng) for _ in range(SAMPLES)]
            for other in asked.hosts
        ]
        return MeasureReply(rtt_ms=tuple(min(filter(None, each), default=None) for each in draws))

    registry = fleet.server.registry
    on_demand = OnDemand(registry.memory, None)
    on_demand.local = {str(host): functools.partial(measure, host) for host in fleet.hosts}
    return PlanRoutes(registry.directory, registry.memory, on_demand, "auto")
