"""A server that loses Redis while another keeps it."""

import asyncio
from contextlib import asynccontextmanager

import pytest

from tests.fleets import eventually, http, live_fleet
from tests.records import key_of, positions, register, renew
from tests.relay import Relay
from tests.store.sharing import (
    LONG_LEASE_S,
    holds,
    leaders,
    leave,
    publish,
    readiness,
    second_server,
    through,
)


@asynccontextmanager
async def two_servers(redis_server, lease_s=LONG_LEASE_S):
    """The fleet's own server leads. ``fleet.far`` reaches Redis through ``fleet.line``."""
    async with (
        Relay(redis_server.port) as line,
        live_fleet(store=redis_server.url, lease_s=lease_s) as fleet,
    ):
        await eventually(lambda: leaders(fleet.server))
        fleet.line, fleet.far = line, await second_server(fleet, store=through(line))
        fleet.clients = fleet.client, fleet.connect(fleet.far.url)
        yield fleet


@asynccontextmanager
async def cut(fleet):
    fleet.line.reset()
    await readiness(fleet.far, 503)
    yield
    fleet.line.mend()
    await readiness(fleet.far, 200)


async def all_hold(fleet, *names):
    """A host that joins last, at the far server, shows that all before it has been taken in."""
    await publish(fleet.far.url, "~", 9)
    for client in *fleet.clients, fleet.connect((await second_server(fleet)).url):
        await holds(client, *names, "~")


async def outlasts_its_lease(fleet, name):
    for _ in range(14):
        await asyncio.sleep(fleet.settings.lease_s / 10)
        assert [host.name for host in await fleet.client.hosts()] == [name]
    assert b"expired_leases_total 0" in (await http("GET", f"{fleet.url}/metrics")).body


@pytest.mark.slow
@pytest.mark.parametrize(("fault", "behind"), [("stall", "two URLs"), ("reset", "a balancer")])
async def test_a_node_moves_from_a_server_that_is_cut_off(redis_server, monkeypatch, fault, behind):
    monkeypatch.setattr("ncsd.node.daemon.random.sample", lambda urls, _: list(urls))
    async with two_servers(redis_server, lease_s=6) as fleet, Relay(fleet.far.port) as balancer:
        servers = {
            "two URLs": (fleet.far.url, fleet.url),
            "a balancer": (f"http://127.0.0.1:{balancer.port}",),
        }
        await fleet.add("a", servers=servers[behind])
        await holds(fleet.client, "a")
        balancer.target = fleet.server.port
        getattr(fleet.line, fault)()
        await outlasts_its_lease(fleet, "a")
        fleet.line.mend()


async def test_a_node_with_nowhere_to_go_is_served_and_told_of_no_departure(redis_server):
    async with two_servers(redis_server) as fleet:
        await register(fleet.far.url, "a", 0)
        async with cut(fleet):
            lease = await renew(fleet.far.url, "a", doubts=("joined-elsewhere",))
            assert (lease.cut_off, lease.resend, lease.gone) == (True, False, ())


async def test_a_host_that_cannot_join_gets_another_server_from_a_balancer(redis_server):
    async with two_servers(redis_server) as fleet, Relay(fleet.far.port) as balancer, cut(fleet):
        node = await fleet.add("a", servers=(f"http://127.0.0.1:{balancer.port}",))

        async def is_refused():
            return "no new host" in str((await fleet.connect(node.url).status()).problems)

        await eventually(is_refused)
        balancer.target = fleet.server.port
        await holds(fleet.client, "a")


async def test_nodes_answer_as_ever_while_redis_is_down_for_all(redis_server, caplog):
    async with live_fleet(2, store=redis_server.url, lease_s=2) as fleet:
        redis_server.kill()
        await readiness(fleet.server, 503)
        for _ in range(30):
            assert len(await fleet.ask("host-0").nearest(None)) == 1
            await asyncio.sleep(0.1)
        assert "server is down" not in caplog.text
        await holds(fleet.client, "host-0", "host-1")


@pytest.mark.parametrize("where", ["far", "server"])
async def test_a_host_that_leaves_during_a_cut_is_gone_everywhere(redis_server, where):
    async with two_servers(redis_server) as fleet:
        await register(fleet.url, "a", 0)
        await holds(fleet.clients[1], "a")
        async with cut(fleet):
            await leave(getattr(fleet, where).url, "a")
        await all_hold(fleet)


@pytest.mark.parametrize("key", ["a", "rebuilt"])
async def test_a_late_removal_spares_a_host_that_has_come_back(redis_server, key):
    async with two_servers(redis_server) as fleet:
        await register(fleet.far.url, "a", 0)
        await holds(fleet.client, "a")
        async with cut(fleet):
            await leave(fleet.far.url, "a")
            await leave(fleet.url, "a")
            await publish(fleet.url, "a", 1, revision=2, key=key_of(key))
        await all_hold(fleet, "a")


@pytest.mark.parametrize("newer", ["far", "server"])
async def test_the_newer_record_wins_after_a_cut(redis_server, newer):
    async with two_servers(redis_server) as fleet:
        await register(fleet.far.url, "a", 0)
        await holds(fleet.client, "a")
        async with cut(fleet):
            older = fleet.server if newer == "far" else fleet.far
            await publish(older.url, "a", 2, revision=2)
            await publish(getattr(fleet, newer).url, "a", 3, revision=3)
        await all_hold(fleet, "a")
        for client in fleet.clients:
            assert (await client.host("a")).position == positions()[3].to_bytes()


async def test_a_cut_that_outlasts_the_stream_brings_no_host_back(redis_server):
    async with two_servers(redis_server, lease_s=1) as fleet:
        await register(fleet.url, "a", 0)
        await holds(fleet.clients[1], "a")
        async with cut(fleet):
            await holds(fleet.client)
            await fleet.server.stop()
            redis_server.client.xtrim("ncsd:changes", 0, approximate=False)
        assert await fleet.clients[1].hosts() == []
