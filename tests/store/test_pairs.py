"""The side table of large, rebuildable blobs."""

import pytest

from ncsd.store.changes import Publication
from ncsd.store.redis import RedisStore
from ncsd.store.sqlite import SqliteStore
from tests.records import record
from tests.redis_server import RedisServer
from tests.store.sharing import opened


@pytest.mark.parametrize("kind", ["sqlite", "redis"])
async def test_blobs_are_kept_replaced_and_deleted(kind, tmp_path):
    with RedisServer() as server:

        def make():
            return SqliteStore(tmp_path) if kind == "sqlite" else RedisStore(server.url)

        async with opened(make()) as store:
            assert (await store.blob_names("pairs"), await store.load_blobs("pairs", ["a"])) == (
                [],
                {},
            )
            assert await store.save_blobs(
                "pairs", {"a": b"old", "b": b"\xff" * 100_000, "c": b"gone"}
            )
            assert await store.save_blobs("pairs", {"a": b"", "c": None, "never": None})
        async with opened(make()) as store:
            assert sorted(await store.blob_names("pairs")) == ["a", "b"]
            assert await store.load_blobs("pairs", ["a", "b", "c"]) == {
                "a": b"",
                "b": b"\xff" * 100_000,
            }
            assert await store.load_blobs("pairs", []) == {}


@pytest.mark.parametrize("loss", ["restart", "eviction"])
async def test_a_loss_of_blobs_is_counted(redis_server, loss):
    async with opened(RedisStore(redis_server.url)) as store:
        before = store.refills
        assert await store.save_blobs("pairs", {"a": b"x"})
        await store.exchange(store.replica)
        assert store.refills == before
        redis_server.restart() if loss == "restart" else redis_server.client.delete("ncsd:pairs")
        assert await store.save_blobs("pairs", {"b": b"y"})
        await store.exchange(store.replica)
        assert (store.refills > before, await store.blob_names("pairs")) == (True, ["b"])


async def test_nothing_is_raised_while_redis_is_down(redis_server):
    async with opened(RedisStore(redis_server.url)) as store:
        assert await store.save_blobs("pairs", {"a": b"x"})
        redis_server.kill()
        for _ in range(2):  # before the store has noticed, and after
            assert not await store.save_blobs("pairs", {"a": b"y"})
            assert not await store.save_blobs("pairs", {"a": None})
            assert (await store.load_blobs("pairs", ["a"]), await store.blob_names("pairs")) == (
                {},
                [],
            )
            await store.exchange(store.replica)


@pytest.mark.parametrize("policy", ["noeviction", "allkeys-lru"])
async def test_blobs_leave_room_for_hosts_and_give_way_to_them(policy):
    with RedisServer("maxmemory 16mb", f"maxmemory-policy {policy}") as server:
        async with opened(RedisStore(server.url)) as store:
            saved = [await store.save_blobs("pairs", {f"h{n}": bytes(100_000)}) for n in range(200)]
            assert (saved[0], saved[-1]) == (True, False)
            before = store.refills
            for index in range(80):
                server.client.set(f"another program's {index}", bytes(100_000))
                await store.admit(
                    Publication(record=record(f"h{index}"), key_digest=b"k", seen_at=0)
                )
                await store.exchange(store.replica)
            assert (await store.blob_names("pairs"), store.refills > before) == ([], True)
            assert server.client.hlen("ncsd:hosts") == 80
            assert server.client.info()["evicted_keys"] == 0
