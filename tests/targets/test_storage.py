"""Targets are neither lost nor brought back. These fleets have no node, so nothing is probed."""

import shutil
from contextlib import asynccontextmanager

import pytest

from ncsd.client import Client, Unavailable
from ncsd.server import ServerSettings, run_server
from ncsd.server.targets import keeper
from ncsd.wire.problems import Conflict, TooMany
from ncsd.wire.targets import TargetRequest
from tests.fleets import eventually
from tests.redis_server import RedisServer
from tests.support import ROOT


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(keeper, "_SYNC_S", 0.1)


@asynccontextmanager
async def serving(**options):
    settings = ServerSettings(listen="127.0.0.1:0", target_networks=("127.0.0.0/8",), **options)
    async with run_server(settings) as server, Client(server.url) as client:
        yield client


async def lists(client, *names):
    async def check():
        assert [each.name for each in await client.targets()] == list(names)
        return True

    await eventually(check, 20)


async def test_sqlite_keeps_targets_and_removals(tmp_path):
    async with serving(state_dir=tmp_path) as client:
        await client.add_target("a/é .b", "127.0.0.1:9", tags=["x=1"], ttl_s=1000)
        await client.add_target("gone", "127.0.0.2")
        await client.remove_target("gone")
    async with serving(state_dir=tmp_path) as client:
        (kept,) = await client.targets()
        assert (kept.name, kept.probe, kept.tags) == ("a/é .b", "tcp", ["x=1"])
        assert 900 < kept.ttl_s < 1000


async def test_the_first_stored_format_opens(tmp_path):
    shutil.copy(ROOT / "tests/stored/targets1/server.sqlite", tmp_path)
    async with serving(state_dir=tmp_path) as client:
        (kept,) = await client.targets()
        assert (kept.name, kept.address, kept.tags) == ("db", "127.0.0.1:9", ["role=db"])


async def test_the_number_of_targets_is_limited(monkeypatch):
    monkeypatch.setattr(keeper, "MAX_TARGETS", 1)
    async with serving() as client:
        await client.add_target("a", "127.0.0.1")
        await client.add_target("a", "127.0.0.2")
        with pytest.raises(TooMany):
            await client.add_target("b", "127.0.0.3")


async def test_a_redis_that_goes_back_to_older_data_is_corrected():
    with RedisServer() as redis:
        async with serving(store=redis.url) as one, serving(store=redis.url) as other:
            await one.add_target("gone", "127.0.0.1")
            await lists(other, "gone")
            redis.client.save()
            await other.remove_target("gone")
            await other.add_target("kept", "127.0.0.2")
            await lists(one, "kept")
            redis.kill()
            with pytest.raises(Unavailable):
                await one.add_target("refused", "127.0.0.3")
            redis.start()
            await eventually(lambda: redis.client.hexists("ncsd:targets", "kept"), 20)
            await lists(one, "kept")
            redis.client.flushall()
            await eventually(lambda: redis.client.hexists("ncsd:targets", "kept"), 20)
        async with serving(store=redis.url) as later:
            await lists(later, "kept")


async def test_a_full_redis_keeps_its_targets_and_lets_them_be_removed():
    with RedisServer() as redis:
        async with serving(store=redis.url) as client:
            for name in "ab":
                await client.add_target(name, "127.0.0.1")
            redis.client.config_set("maxmemory", 1)
            with pytest.raises(Unavailable):
                await client.add_target("c", "127.0.0.1")
            await eventually(lambda: client.remove_target("a"), 20)
        redis.client.config_set("maxmemory", 0)
        async with serving(store=redis.url) as later:
            await lists(later, "b")


async def test_a_target_from_the_settings_is_shared_for_as_long_as_they_have_it(monkeypatch):
    monkeypatch.setattr(keeper, "CONFIGURED_FOR_S", 1)
    with RedisServer() as redis:
        async with serving(store=redis.url) as other:
            async with serving(store=redis.url, targets={"gw": TargetRequest(address="127.0.0.1")}):
                await lists(other, "gw")
                with pytest.raises(Conflict, match="settings"):
                    await other.remove_target("gw")
            await lists(other)
