"""Each problem code that a network can cause, and flows that a firewall has stuck."""

import asyncio

import pytest

STATEFUL = "ct state established,related accept"


async def test_a_stuck_flow_gives_way_to_a_fresh_one_before_the_pair_is_unreachable(network):
    one, other = await network.fleet(2)
    lost = (await one.until(lambda status: True)).node.probes_lost
    one.filter("input", "udp sport 7401 udp dport 7401 drop")

    def has_recovered(status):
        (reference,) = status.node.references
        seen.append(reference.rtt_ms)
        return status.node.probes_lost > lost and reference.loss == 0

    seen = []
    await one.until(has_recovered)
    assert None not in seen
    await one.stop()
    await one.node(one.name)
    await one.measures(other)
    await other.measures(one)


@pytest.mark.parametrize(
    ("opened", "code"),
    [("tcp", "udp-silent"), ("udp", "http-unreachable"), (None, "address-unreachable")],
)
@pytest.mark.parametrize("wall", ["firewall", "nat"])
async def test_a_closed_port_is_reported_though_replies_get_in(network, wall, opened, code):
    """Its own probes open a way for its references' probes, so it looks probed."""
    (other,) = await network.fleet(1)
    if wall == "nat":
        walled, outside = network.behind_nat(*filter(None, [opened]))
        await walled.node("walled", advertise=outside)
    else:
        walled = network.machine()
        walled.filter("input", STATEFUL, f"{opened} dport 7401 accept" if opened else "", "drop")
        await walled.node("walled")
    await other.measures(walled)
    await walled.reports(code)
    await asyncio.sleep(1)  # a finding from before it was probed must not just be lingering
    await walled.reports(code)
    await network.hub.until(lambda s: [(p.host, p.code) for p in s.problems] == [("walled", code)])


@pytest.mark.slow
async def test_behind_nat_all_is_well_only_with_the_mapped_address(network):
    (other,) = await network.fleet(1)
    hidden, outside = network.behind_nat("tcp", "udp")
    await hidden.node("hidden")
    assert "--advertise" in await hidden.reports("address-unreachable")
    await hidden.stop()
    await hidden.node("hidden", advertise=outside)
    await other.measures(hidden)
    await asyncio.sleep(1)
    assert (await hidden.until(lambda status: status.node.registered)).problems == []


async def test_a_port_that_closes_later_is_reported_until_it_opens(network):
    node, _ = await network.fleet(2)
    node.filter("input", "tcp dport 7401 reject")
    assert "open TCP port 7401" in await node.reports("http-unreachable")
    node.filter("input")
    await node.reports()


@pytest.mark.slow
async def test_a_server_that_may_not_call_nodes_raises_no_alarm(network):
    nodes = await network.fleet(2)
    network.hub.filter("output", "th dport 7401 reject")
    for _ in range(30):  # long enough for a check to start and end
        await asyncio.sleep(0.2)
        assert (await nodes[0].until(lambda status: True)).problems == []


@pytest.mark.slow
async def test_what_a_node_cannot_send_is_reported(network):
    node, _ = await network.fleet(2)
    node.filter("output", "udp dport 7401 drop")
    assert "references answer over HTTP" in await node.reports("udp-silent")
    node.filter("output", "th dport 7401 ct direction original reject", "udp dport 7401 drop")
    await node.reports("references-unreachable")
    node.filter("output", "meta l4proto tcp reject with tcp reset", "drop")
    await node.until(lambda s: {"server-down", "references-unreachable"} <= codes(s))
    node.filter("output")
    await node.reports()


@pytest.mark.slow
async def test_a_token_that_only_the_server_shares_is_reported(network, tmp_path):
    """As when a rotation skips a step. With two families, only some probes are even refused."""
    ours = network.token_file.read_text()
    (ahead := tmp_path / "ahead").write_text(f"the-next-token\n{ours}")
    await network.machine("46").server(token_file=ahead)
    behind, early = network.machine("46"), network.machine("46")
    behind.filter("input", "meta nfproto ipv6 drop")
    await behind.node("behind")
    await early.node("early", token_file=ahead)
    await early.until(lambda status: "probes-refused" in codes(status))
    await behind.until(lambda s: any("refuses the signature" in p.message for p in s.problems))


def codes(status):
    return {problem.code for problem in status.problems}
