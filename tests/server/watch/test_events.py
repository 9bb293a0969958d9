"""Events and silent hosts, on real servers."""

import asyncio
import json
import shutil

import pytest

from ncsd import InputError
from ncsd.client import ApiError
from ncsd.server.watch.journal import Journal
from ncsd.store.base import Store
from ncsd.store.sqlite import SqliteStore
from ncsd.wire.watch import MAX_EVENT_HOSTS, MAX_EVENTS
from tests.fleets import eventually, http, live_fleet, ncsd_process
from tests.records import register
from tests.redis_server import RedisServer
from tests.store.sharing import leave, opened, publish, second_server
from tests.support import ROOT, run_ncsd


async def told(client, *expected):
    async def check():
        found = await client.events()
        assert [(event.kind, event.hosts) for event in found.events] == list(expected)
        return found

    return await eventually(check)


@pytest.mark.slow
async def test_hosts_that_come_and_go_together_are_one_event_and_it_outlives_the_server(tmp_path):
    async with live_fleet(lease_s=2, state_dir=tmp_path) as fleet:
        for name in "abcd":
            await fleet.add(name, crashes=name in "ab", tags=(f"rack={name in 'ab'}",))
        joined = "host-joined", list("abcd")
        cursor = (await told(fleet.client, joined)).next
        await asyncio.gather(fleet.nodes["a"].stop(), fleet.nodes["b"].stop())
        silent = "host-silent", ["a", "b"]
        found = await told(fleet.ask("d"), joined, silent)
        assert found.events[1].message == "rack=True (2 hosts) went silent"
        assert (await fleet.client.events(cursor)).events == found.events[1:]
        assert (await fleet.client.events(found.next)).model_dump() == {
            "events": [],
            "next": found.next,
        }
        await fleet.nodes["c"].stop()
        await told(fleet.client, joined, silent, ("host-left", ["c"]))
        shown = await asyncio.to_thread(run_ncsd, "status", "--url", fleet.url)
        assert "went silent  a (" in shown.stdout

        await fleet.server.stop()
        await fleet.start_server()
        await fleet.add("a")
        await told(fleet.client, joined, silent, ("host-left", ["c"]), ("host-joined", ["a"]))
        status = (await fleet.client.status()).fleet
        assert (status.silent, [host.name for host in status.silent_hosts]) == (1, ["b"])
        assert b"\nncsd_fleet_silent_hosts 1.0" in (await http("GET", f"{fleet.url}/metrics")).body
        with pytest.raises((ApiError, InputError), match="'cursor' must be"):
            await fleet.client.events("yesterday")


async def test_servers_that_share_redis_have_the_same_events_once():
    with RedisServer() as redis:
        async with live_fleet(store=redis.url, lease_s=3) as fleet:
            second = await second_server(fleet)
            await publish(second.url, "a", 0)
            await leave(second.url, "a")
            expected = ("host-joined", ["a"]), ("host-left", ["a"])
            found = await told(fleet.client, *expected)
            assert await told(fleet.connect(second.url), *expected) == found
            await fleet.server.stop()
            await second.stop()
            await fleet.start_server()
            assert await told(fleet.client, *expected) == found


async def test_follow_prints_what_comes_and_names_stay_text():
    async with live_fleet(lease_s=1) as fleet:
        with ncsd_process("events", "--follow", "--json", "--url", fleet.url) as follower:
            await register(fleet.url, "odd\u202ename", 0)
            await eventually(lambda: follower.log().count("\n") == 2)
            lines = [json.loads(line) for line in follower.log().splitlines()]
        assert [line["kind"] for line in lines] == ["host-joined", "host-silent"]
        shown = await asyncio.to_thread(run_ncsd, "events", "--last", "1", "--url", fleet.url)
        assert shown.stdout.endswith("Z  host-silent  odd\\u202ename went silent\n")


async def test_the_journal_and_its_store_are_bounded(tmp_path):
    journal = Journal()
    async with opened(SqliteStore(tmp_path)) as store:
        for count in range(MAX_EVENTS + 100):
            journal.add("host-left", [str(count)] * (count % 2 * 300 + 1), "left")
            if count % 50 == 49:
                await journal.exchange(store)
        assert len(await store.blob_names("events")) == MAX_EVENTS
        await store.save_blobs("events", {str(2**52): b"damaged"})
        await (again := Journal()).exchange(store)
    await again.exchange(Store())
    events = again.page(None, MAX_EVENTS).events
    assert events == journal.page(None, MAX_EVENTS).events
    assert (events[0].hosts, len(events[-1].hosts), events[-1].host_count) == (
        ["100"],
        MAX_EVENT_HOSTS,
        301,
    )


async def test_stored_events_open(tmp_path):
    folder = shutil.copytree(ROOT / "tests/stored/events1", tmp_path / "events1")
    async with live_fleet(state_dir=folder) as fleet:
        found = await told(fleet.client, ("cut-began", ["b", "a"]), ("cut-healed", ["b", "a"]))
        assert (found.events[0].time, found.next) == (1.7e9, "1700000060000000")
