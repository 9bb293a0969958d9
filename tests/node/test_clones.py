"""Two live hosts with one name and one key."""

import asyncio
import shutil

import pytest

from ncsd.wire.problems import NameTaken, TooMany
from tests.fleets import eventually, free_port, live_fleet
from tests.records import register, renew
from tests.redis_server import RedisServer


async def problems(client):
    return {(problem.host, problem.code) for problem in (await client.status()).problems}


async def has(client, problem):
    return problem in await problems(client)


@pytest.mark.slow
@pytest.mark.parametrize("servers", [1, 2])
async def test_a_clone_is_reported_and_kept_out_until_the_other_is_gone(tmp_path, servers):
    with RedisServer() as redis:
        store = redis.url if servers == 2 else None
        async with live_fleet(1, lease_s=4, store=store) as fleet:
            await fleet.add("a", state_dir=tmp_path / "original")
            await fleet.filled(2)
            clients, twins = [fleet.client], [fleet.nodes["a"]]
            if servers == 2:
                await fleet.start_server(listen=f"127.0.0.1:{free_port()}")
                clients.append(fleet.client)
            shutil.copytree(tmp_path / "original", tmp_path / "clone")
            twins.append(await fleet.add("a", state_dir=tmp_path / "clone"))

            async def told():
                found = [p for client in clients for p in (await client.status()).problems]
                return next((p.message for p in found if (p.host, p.code) == ("a", "cloned")), None)

            message = await eventually(told)
            assert all(f"127.0.0.1:{twin.port}" in message for twin in twins)
            await asyncio.sleep(1)
            held = (await fleet.client.host("a")).address
            holder, refused = sorted(twins, key=lambda twin: not twin.url.endswith(held))
            outsider = fleet.connect(refused.url)
            await eventually(lambda: has(outsider, (None, "name-taken")))
            for _ in range(25):  # more than a lease
                await asyncio.sleep(0.2)
                assert (await fleet.client.host("a")).address == held
            assert (await outsider.status()).node.references == []

            await holder.stop()

            async def has_taken_over():
                assert refused.url.endswith((await fleet.client.host("a")).address)
                assert (await outsider.status()).node.references
                return not await told()

            await eventually(has_taken_over)


@pytest.mark.slow
async def test_a_host_that_is_kept_out_stops_sweeping_too(tmp_path):
    async with live_fleet(state_dir=tmp_path) as other:
        await register(other.url, "a")
    async with live_fleet(lease_s=4, landmark_count=5, node_options={"references": 4}) as fleet:
        for name in "bcdefghijk":
            await fleet.add(name)
        node = fleet.connect((await fleet.add("a", probe_interval_s=0.02)).url)

        async def sweeps():
            return (await node.status()).node.swept

        await eventually(sweeps)
        await fleet.server.stop()
        await fleet.start_server(state_dir=tmp_path, lease_s=600)
        await eventually(lambda: has(node, (None, "name-taken")))
        await asyncio.sleep(0.5)
        sent = (await node.status()).node.probes_sent
        await asyncio.sleep(3)
        assert (await node.status()).node.probes_sent == sent


async def test_clones_that_advertise_one_address_are_told_apart_by_their_revisions():
    async with live_fleet() as fleet:
        for revision in (100, 200, 100, 200):
            await register(fleet.url, "a", revision=revision)
        with pytest.raises(TooMany):
            await register(fleet.url, "a", revision=100)
        await renew(fleet.url, "a", 200)
        with pytest.raises(NameTaken, match=r"key\.json"):
            await register(fleet.url, "a", revision=100)
        assert await problems(fleet.client) == {("a", "cloned")}


async def test_one_host_that_moves_about_is_not_called_a_clone():
    async with live_fleet() as fleet:
        for revision, port in enumerate((1, 2, 3, 4, 1)):
            await register(fleet.url, "a", address=f"127.0.0.1:{port}", revision=revision)
        for _ in range(2):
            with pytest.raises(TooMany, match="back and forth"):
                await register(fleet.url, "a", address="127.0.0.1:2", revision=9)
        assert await problems(fleet.client) == set()
