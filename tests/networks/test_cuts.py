"""Cuts and loss that nftables makes, as real daemons see them."""

import pytest

from ncsd.client import Client
from tests.fleets import eventually

QUICK = {"references": 4, "probe_interval_s": 0.05}


async def problem(server, code):
    status = await server.until(lambda status: [p.code for p in status.problems] == [code])
    return status.problems[0].message


@pytest.mark.slow
async def test_spokes_that_reach_only_their_hub_are_one_problem_and_never_nearest(network):
    server = await network.machine().server(landmark_count=5, lease_s=3)
    sites = {name: [network.machine() for _ in range(3)] for name in ("hub", "east", "west")}
    for ours, theirs in ("east", "west"), ("west", "east"):
        for machine in sites[ours]:
            machine.filter("input", *(f"ip saddr {other.v4} drop" for other in sites[theirs]))
    for site, machines in sites.items():
        for number, machine in enumerate(machines):
            await machine.node(f"{site}-{number}", tags=(f"site={site}",), **QUICK)

    async def is_named():
        message = await problem(server, "cut")
        return all(f"site={site} (3 hosts)" in message for site in sites) and message

    assert "the cut spares site=hub" in await eventually(is_named)

    async def ranks_the_other_spoke_last():
        found = await sites["east"][0].ask(lambda client: client.nearest(None, k=8))
        assert [each.to[:4] == "west" for each in found] == [False] * 5 + [True] * 3
        return all((e.suspect or e.rtt_ms is None) == (e.to[:4] == "west") for e in found)

    await eventually(ranks_the_other_spoke_last)
    for machine in sites["east"] + sites["west"]:
        machine.filter("input")

    async def has_healed():
        (whole,) = (await server.ask(Client.summary)).groups
        return whole.unreachable + whole.suspect == 0

    await eventually(has_healed)
    await server.reports()


@pytest.mark.slow
async def test_a_site_that_reaches_only_the_server_gets_answers_for_its_own_pairs(network):
    server = await network.machine().server(landmark_count=3, lease_s=3)
    others = [await network.machine().node(f"host-{n}", **QUICK) for n in range(3)]
    await server.until(lambda status: status.fleet.positioned == 3)
    island = [network.machine() for _ in range(2)]
    for number, machine in enumerate(island):
        machine.filter("input", *(f"ip saddr {other.v4} drop" for other in others))
        await machine.node(f"island-{number}", **QUICK)

    async def is_answered():
        for asked in server, *island:
            own = await asked.ask(lambda client: client.distance("island-0", "island-1"))
            (nearest,) = await asked.ask(lambda client: client.nearest("island-1", k=1))
            assert (own.source, nearest.to, nearest.source) == ("measured", "island-0", "measured")
        return True

    await eventually(is_answered)
    assert "2 hosts (island-0, island-1)" in await problem(server, "cut")


@pytest.mark.slow
async def test_a_link_that_drops_three_in_ten_is_named_with_its_loss(network):
    one, other, third = await network.fleet(3, probe_interval_s=0.02)
    one.filter("input", f"ip saddr {other.v4} meta l4proto udp numgen random mod 10 < 3 drop")
    message = await problem(network.hub, "loss")
    assert [node.name in message for node in (one, other, third)] == [True, True, False]

    async def losses():
        host = await network.hub.ask(lambda client: client.host(one.name))
        return {each.name: each.loss for each in host.references}

    async def shows(low, high):
        found = await losses()
        return low <= found[other.name] <= high and found[third.name] == 0

    await eventually(lambda: shows(0.2, 0.4))
    one.filter("input")
    await eventually(lambda: shows(0, 0))
