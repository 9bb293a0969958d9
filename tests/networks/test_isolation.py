"""Nodes that lose the server and the rest of the fleet for longer than a lease."""

from functools import partial

import pytest

from ncsd.client import Client
from tests.fleets import eventually


@pytest.mark.slow
async def test_they_leave_the_fleet_answer_for_each_other_and_come_back(network):
    nodes = await network.fleet(5)
    kept, lost = nodes[:3], nodes[3:]
    names = [node.name for node in nodes]

    async def all_are_measured():
        for asked in network.hub, *nodes:
            matrix = await asked.ask(lambda client: client.matrix(names))
            assert {source for row in matrix.source for source in row} == {"measured"}
        return True

    await network.hub.until(lambda status: status.fleet.positioned == len(nodes))
    await eventually(all_are_measured)
    for node in lost:
        node.filter("input", *(f"ip saddr {other.v4} drop" for other in (network.hub, *kept)))
    await network.hub.until(lambda status: status.fleet.positioned == len(kept))
    for one, other, *_ in kept, lost:
        (nearest,) = await one.ask(partial(Client.nearest, from_=None, among=[other.name]))
        assert (nearest.to, nearest.source) == (other.name, "measured")

    for node in lost:
        node.filter("input")
    await eventually(all_are_measured)
    for machine in network.hub, *nodes:
        await machine.reports()
