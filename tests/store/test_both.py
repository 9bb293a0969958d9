"""What SQLite and Redis both promise."""

import asyncio
import signal
import sqlite3
from contextlib import closing

import pytest

from ncsd import NcsdError
from ncsd.client import Client, Unavailable
from ncsd.stored.server import Host
from ncsd.wire.fleet import Credentials
from ncsd.wire.problems import NameTaken
from ncsd.wire.status import Health
from tests.fleets import eventually, free_port, http, live_fleet, ncsd_process
from tests.records import key_of, positions, post, register
from tests.store.sharing import holds, leave, told


class Sqlite:
    def __init__(self, folder):
        self.path = folder / "server.sqlite"
        self.options, self.flags = {"state_dir": folder}, ["--state-dir", folder]

    def run(self, statement, *values):
        with closing(sqlite3.connect(self.path)) as database, database:
            return database.execute(statement, values).fetchone()

    def entry(self, name):
        return self.run("SELECT max(entry) FROM hosts WHERE name = ?", name)[0]

    def count_passages(self):
        return self.run("SELECT count(*) FROM passages")[0]

    def set_entry(self, name, entry):
        self.run("UPDATE hosts SET entry = ? WHERE name = ?", entry, name)

    def set_format(self, number):
        self.run(f"PRAGMA user_version = {number}")


class Redis:
    def __init__(self, server):
        self.redis = server.client
        self.options, self.flags = {"store": server.url}, ["--store", server.url]

    def entry(self, name):
        return self.redis.hget("ncsd:hosts", name)

    def count_passages(self):
        return self.redis.xlen("ncsd:passages")

    def set_entry(self, name, entry):
        self.redis.hset("ncsd:hosts", name, entry)

    def set_format(self, number):
        self.redis.set("ncsd:format", number)


@pytest.fixture(params=["sqlite", "redis"])
def store(request, tmp_path):
    if request.param == "sqlite":
        return Sqlite(tmp_path)
    return Redis(request.getfixturevalue("redis_server"))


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


@pytest.mark.slow
async def test_no_stored_change_loses_its_event_to_kill_9(store):
    url = f"http://127.0.0.1:{(port := free_port())}"
    flags = "--listen", f"127.0.0.1:{port}", "--lease", 6, "--target-network", "127.0.0.0/8"
    with ncsd_process("server", *flags, *store.flags) as server:
        await eventually(lambda: register(url, "dies"))
        async with Client(url) as client:

            async def is_silent():
                return (await client.status()).fleet.silent

            await eventually(is_silent)
            await register(url, "leaves")
            await leave(url, "leaves")
            await client.add_target("removed", "127.0.0.2")
            await client.remove_target("removed")
            await client.add_target("ends", "127.0.0.2", ttl_s=1.5)
            await eventually(lambda: not store.entry("leaves"))
            server.end(signal.SIGKILL)
    expected = {
        "dies": ["host-joined", "host-silent"],
        "leaves": ["host-joined", "host-left"],
        "removed": ["target-added", "target-removed"],
        "ends": ["target-added", "target-removed"],
    }
    async with live_fleet(lease_s=1, **store.options) as fleet:
        assert [host.name for host in (await fleet.client.status()).fleet.silent_hosts] == ["dies"]
        await told(fleet.client, expected)
        await fleet.server.stop()
        await fleet.start_server()
        await register(fleet.url, "last")
        await told(fleet.client, expected | {"last": ["host-joined", "host-silent"]})
        await eventually(lambda: store.count_passages() == 0)


async def test_an_event_that_waits_outlives_a_later_one_and_two_restarts(store):
    options = {"lease_s": 3, "target_networks": ("127.0.0.0/8",)} | store.options
    async with live_fleet(**options) as fleet:
        names = ["h0"]
        await register(fleet.url, "h0")
        await fleet.client.add_target("db", "127.0.0.2")
        while not (await fleet.client.events()).events:  # a run of joins is told at its end
            names.append(f"h{len(names)}")
            await register(fleet.url, names[-1])
            await asyncio.sleep(0.1)
        for lease_s in 600, 1:
            await fleet.server.stop()
            await fleet.start_server(lease_s=lease_s)
        expected = {name: ["host-joined", "host-silent"] for name in names}
        await told(fleet.client, expected | {"db": ["target-added"]})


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
        stored = Host.from_msgpack(store.entry("poisoned"))
        data = stored.record.position
        nan = stored.record.model_copy(update={"position": data[:11] + b"\xff" * 4 + data[15:]})
        store.set_entry("poisoned", stored.model_copy(update={"record": nan}).to_msgpack())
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
