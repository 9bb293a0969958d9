"""A node's DNS in a live fleet: as hosts die, as the server dies, and behind dnsmasq."""

import asyncio
import subprocess
import sys
from contextlib import AsyncExitStack, asynccontextmanager

import numpy as np
import pytest
from aiohttp import web

from ncsd.simulation.worlds import World
from tests.fleets import eventually, free_port, http, live_fleet
from tests.records import register
from tests.resolvers import curl_through_dnsmasq, values

WEB = "web.role.nearest.ncsd"


def on_a_line(count):
    """Hosts 8 ms apart, so that host-0's nearest are host-1, host-2 and so on."""
    places = np.arange(count) * 8.0
    return World(abs(places[:, None] - places) + 2 * (1 - np.eye(count)))


async def add(fleet, row, **options):
    return await fleet.add(f"host-{row}", crashes=True, listen=f"127.0.1.{row + 1}:0", **options)


def answers(port, name, expected, kind="A"):
    async def check():
        assert await values(port, name, kind) == expected
        return True

    return eventually(check, 60)


@pytest.mark.slow
async def test_a_node_of_a_large_fleet_answers_with_and_without_its_server():
    """Most hosts are not its references, and it is first asked about some in the outage."""
    count, port, webs = 36, free_port(), (2, 6, 15, 30)
    tags = {row: ("role=web", f"port={8000 + row}") for row in webs}
    tags |= {0: ("role=app",), 33: ("Tier=Cold.EU",)}
    tags = {row: (*tags.get(row, ()), f"rack={row}") for row in range(count)}
    options = {"references": 6, "probe_interval_s": 0.5}
    async with live_fleet(
        world=on_a_line(count), landmark_count=7, lease_s=8, node_options=options
    ) as fleet:
        for row in range(count):
            await add(fleet, row, tags=tags[row], dns_listen=None if row else f"127.0.0.1:{port}")
        await fleet.filled(count)
        await answers(port, WEB, ["127.0.1.3"])
        assert await values(port, "app.role.nearest.ncsd") == ["127.0.1.1"]
        assert await values(port, "cold.eu.tier.nearest.ncsd") == ["127.0.1.34"]
        assert await values(port, "HOST-35.host.ncsd") == ["127.0.1.36"]
        assert await values(port, "eu.tier.nearest.ncsd") == []
        assert await values(port, "db.role.nearest.ncsd") == "NXDOMAIN"
        ranked = [f"{n} 0 {8000 + row} host-{row}.host.ncsd." for n, row in enumerate(webs)]
        await answers(port, WEB, ranked, "SRV")

        async def holds_everyone():
            text = (await http("GET", f"{fleet.nodes['host-0'].url}/metrics")).body.decode()
            return f"ncsd_dns_known_hosts {count}.0" in text

        await eventually(holds_everyone)
        await fleet.server.stop()
        assert await values(port, WEB) == ["127.0.1.3"]
        for row in range(count):
            assert await values(port, f"{row}.rack.nearest.ncsd") == [f"127.0.1.{row + 1}"]
            assert await values(port, f"host-{row}.host.ncsd") == [f"127.0.1.{row + 1}"]


@pytest.mark.slow
async def test_a_node_asks_its_server_for_names_that_it_has_never_held():
    """The hosts are of another epoch, so they are not among those that it keeps for an outage."""
    port = free_port()
    async with live_fleet(2, lease_s=60) as fleet:
        await fleet.add("asker", dns_listen=f"127.0.0.1:{port}")
        await fleet.filled(3)
        for n, name in enumerate(("plain", "Mixed.Case", "deep.in.here", "unasked")):
            await register(fleet.url, name, n, address=f"127.0.2.{n + 1}:9", tags=(f"K{n}=a.b",))
        assert await values(port, "plain.host.ncsd") == ["127.0.2.1"]
        assert await values(port, "mixed.case.host.ncsd") == ["127.0.2.2"]
        for parent in "in.here.host.ncsd", "k2.nearest.ncsd", "b.k3.nearest.ncsd":
            assert await values(port, parent) == []
        for absent in "n.here.host.ncsd", "k.nearest.ncsd", "c.k3.nearest.ncsd", "__00.host.ncsd":
            assert await values(port, absent) == "NXDOMAIN"
        await register(fleet.url, "isle", None, {"asker": 5}, address="127.0.2.9:9", tags=("isle",))
        assert await values(port, "isle.nearest.ncsd") == ["127.0.2.9"]
        await fleet.server.stop()
        assert await values(port, "MIXED.case.host.ncsd") == ["127.0.2.2"]
        assert await values(port, "unasked.host.ncsd") == "SERVFAIL"


@pytest.mark.slow
@pytest.mark.parametrize(("leaves", "stays"), [(1, 2), (2, 1)], ids=["nearest", "runner-up"])
async def test_an_outage_does_not_bring_back_a_host_that_just_left(monkeypatch, leaves, stays):
    monkeypatch.setattr("ncsd.node.dns._RECORDS_FRESH_S", 60)
    monkeypatch.setattr("ncsd.node.dns._STALE_S", 1)
    port, left = free_port(), [f"0 0 0 host-{stays}.host.ncsd."]
    async with live_fleet(world=on_a_line(3), lease_s=4) as fleet:
        # It probes too seldom to notice by itself.
        await add(fleet, 0, probe_interval_s=60, dns_listen=f"127.0.0.1:{port}")
        for row in 1, 2:
            await fleet.add(f"host-{row}", listen=f"127.0.1.{row + 1}:0", tags=("role=web",))
        await fleet.filled(3)
        await asyncio.sleep(2)  # for half a lease, a new server's "no such host" is provisional
        await answers(port, WEB, ["0 0 0 host-1.host.ncsd.", "1 0 0 host-2.host.ncsd."], "SRV")
        await fleet.nodes[f"host-{leaves}"].stop()
        await answers(port, WEB, left, "SRV")
        await fleet.server.stop()
        await asyncio.sleep(1.1)  # until the server's word is stale
        assert await values(port, WEB, "SRV") == left


@asynccontextmanager
async def web_server(row, port):
    async def hello(_):
        return web.Response(text=f"host-{row}")

    await (runner := web.ServerRunner(web.Server(hello))).setup()
    await web.TCPSite(runner, f"127.0.1.{row + 1}", port).start()
    try:
        yield
    finally:
        await runner.cleanup()


@pytest.mark.slow
async def test_curl_follows_the_nearest_web_server_as_hosts_and_the_server_die(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("ncsd.dns.zone.TTL_S", 1)
    monkeypatch.setattr("ncsd.node.dns._CHECK_S", 1)
    port, web_port = free_port(), free_port()
    async with AsyncExitStack() as stack:
        fleet = await stack.enter_async_context(live_fleet(world=on_a_line(4), lease_s=2))
        # It probes so seldom that only a lease, or the checks of DNS itself, can show a death.
        await add(fleet, 0, probe_interval_s=60, dns_listen=f"127.0.0.1:{port}")
        for row in 1, 2, 3:
            await add(fleet, row, tags=("role=web",))
            await stack.enter_async_context(web_server(row, web_port))
        curl = await stack.enter_async_context(curl_through_dnsmasq(tmp_path, port))

        async def reaches(name):
            return await curl(f"http://{WEB}:{web_port}/") == name

        await fleet.filled(4)
        await eventually(lambda: reaches("host-1"))
        await fleet.nodes["host-1"].stop()
        await eventually(lambda: reaches("host-2"))
        await fleet.server.stop()
        await fleet.nodes["host-2"].stop()
        await eventually(lambda: reaches("host-3"), 30)


def test_a_daemon_without_dns_does_not_load_it():
    code = "import sys, ncsd.cli.app as a, ncsd.node, ncsd.server; a.build(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "ncsd.node.daemon" in loaded
    assert [name for name in loaded if "dns" in name.split(".")] == []
