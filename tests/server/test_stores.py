"""One suite for both stores, then what only SQLite or only Redis can meet."""

import asyncio
import json
import logging
import resource
import signal
import sqlite3
from contextlib import closing
from dataclasses import replace

import pytest
import redis

from ncsd import NcsdError
from ncsd.client import Client, Unavailable
from ncsd.server import run_server
from ncsd.server.stores.base import StoredHost
from ncsd.wire.codec import decode, encode
from ncsd.wire.fleet import Credentials
from ncsd.wire.problems import NameTaken
from ncsd.wire.status import Health
from tests.fleets import eventually, free_port, http, live_fleet, ncsd_process
from tests.records import key_of, positions, post, register, renew
from tests.redis_server import RedisServer


@pytest.fixture
def redis_server():
    with RedisServer() as server:
        yield server


class Sqlite:
    def __init__(self, folder):
        self.path = folder / "server.sqlite"
        self.options, self.flags = {"state_dir": folder}, ["--state-dir", folder]

    def run(self, statement, *values):
        with closing(sqlite3.connect(self.path)) as database, database:
            return database.execute(statement, values).fetchone()

    def entry(self, name):
        return self.run("SELECT entry FROM hosts WHERE name = ?", name)[0]

    def set_entry(self, name, entry):
        self.run("UPDATE hosts SET entry = ? WHERE name = ?", entry, name)

    def set_format(self, number):
        self.run(f"PRAGMA user_version = {number}")


class Redis:
    def __init__(self, server):
        self.redis = redis.Redis(port=server.port, host="127.0.0.1", protocol=2)
        self.options, self.flags = {"store": server.url}, ["--store", server.url]

    def entry(self, name):
        return self.redis.hget("ncsd:hosts", name)

    def set_entry(self, name, entry):
        self.redis.hset("ncsd:hosts", name, entry)

    def set_format(self, number):
        self.redis.set("ncsd:format", number)


@pytest.fixture(params=["sqlite", "redis"])
def store(request, tmp_path):
    if request.param == "sqlite":
        return Sqlite(tmp_path)
    return Redis(request.getfixturevalue("redis_server"))


async def holds(client, *names):
    async def check():
        assert [host.name for host in await client.hosts()] == list(names)
        return True

    await eventually(check)


async def test_records_keys_and_the_epoch_outlive_the_server(store):
    async with live_fleet(**store.options) as fleet:
        await register(fleet.url, "a", 0, {"b": 4.5}, tags=("x",), landmark=True)
        await register(fleet.url, "b", 1, {"a": 4.5}, landmark=True)
        await register(fleet.url, "left", 2)
        await register(fleet.url, "b", 3, {"a": 4.5}, revision=2, landmark=True)
        await post(fleet.url, "leave", Credentials(name="left", key=key_of("left")), Health)

        async def epoch():
            return (await fleet.client.status()).fleet.epoch

        before = await eventually(epoch)
        await fleet.server.stop()
        await fleet.start_server()
        assert await epoch() == before
        assert [(h.name, h.tags) for h in await fleet.client.hosts()] == [("a", ["x"]), ("b", [])]
        assert (await fleet.client.host("b")).position == positions()[3].to_bytes()
        answer = await fleet.client.distance("a", "b")
        assert (answer.rtt_ms, answer.age_s > 0.2) == (4.5, True)
        with pytest.raises(NameTaken):
            await register(fleet.url, "a", key=key_of("thief"))


async def test_no_acknowledged_registration_is_lost_to_kill_9(store):
    url, acknowledged = f"http://127.0.0.1:{(port := free_port())}", []
    positions()

    async def keep_registering(lane):
        for index in range(2000):
            try:
                await register(url, name := f"h{lane}-{index}", 0)
            except Unavailable:
                return
            acknowledged.append(name)

    with ncsd_process("server", "--listen", f"127.0.0.1:{port}", *store.flags) as server:
        await eventually(lambda: http("GET", f"{url}/readyz"))
        lanes = asyncio.gather(*map(keep_registering, range(4)))
        await eventually(lambda: len(acknowledged) > 50)
        server.end(signal.SIGKILL)
        await lanes
    async with live_fleet(**store.options) as fleet:
        assert {host.name for host in await fleet.client.hosts()} >= set(acknowledged)


async def test_an_ended_lease_stays_ended(store):
    async with live_fleet(lease_s=1, **store.options) as fleet:
        await register(fleet.url, "a", 0)
        await holds(fleet.client)
        await fleet.server.stop()
        await fleet.start_server(lease_s=600)
        assert await fleet.client.hosts() == []
        await register(fleet.url, "a", key=key_of("rebuilt"))


async def test_a_poisoned_or_damaged_entry_is_not_restored(store, caplog):
    async with live_fleet(**store.options) as fleet:
        for place, name in enumerate(["damaged", "good", "poisoned"]):
            await register(fleet.url, name, place)
        await fleet.server.stop()
        stored = decode(store.entry("poisoned"), StoredHost)
        data = stored.record.position
        nan = stored.record.model_copy(update={"position": data[:11] + b"\xff" * 4 + data[15:]})
        store.set_entry("poisoned", encode(stored.model_copy(update={"record": nan})))
        store.set_entry("damaged", b"\xc1")
        await fleet.start_server()
        await holds(fleet.client, "good")
        assert "damaged entry" in caplog.text
        assert "'poisoned'" in caplog.text


async def test_a_newer_format_is_refused_and_left_alone(store):
    async with live_fleet(**store.options) as fleet:
        await register(fleet.url, "a", 0)
        await fleet.server.stop()
        store.set_format(2)
        with pytest.raises(NcsdError, match="format 2, from a newer ncsd"):
            await fleet.start_server()
        store.set_format(1)
        await fleet.start_server()
        await holds(fleet.client, "a")


@pytest.mark.parametrize("damage", ["garbage", "cut", "overwritten"])
async def test_a_damaged_file_is_set_aside(tmp_path, caplog, damage):
    async with live_fleet(state_dir=tmp_path) as fleet:
        for place in range(20):
            await register(fleet.url, f"h{place}", place)
        await fleet.server.stop()
        data = (path := tmp_path / "server.sqlite").read_bytes()
        data = {
            "garbage": b"not a database" * 99,
            "cut": data[: len(data) // 2 + 7],
            "overwritten": data[:4096] + b"\x55" * 8192 + data[12288:],
        }[damage]
        path.write_bytes(data)
        await fleet.start_server()
        await register(fleet.url, "new", 0)
        await holds(fleet.client, "new")
    assert [aside.read_bytes() for aside in tmp_path.glob("*.damaged-*[0-9]")] == [data]
    assert "set aside" in caplog.text


async def test_two_servers_cannot_share_a_folder(tmp_path):
    async with live_fleet(state_dir=tmp_path) as fleet:
        with pytest.raises(NcsdError, match="another ncsd is running"):
            await fleet.start_server(listen="127.0.0.1:0")


async def test_a_full_disk_stops_no_answers_and_the_writes_catch_up(tmp_path):
    url = f"http://127.0.0.1:{(port := free_port())}"
    with ncsd_process("server", "--listen", f"127.0.0.1:{port}", "--state-dir", tmp_path) as server:
        await eventually(lambda: http("GET", f"{url}/readyz"))
        # A limit on the size of files makes writes fail as they do on a full disk.
        resource.prlimit(server.popen.pid, resource.RLIMIT_FSIZE, (8192, resource.RLIM_INFINITY))
        await register(url, "a", 0)
        await register(url, "b", 1)
        async with Client(url) as client:
            assert (await client.distance("a", "b")).rtt_ms > 0
            assert [p.code for p in (await client.status()).problems] == ["store-failing"]
            resource.prlimit(server.popen.pid, resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)

            async def is_well():
                return not (await client.status()).problems

            await eventually(is_well)
        server.end(signal.SIGKILL)
        assert server.log().count("cannot write") == 1
    async with live_fleet(state_dir=tmp_path) as fleet:
        await holds(fleet.client, "a", "b")


async def leaders(*servers):
    pages = [(await http("GET", f"{server.url}/metrics")).body for server in servers]
    return [s for s, page in zip(servers, pages, strict=True) if b"\nncsd_server_leader 1" in page]


async def second_server(fleet):
    return await fleet.start(run_server(replace(fleet.settings, listen="127.0.0.1:0")))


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
        await register(fleet.url, "b", 5, revision=2)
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
        Redis(redis_server).redis.config_set("requirepass", "hunter22")
        await eventually(lambda: register(fleet.url, "a", 0))
