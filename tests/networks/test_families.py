"""IPv4-only, IPv6-only and dual-stack hosts in one fleet."""

import asyncio

import pytest

from tests.certificates import self_signed


async def runs_a_job(*nodes):
    """That takes a request from the first to each, and a WebSocket between them."""
    hosts = [node.name for node in nodes]
    job = "+".join(hosts)
    started = await nodes[0].ask(
        lambda c: c.start_fleet_completion(job, hosts=hosts, rank=1, max_iterations=3)
    )
    assert started.refused == {}
    ended = await nodes[0].ask(lambda client: client.completion(job, wait=True))
    assert (ended.state, ended.dropped) == ("done", {})


@pytest.mark.parametrize("probe", ["udp", "tcp"])
async def test_every_pair_that_shares_a_family_is_measured_both_ways(network, probe):
    hub = await network.machine("46").server()
    four, six = network.machine("4"), network.machine("6")
    await four.node("four", probe=probe)
    await six.node("a-six", f"[{hub.v6}]", probe=probe)
    duals = [network.machine("46") for _ in range(5)]
    network.zone = {"hub": [hub.v6, hub.v4], "named": [duals[3].v6, duals[3].v4]}
    await duals[0].node("by-four", hub.v4, probe=probe)
    await duals[1].node("by-six", f"[{hub.v6}]", probe=probe)
    await duals[2].node("by-name", "hub", probe=probe)
    await duals[3].node("named", advertise="named", probe=probe)
    await duals[4].node("told", advertise=f"{duals[4].v4},[{duals[4].v6}]:7401", probe=probe)
    for single in (four, six):
        await single.measures(*duals)
    for dual in duals:
        await dual.measures(four, six)
    for node in (four, six, *duals):
        await node.until(lambda status: status.node.positioned and not status.problems)
    apart = await hub.ask(lambda client: client.distance("four", "a-six"))
    assert apart.source == "unreachable"
    await runs_a_job(six, duals[0])
    await runs_a_job(four, duals[1])


async def test_a_late_host_positions_itself_among_those_that_it_can_reach(network):
    hub = await network.machine("46").server(landmark_count=4)
    early = [await network.machine("46" if i % 2 else "4").node(f"h{i}") for i in range(8)]
    await hub.until(lambda status: status.fleet.positioned == 8)
    late = await network.machine("6").node("late", f"[{hub.v6}]")
    await late.measures(*early[1::2])
    await late.until(lambda status: status.node.positioned and not status.problems)


@pytest.mark.parametrize("probe", ["udp", "tcp"])
async def test_a_family_with_a_route_but_no_path_gives_way_to_the_other(network, probe):
    await network.machine("46").server()
    one, other = network.machine("46"), network.machine("46")
    one.filter("input", f"ip saddr {other.v4} drop")
    await one.node("one", probe=probe)
    await other.node("other", probe=probe)
    await one.measures(other)
    await other.measures(one)
    await runs_a_job(one, other)
    for node in (one, other):
        await node.until(lambda status: status.node.references[0].loss == 0)


async def test_a_certificate_for_the_first_address_serves_for_both(network, tmp_path):
    hub, six, dual = network.machine("46"), network.machine("6"), network.machine("46")
    names = f"IP:127.0.0.1,IP:{hub.v4},IP:{hub.v6},IP:{six.v6},IP:{dual.v4}"
    tls = network.tls = await asyncio.to_thread(self_signed, tmp_path, names)
    await hub.server(**tls)
    await six.node("a-six", servers=(f"https://[{hub.v6}]:7400",), **tls)
    await dual.node("dual", servers=(f"https://{hub.v4}:7400",), **tls)
    await six.measures(dual)
    await runs_a_job(six, dual)


async def test_a_node_that_listens_on_ipv4_can_use_a_server_on_ipv6(network):
    hub = await network.machine("46").server()
    dual = await network.machine("46").node("dual", f"[{hub.v6}]", listen="0.0.0.0:7401")
    await network.lists("dual", f"{dual.v4}:7401")
    six = await network.machine("6").node("six", f"[{hub.v6}]", listen="0.0.0.0:7401")
    assert "--listen [::]:7401" in await six.reports("address-unreachable")
