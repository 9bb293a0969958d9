"""The side table of large, rebuildable blobs."""

from contextlib import asynccontextmanager

import pytest

from ncsd.server import ServerSettings
from ncsd.server.registry import Registry
from ncsd.server.stores.redis import RedisStore
from ncsd.server.stores.replica import RegistryReplica
from ncsd.server.stores.sqlite import SqliteStore
from tests.redis_server import RedisServer


@asynccontextmanager
async def opened(store):
    await store.open(RegistryReplica(Registry(ServerSettings(), store), store))
    try:
        yield store
    finally:
        await store.close()


@pytest.mark.parametrize("kind", ["sqlite", "redis"])
async def test_blobs_are_kept_replaced_and_deleted(kind, tmp_path):
    with RedisServer() as server:

        def make():
            return SqliteStore(tmp_path) if kind == "sqlite" else RedisStore(server.url)

        async with opened(make()) as store:
            assert (await store.pair_names(), await store.load_pairs(["a"])) == ([], {})
            assert await store.save_pairs({"a": b"old", "b": b"\xff" * 100_000, "c": b"gone"})
            assert await store.save_pairs({"a": b"", "c": None, "never": None})
        async with opened(make()) as store:
            assert sorted(await store.pair_names()) == ["a", "b"]
            assert await store.load_pairs(["a", "b", "c"]) == {"a": b"", "b": b"\xff" * 100_000}
            assert await store.load_pairs([]) == {}
