"""A Redis that turns read-only, forgets, or fills up."""

import pytest

from ncsd.client import Unavailable
from ncsd.store.changes import Publication, decode_change
from ncsd.store.redis import RedisStore
from ncsd.stored.server import LandmarkPlan
from ncsd.wire.problems import NameTaken
from tests.fleets import eventually, live_fleet
from tests.records import key_of, record, register, renew
from tests.redis_server import RedisServer
from tests.relay import Relay
from tests.store.sharing import (
    LONG_LEASE_S,
    holds,
    leaders,
    leave,
    opened,
    publish,
    readiness,
    second_server,
    store_problem,
    through,
)

MB = 1 << 20


async def test_a_primary_that_turns_read_only_is_left_for_the_new_one(redis_server):
    async with (
        Relay(redis_server.port) as name,
        live_fleet(store=through(name), lease_s=LONG_LEASE_S) as fleet,
    ):
        await register(fleet.url, "a", 0)
        with RedisServer() as successor:
            redis_server.client.replicaof("127.0.0.1", successor.port)
            assert "read only" in await readiness(fleet.server, 503)
            name.target = successor.port
            await publish(fleet.url, "b", 1)
            await eventually(lambda: leaders(fleet.server))
            await readiness(fleet.server, 200)
            await holds(fleet.connect((await second_server(fleet)).url), "a", "b")


@pytest.mark.parametrize("lost", ["hosts", "keys", "hosts keys", "life format"])
async def test_an_evicted_key_is_written_again(redis_server, lost):
    async with live_fleet(store=redis_server.url, lease_s=LONG_LEASE_S) as fleet:
        await register(fleet.url, "a", 0)
        keys = [f"ncsd:{part}" for part in lost.split()]
        assert redis_server.client.delete(*keys) == len(keys)
        await register(fleet.url, "b", 1)  # which makes the hashes anew, without the first
        await eventually(lambda: redis_server.client.exists(*keys) == len(keys))
        await eventually(lambda: redis_server.client.hexists("ncsd:keys", "a"))
        second = await second_server(fleet)
        await holds(fleet.connect(second.url), "a", "b")
        with pytest.raises(NameTaken):
            await register(second.url, "a", key=key_of("thief"))


async def test_an_evicted_plan_is_written_again(redis_server):
    plan = LandmarkPlan(members=("a",), epoch=7, solution=1)
    async with opened(RedisStore(redis_server.url)) as store:
        store.replica.apply(plan)
        await store.exchange(store.replica)
        redis_server.client.delete("ncsd:plan")
        await store.exchange(store.replica)
        assert decode_change(redis_server.client.get("ncsd:plan")) == plan


@pytest.mark.parametrize("left", [0, 1])
async def test_changes_that_left_the_stream_unread_still_arrive(redis_server, left):
    hosts = [Publication(record=record(name), key_digest=b"k", seen_at=0) for name in "ab"]
    url = redis_server.url
    async with opened(RedisStore(url)) as writer, opened(RedisStore(url)) as reader:
        for host in hosts:
            await writer.admit(host)
        redis_server.client.xtrim("ncsd:changes", left, approximate=False)
        for _ in range(2):
            await reader.exchange(reader.replica)
        assert all(map(reader.replica.reflects, hosts))


async def test_a_real_eviction_is_mended_and_a_recurring_one_reported(redis_server):
    redis = redis_server.client
    async with live_fleet(store=redis_server.url, lease_s=LONG_LEASE_S) as fleet:
        await register(fleet.url, "a", 0)
        redis.config_set("maxmemory-policy", "allkeys-lru")

        async def evict_and_see():
            await eventually(lambda: redis.hexists("ncsd:hosts", "a"))
            redis.config_set("maxmemory", 1)
            await eventually(lambda: not redis.exists("ncsd:hosts"))
            redis.config_set("maxmemory", 0)
            return "noeviction" in await store_problem(fleet.client)

        await eventually(evict_and_see)
        await holds(fleet.connect((await second_server(fleet)).url), "a")


async def test_a_redis_that_returns_with_older_data_is_brought_up_to_date(redis_server):
    async with live_fleet(store=redis_server.url, lease_s=LONG_LEASE_S) as fleet:
        await register(fleet.url, "a", 0)
        redis_server.client.save()
        await register(fleet.url, "b", 1)
        redis_server.restart()  # the loop stands still meanwhile, so no call fails
        await holds(fleet.connect((await second_server(fleet)).url), "a", "b")


@pytest.mark.parametrize("filler", ["changes", "pairs"])
async def test_what_can_be_rebuilt_gives_way_to_hosts(redis_server, filler):
    redis = redis_server.client
    async with live_fleet(store=redis_server.url, lease_s=LONG_LEASE_S) as fleet:
        await register(fleet.url, "a", 0)
        for index in range(40):
            if filler == "pairs":
                redis.hset("ncsd:pairs", f"h{index}", bytes(100_000))
            else:
                redis.xadd("ncsd:changes", {"another server": bytes(100_000)})
        redis.config_set("maxmemory", 3 * MB)
        await publish(fleet.url, "b", 1)
        await holds(fleet.connect((await second_server(fleet)).url), "a", "b")


async def test_a_redis_full_of_other_data_refuses_only_new_hosts(redis_server):
    redis_server.client.set("another program's", bytes(4 * MB))
    async with live_fleet(store=redis_server.url, lease_s=LONG_LEASE_S) as fleet:
        for place, name in enumerate("abc"):
            await register(fleet.url, name, place)
        redis_server.client.config_set("maxmemory", 3 * MB)
        other = fleet.connect((second := await second_server(fleet)).url)
        with pytest.raises(Unavailable, match="is full"):
            await register(fleet.url, "new", 3)
        assert "maxmemory" in await eventually(lambda: store_problem(fleet.client))

        await leave(fleet.url, "a")
        await register(fleet.url, "b", 4, revision=2, tags=("changed",))
        await holds(other, "b", "c")
        await eventually(lambda: other.hosts(tags=["changed"]))
        assert not (await renew(second.url, "b", revision=2)).resend
        await eventually(lambda: leaders(fleet.server, second))
        await readiness(second, 200)

        redis_server.client.delete("another program's")
        await publish(fleet.url, "new", 3)
        await holds(other, "b", "c", "new")


async def test_hosts_that_a_full_redis_lost_are_written_when_there_is_room(redis_server):
    async with live_fleet(store=redis_server.url, lease_s=LONG_LEASE_S) as fleet:
        await register(fleet.url, "a", 0)
        redis_server.client.config_set("maxmemory", 1)
        redis_server.client.flushall()
        await eventually(lambda: store_problem(fleet.client))
        await eventually(lambda: redis_server.client.exists("ncsd:changes"))
        assert not redis_server.client.exists("ncsd:hosts")
        redis_server.client.config_set("maxmemory", 0)
        await holds(fleet.connect((await second_server(fleet)).url), "a")
