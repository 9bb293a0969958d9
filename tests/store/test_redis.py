"""Servers that share a Redis."""

import asyncio
import json
import logging
import signal

import pytest

from ncsd.client import Unavailable
from ncsd.server import ServerSettings
from ncsd.server.registry import Registry
from ncsd.server.replica import RegistryReplica
from ncsd.store.changes import Publication
from ncsd.store.redis import RedisStore
from ncsd.wire.fleet import Credentials, Report
from ncsd.wire.problems import NameTaken
from ncsd.wire.status import Finding, Health
from tests.fleets import eventually, free_port, http, live_fleet, ncsd_process
from tests.records import key_of, positions, post, record, register, renew
from tests.store.sharing import holds, leaders, leave, opened, publish, second_server, told


async def test_two_servers_share_one_fleet_and_one_leads(redis_server):
    async with live_fleet(store=redis_server.url, lease_s=2) as fleet:
        first, second = fleet.server, await second_server(fleet)
        claims = [register(s.url, "a", 0, key=key_of(s.url)) for s in (first, second)]
        outcomes = await asyncio.gather(*claims, return_exceptions=True)
        assert sum(isinstance(outcome, NameTaken) for outcome in outcomes) == 1

        await register(second.url, "b", 1)

        async def only_the_renewed_host_is_left():
            await renew(second.url, "b")
            assert len(await leaders(first, second)) <= 1
            lists = [await fleet.connect(s.url).hosts() for s in (first, second)]
            return [[host.name for host in hosts] for hosts in lists] == [["b"], ["b"]]

        await eventually(only_the_renewed_host_is_left)
        assert await leaders(first, second) == [first]
        await first.stop()
        await eventually(lambda: leaders(second))


@pytest.mark.slow
async def test_the_next_leader_tells_what_happened_while_none_led(redis_server):
    redis_server.client.set("ncsd:leader", "a server that has died")
    async with live_fleet(store=redis_server.url, lease_s=1) as fleet:
        second = await second_server(fleet)
        await register(second.url, "a")
        await leave(second.url, "a")
        await asyncio.sleep(3)
        assert (await fleet.client.events()).events == []
        redis_server.client.delete("ncsd:leader")
        expected = {"a": ["host-joined", "host-left"]}
        await told(fleet.client, expected)

        (leader,) = await eventually(lambda: leaders(fleet.server, second))
        await leader.stop()
        url = second.url if leader is fleet.server else fleet.url
        await register(url, "b")
        await told(fleet.connect(url), expected | {"b": ["host-joined", "host-silent"]})


async def test_nodes_fail_no_query_when_their_server_stops(redis_server):
    async with live_fleet(store=redis_server.url) as fleet:
        second = await second_server(fleet)
        for name in "xyz":
            await fleet.add(name, servers=(fleet.url, second.url))
        await fleet.filled(3)
        await holds(fleet.connect(second.url), *"xyz")
        await fleet.server.stop()
        for name in "xyz":
            assert len(await fleet.ask(name).nearest(None)) == 2
            assert (await fleet.ask(name).status()).fleet.positioned == 3
        await fleet.add("late", servers=(fleet.url, second.url))
        await holds(fleet.connect(second.url), "late", *"xyz")


async def test_an_empty_redis_is_filled_again(redis_server, caplog):
    caplog.set_level(logging.INFO)
    async with live_fleet(store=redis_server.url, lease_s=600) as fleet:
        await register(fleet.url, "a", 0)
        await register(fleet.url, "b", 1)
        redis_server.kill()
        with pytest.raises(Unavailable, match="no new host can join"):
            await register(fleet.url, "c", 2)
        await publish(fleet.url, "b", 5, revision=2)
        assert (await fleet.client.distance("a", "b")).source == "predicted"
        assert [p.code for p in (await fleet.client.status()).problems] == ["store-failing"]

        redis_server.start()
        await eventually(lambda: register(fleet.url, "c", 2))
        fresh = fleet.connect((await second_server(fleet)).url)
        await holds(fresh, "a", "b", "c")
        assert (await fresh.host("b")).position == positions()[5].to_bytes()
        assert caplog.text.count("cannot use Redis") == 1


async def test_a_server_may_start_before_redis_and_keeps_its_password_to_itself(redis_server):
    redis_server.kill()
    url = redis_server.url.replace("//", "//:hunter22@")
    async with live_fleet(store=url) as fleet:
        reply = await http("GET", f"{fleet.url}/readyz")
        assert reply.status == 503
        assert "cannot use Redis" in json.loads(reply.body)["detail"]
        assert b"hunter22" not in reply.body
        redis_server.start()
        redis_server.client.config_set("requirepass", "hunter22")
        await eventually(lambda: register(fleet.url, "a", 0))


async def test_a_store_never_swallows_a_cancellation(redis_server):
    async def keep_exchanging():
        while not asyncio.current_task().cancelling():
            await store.exchange(replica)

    store = RedisStore(redis_server.url)
    replica = RegistryReplica(Registry(ServerSettings(), store), store)
    await store.open(replica)
    for turns in range(1, 100):
        task = asyncio.create_task(keep_exchanging())
        for _ in range(turns):
            await asyncio.sleep(0)
        task.cancel()
        await asyncio.wait([task])
        assert task.cancelled(), f"after {turns} turns of the loop"
    await store.close()


@pytest.mark.slow
@pytest.mark.parametrize("stopped", ["server", "redis"])
async def test_sigterm_ends_a_server_after_a_pause(redis_server, stopped):
    listen = f"127.0.0.1:{free_port()}"
    with ncsd_process("server", "--listen", listen, "--store", redis_server.url) as server:
        await eventually(lambda: redis_server.client.exists("ncsd:leader"))
        await eventually(lambda: http("GET", f"http://{listen}/readyz"))
        {"server": server, "redis": redis_server}[stopped].popen.send_signal(signal.SIGSTOP)
        await asyncio.sleep(0.5)
        server.popen.send_signal(signal.SIGTERM)
        assert server.end(signal.SIGCONT) == 0
        if stopped == "server":
            assert not redis_server.client.exists("ncsd:leader")


async def test_a_large_report_reaches_the_other_server(redis_server):
    async with live_fleet(store=redis_server.url, lease_s=600) as fleet:
        other = fleet.connect((await second_server(fleet)).url)
        names = [f"h{index}" for index in range(20)]
        for name in names:
            await register(fleet.url, name)
        report = Report(problems=(Finding.of("joining", "x" * 400),) * 8)
        await asyncio.gather(*(renew(fleet.url, name, report=report) for name in names))

        async def all_told():
            return (await other.status()).fleet.sick == len(names)

        await eventually(all_told)


async def test_a_name_is_free_the_moment_that_its_host_has_left(redis_server):
    async with live_fleet(store=redis_server.url, lease_s=600) as fleet:
        for turn in range(10):
            credentials = Credentials(name="a", key=key_of(f"key {turn}"))
            await register(fleet.url, "a", 0, key=credentials.key)
            await post(fleet.url, "leave", credentials, Health)


async def test_a_merge_lets_the_loop_run_between_hosts(redis_server):
    async with opened(RedisStore(redis_server.url)) as store:
        for index in range(1000):
            store.write(Publication(record=record(f"h{index}"), key_digest=b"k", seen_at=0))
    store = RedisStore(redis_server.url)
    registry, steps = Registry(ServerSettings(), store), []
    opening = asyncio.create_task(store.open(RegistryReplica(registry, store)))
    while not opening.done():
        before = len(registry.members)
        await asyncio.sleep(0)
        steps.append(len(registry.members) - before)
    await store.close()
    assert (sum(steps), max(steps) <= 100) == (1000, True)
