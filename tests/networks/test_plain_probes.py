"""Probes of a bare kernel, and of a plain STAMP reflector, in namespaces of the test's own."""

import asyncio
import os
import socket
import subprocess
from pathlib import Path

import pytest
import uvloop

from ncsd.client import Client
from ncsd.mesh.sample import Status
from ncsd.probing import plain
from ncsd.wire.addresses import Address
from tests.fleets import eventually
from tests.support import program

NOBODY = 65534


def allow_ping(machine, groups):
    with machine.space.inside():
        Path("/proc/sys/net/ipv4/ping_group_range").write_text(groups)


def is_rtt(result):
    """A status is a small number too."""
    return isinstance(result, float) and 0 < result < 4000


async def access():
    return [plain.icmp_access(family) for family in (socket.AF_INET, socket.AF_INET6)]


@pytest.mark.parametrize(("kind", "groups"), [("ping", "0 0"), ("raw", "1 0")])
async def test_a_kernel_answers_echoes_until_its_firewall_rejects_them(network, kind, groups):
    near, far = network.machine("46"), network.machine("46")
    allow_ping(near, groups)
    assert await near.run(access()) == [kind, kind]
    for host in far.v4, far.v6:
        assert is_rtt(await near.run(plain.probe_once("icmp", Address(host, 0))))
    # The error quotes the request, payload and all, and must not pass for its reply.
    far.filter("input", "icmp type echo-request reject", "icmpv6 type echo-request reject")
    for host in far.v4, far.v6:
        assert await near.run(plain.probe_once("icmp", Address(host, 0))) is Status.REFUSED


def routed(network):
    """A machine, its router, and the addresses of a host beyond that."""
    near, router = network.machine("46"), network.machine("46")
    near.space.ip(f"route add default via {router.v4}")
    near.space.ip(f"-6 route add default via {router.v6}")
    with router.space.inside():
        for setting, value in {
            "ipv4/ip_forward": "1",
            "ipv6/conf/all/forwarding": "1",
            "ipv4/icmp_ratemask": "0",
            "ipv6/icmp/ratelimit": "0",
        }.items():
            Path("/proc/sys/net", setting).write_text(value)
    router.space.ip("link add lan0 up type veth peer name lan1")
    router.space.ip("link set lan1 up")
    router.space.ip("route add 10.78.0.0/24 dev lan0")
    router.space.ip("-6 route add fd78::/64 dev lan0")
    return near, router, ("10.78.0.9", "fd78::9")


async def every_way(machine, hosts):
    return {
        (probe, host): await machine.run(plain.probe_once(probe, Address(host, 862)))
        for probe in ("icmp", "tcp", "stamp")
        for host in hosts
    }


@pytest.mark.parametrize("groups", ["0 0", "1 0"], ids=["ping", "raw"])
async def test_an_icmp_error_ends_a_probe_with_its_reason(network, groups):
    near, router, hosts = routed(network)
    allow_ping(near, groups)
    for error, reason in {
        "admin-prohibited": Status.PROHIBITED,
        "host-unreachable": Status.HOST_UNREACHABLE,
        "no-route": Status.NETWORK_UNREACHABLE,
        "port-unreachable": Status.REFUSED,
    }.items():
        router.filter("forward", f"reject with icmpx {error}")
        found = await every_way(near, hosts)
        assert found == dict.fromkeys(found, reason)
    for code in "host-prohibited", "net-prohibited":
        router.filter("forward", f"reject with icmp {code}")
        assert set((await every_way(near, hosts[:1])).values()) == {Status.PROHIBITED}
    near.filter("output", "ip ttl set 1", "ip6 daddr fd78::9 ip6 hoplimit set 1")
    assert set((await every_way(near, hosts)).values()) == {Status.TTL_EXCEEDED}
    near.space.ip("route add prohibit 10.78.0.0/24")
    near.space.ip("-6 route add prohibit fd78::/64")
    assert set((await every_way(near, hosts)).values()) == {Status.PROHIBITED}


@pytest.mark.parametrize("run", [asyncio.run, uvloop.run], ids=["asyncio", "uvloop"])
async def test_an_error_for_one_echo_does_not_end_another(network, run):
    """Every raw socket gets every error. The second echo waits for a neighbour to be found."""
    (near, router, hosts), far = routed(network), network.machine()
    allow_ping(near, "1 0")
    router.filter("forward", "reject with icmpx admin-prohibited")
    far.space.ip("link set eth0 arp off")

    async def both():
        waiting = asyncio.create_task(plain.probe_once("icmp", Address(far.v4, 0)))
        await asyncio.sleep(0)
        rejected = await plain.probe_once("icmp", Address(hosts[0], 0))
        far.space.ip("link set eth0 arp on")
        return rejected, type(await waiting)

    def inside():
        with near.space.inside():
            return run(both())

    assert await asyncio.to_thread(inside) == (Status.PROHIBITED, float)


@pytest.mark.slow
async def test_users_are_told_who_is_turned_back_and_why(network):
    await network.machine().server(target_networks=("10.77.0.0/24",), lease_s=2)
    far = network.machine()
    nodes = [await network.machine().node(name) for name in ("one", "other")]
    far.filter("input", f"ip saddr {nodes[0].v4} reject with icmpx admin-prohibited")
    await network.hub.ask(lambda client: client.add_target("far", far.v4))

    async def fares(state, answering):
        (target,) = await network.hub.ask(Client.targets)
        assert (target.state, target.answering) == (state, answering)
        assert target.rejected == {"prohibited": 2 - answering}
        return target

    await eventually(lambda: fares("positioned", 1), 30)
    far.filter("input", "reject with icmpx admin-prohibited")
    await eventually(lambda: fares("silent", 0), 30)
    assert "a firewall prohibits them (2 of 2 probers)" in await network.hub.reports(
        "target-silent"
    )


async def test_a_process_with_neither_right_knows_it(network):
    allow_ping(machine := network.machine("46"), "1 0")
    # The user changes for every thread, so the machine's must be in its namespace by then.
    assert await machine.run(access()) == ["raw", "raw"]
    os.seteuid(NOBODY)
    try:
        assert await machine.run(access()) == ["none", "none"]
    finally:
        os.seteuid(0)


async def test_plain_stamp_needs_no_token(network):
    near, far = network.machine("46"), network.machine("46")
    await far.node("reflector", server="127.0.0.1")
    for host in far.v4, far.v6:
        assert is_rtt(await near.run(plain.probe_once("stamp", Address(host, 7401))))


async def test_a_silent_port_is_sent_one_packet_for_each_probe(network):
    near, far = network.machine(), network.machine()
    far.filter("input", "tcp dport 443 counter drop")
    assert await near.run(plain.probe_once("tcp", Address(far.v4, 443))) is Status.LOST
    await asyncio.sleep(0.4)
    with far.space.inside():
        rules = subprocess.check_output([program("nft"), "list", "ruleset"], text=True)  # noqa: ASYNC221
    assert "counter packets 1 " in rules
