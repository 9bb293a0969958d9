"""A store passes from a release to today's server and back."""

import pytest

from ncsd.client import Client
from ncsd.server.stores.redis import RedisStore
from ncsd.server.stores.sqlite import SqliteStore
from ncsd.wire.problems import NameTaken
from tests.fleets import free_port
from tests.records import key_of, register
from tests.redis_server import RedisServer
from tests.release.trees import TODAY
from tests.server.stores.sharing import LONG_LEASE_S, holds, opened, publish


@pytest.mark.parametrize("kind", ["sqlite", "redis"])
async def test_an_upgrade_and_a_downgrade_keep_every_host(kind, release, tmp_path):
    url, names = f"http://127.0.0.1:{(port := free_port())}", []
    with RedisServer() as redis:
        flags = ["--listen", f"127.0.0.1:{port}", "--lease", LONG_LEASE_S]
        flags += ("--store", redis.url) if kind == "redis" else ("--state-dir", tmp_path)
        for tree in release, TODAY, release:
            with tree.command("server", *flags) as server:
                async with Client(url) as client:
                    await holds(client, *names)
                for name in names:
                    with pytest.raises(NameTaken):
                        await register(url, name, key=key_of("thief"))
                names.append(f"h{len(names)}")
                await publish(url, names[-1], len(names))
                assert "damaged" not in server.log()
            if tree is TODAY:
                store = RedisStore(redis.url) if kind == "redis" else SqliteStore(tmp_path)
                async with opened(store):
                    assert await store.save_blobs("pairs", {"h0": b"unknown to the release"})
