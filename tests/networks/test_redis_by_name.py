"""A real server whose Redis goes by name, on a host whose first two name servers are silent."""

import asyncio
from contextlib import ExitStack

import pytest
from redis import Redis

from ncsd.client import Client
from tests.fleets import eventually
from tests.networks.etc import with_etc
from tests.processes import running
from tests.records import register
from tests.support import NCSD, program

HUB = "http://127.0.0.1:7400"


@pytest.mark.slow
@pytest.mark.parametrize("store", ["redis://redis.test", "redis+sentinel://sentinel.test/fleet"])
async def test_redis_works_when_look_ups_take_ten_seconds(network, tmp_path, store):
    names, hub, db, *silent = (network.machine() for _ in range(5))
    for machine in silent:
        machine.filter("input", "drop")
    resolv = "".join(f"nameserver {each.v4}\n" for each in (*silent, names))
    records = (f"--host-record={name}.test,{db.v4}" for name in ("redis", "sentinel"))
    dnsmasq = program("dnsmasq"), "--no-daemon", "--conf-file=/dev/null", "--local=/#/", *records
    redis = program("redis-server"), "--protected-mode", "no", "--save", "", "--dir", tmp_path
    (settings := tmp_path / "sentinel.conf").write_text(f"sentinel monitor fleet {db.v4} 6379 1\n")
    server = with_etc(tmp_path, {"resolv.conf": resolv}, *NCSD, "server", "--store", store)
    with ExitStack() as stack:
        for machine, daemon in (
            (names, dnsmasq),
            (db, redis),
            (db, (redis[0], settings, "--sentinel", "--protected-mode", "no")),
            (hub, server),
        ):
            with machine.space.inside():
                stack.enter_context(running(*daemon))
        await eventually(lambda: hub.run(register(HUB, "first")), 45)

        with db.space.inside(), Redis(protocol=2) as client:
            assert client.client_kill_filter(_type="normal")
        await asyncio.gather(*(hub.run(register(HUB, f"host-{count}")) for count in range(20)))
        status = await hub.ask(Client.status, HUB)
        assert (status.fleet.registered, status.problems) == (21, [])
