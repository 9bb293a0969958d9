"""A primary, a replica and three Sentinels, all real."""

from contextlib import ExitStack, suppress
from types import SimpleNamespace

import pytest
from redis import ResponseError

from ncsd import NcsdError
from tests.certificates import self_signed
from tests.fleets import eventually, free_port, live_fleet
from tests.records import register
from tests.redis_server import RedisServer
from tests.relay import Relay
from tests.store.sharing import (
    LONG_LEASE_S,
    holds,
    leaders,
    publish,
    readiness,
    second_server,
)


def sentinel_of(primary, quorum=2):
    return RedisServer(
        f"sentinel monitor fleet 127.0.0.1 {primary.port} {quorum}",
        "sentinel auth-pass fleet hunter22",
        "sentinel down-after-milliseconds fleet 1000",
        "sentinel failover-timeout fleet 3000",
        sentinel=True,
        password="watcher",
    )


def url_of(*sentinels):
    addresses = ",".join(f"127.0.0.1:{sentinel.port}" for sentinel in sentinels)
    return f"redis+sentinel://:hunter22@{addresses}/fleet/0?sentinel_password=watcher"


@pytest.fixture
async def group():
    with ExitStack() as stack:
        primary, replica = (
            stack.enter_context(RedisServer("masterauth hunter22", password="hunter22"))
            for _ in range(2)
        )
        replica.client.replicaof("127.0.0.1", primary.port)
        await eventually(lambda: replica.client.info()["master_link_status"] == "up")

        async def watch(count, quorum):
            sentinels = [stack.enter_context(sentinel_of(primary, quorum)) for _ in range(count)]
            for sentinel in sentinels:
                await eventually(lambda client=sentinel.client: client.sentinel_slaves("fleet"))
            return sentinels

        yield SimpleNamespace(primary=primary, replica=replica, watch=watch)


@pytest.mark.slow
async def test_the_fleet_outlives_its_primary_and_a_sentinel(group):
    sentinels = await group.watch(3, quorum=2)
    await eventually(lambda: all(len(s.client.sentinel_sentinels("fleet")) == 2 for s in sentinels))
    async with live_fleet(2, store=url_of(*sentinels), landmark_count=2) as fleet:
        second = await second_server(fleet)
        await holds(fleet.connect(second.url), "host-0", "host-1")

        sentinels[0].kill()
        group.primary.kill()
        await fleet.add("late", servers=(second.url,))
        await eventually(lambda: group.replica.client.hexists("ncsd:hosts", "late"))
        await eventually(lambda: leaders(fleet.server, second))
        for server in fleet.server, second, await second_server(fleet):
            await holds(fleet.connect(server.url), "host-0", "host-1", "late")
            await readiness(server, 200)

        for sentinel in sentinels:
            sentinel.kill()
        await publish(fleet.url, "c", 2)


async def test_what_a_deposed_primary_took_is_written_to_the_new_one(group):
    (sentinel,) = await group.watch(1, quorum=1)
    # With the wrong password it hears of no failover, and goes on naming the old primary.
    with sentinel_of(group.primary, quorum=2) as stale:
        stale.client.sentinel_set("fleet", "auth-pass", "wrong")
        async with (
            Relay(sentinel.port) as line,
            live_fleet(store=url_of(stale, line), lease_s=LONG_LEASE_S) as fleet,
        ):

            def fails_over():
                with suppress(ResponseError):
                    return sentinel.client.sentinel_failover("fleet")

            line.reset()
            await eventually(fails_over)
            await eventually(lambda: group.replica.client.info()["role"] == "master")
            await register(fleet.url, "late", 0)
            assert not group.replica.client.hexists("ncsd:hosts", "late")
            line.mend()
            await eventually(lambda: group.replica.client.hexists("ncsd:hosts", "late"))
            assert stale.client.sentinel_master("fleet")["port"] == group.primary.port


async def test_sentinels_and_primary_over_tls(tmp_path):
    tls, port, watched_port = self_signed(tmp_path), free_port(), free_port()
    lines = f"tls-cert-file {tls['tls_cert']}", f"tls-key-file {tls['tls_key']}"
    lines += f"tls-ca-cert-file {tls['tls_ca']}", "tls-replication yes"
    monitor = f"sentinel monitor fleet 127.0.0.1 {watched_port} 1"
    url = f"rediss+sentinel://localhost:{port}/fleet"
    url += f"?ssl_certfile={tls['tls_cert']}&ssl_keyfile={tls['tls_key']}"
    with (
        RedisServer(f"tls-port {watched_port}", *lines) as primary,
        RedisServer(f"tls-port {port}", monitor, *lines, sentinel=True),
    ):
        async with live_fleet(store=url, tls_ca=tls["tls_ca"]) as fleet:
            await register(fleet.url, "a", 0)
        assert primary.client.hexists("ncsd:hosts", "a")


async def test_a_wrong_name_or_password_is_named(redis_server):
    with sentinel_of(redis_server) as sentinel:
        async with live_fleet(store=url_of(sentinel).replace("/fleet", "/typo")) as fleet:
            assert "No such master" in await readiness(fleet.server, 503)
        with pytest.raises(NcsdError, match="sentinel_password"):
            async with live_fleet(store=url_of(sentinel).partition("?")[0]):
                pass
