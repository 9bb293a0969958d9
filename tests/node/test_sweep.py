"""The sweep and measurements on demand, with real daemons on loopback."""

import asyncio
import json
import shutil
import sqlite3
from contextlib import asynccontextmanager, closing, suppress
from dataclasses import replace

import numpy as np
import pytest

from ncsd.client import ApiError, Unavailable
from ncsd.server import run_server
from ncsd.simulation.worlds import World, synthetic_world
from ncsd.wire.problems import Conflict, TooMany
from tests.fleets import eventually, free_port, http, live_fleet
from tests.records import register
from tests.redis_server import RedisServer
from tests.support import run_ncsd

HOSTS = 14
NAMES = [f"host-{row}" for row in range(HOSTS)]


@asynccontextmanager
async def sparse_fleet(sweep=0.5, hosts=HOSTS, **options):
    """With 4 references a host, half of the pairs are no link."""
    world = World(synthetic_world(HOSTS, seed=4).rtt_ms + 5 * (1 - np.eye(HOSTS)))
    node_options = {"references": 4, "sweep": sweep, "probe_interval_s": 0.03}
    async with live_fleet(
        hosts, world=world, node_options=node_options, landmark_count=5, lease_s=8, **options
    ) as fleet:
        yield fleet


async def learnt(fleet, client=None):
    async def check():
        matrix = await (client or fleet.client).matrix(NAMES)
        assert set(np.ravel(matrix.source)) == {"measured"}
        assert np.array(matrix.rtt_ms) == pytest.approx(fleet.emulator.world.rtt_ms, rel=0.1)
        return matrix

    return await eventually(check)


def unlinked(fleet):
    probed = fleet.emulator.probed
    return [(NAMES[a], NAMES[b]) for a, b in np.argwhere(np.triu(~(probed | probed.T), 1))]


@pytest.mark.slow
async def test_what_the_sweep_measures_serves_every_query_and_outlasts_the_server(tmp_path):
    async with sparse_fleet(state_dir=tmp_path / "server") as fleet:
        matrix, client = await learnt(fleet), fleet.client
        a, b = unlinked(fleet)[0]
        for asked in client, fleet.ask(a), fleet.ask(b):
            answer = await asked.distance(a, b)
            assert (answer.source, answer.model) == ("measured", None)
            assert answer.low_ms < answer.rtt_ms < answer.high_ms
            assert (await asked.distance(a, b, source="predicted", model="rnc")).model == "rnc"
        assert {each.source for each in await client.nearest(a, k=HOSTS)} == {"measured"}
        assert {each.source for each in await client.nearest(a, source="predicted")} == {
            "predicted"
        }

        async def shown():
            return (await client.status()).fleet.measured.share == 1

        await eventually(shown)
        assert (
            b"\nncsd_fleet_measured_ratio 1.0" in (await http("GET", f"{fleet.url}/metrics")).body
        )
        status = await asyncio.to_thread(run_ncsd, "status", "--url", fleet.url)
        assert "100.0% of all pairs" in status.stdout

        await fleet.server.stop()

        async def knows_its_own():
            return {
                (await fleet.ask(a).distance(None, other)).source
                for other in NAMES[1:]
                if (a, other) in unlinked(fleet)
            } == {"measured"}

        await eventually(knows_its_own)
        for other in (pair[1] for pair in unlinked(fleet) if pair[0] == a):
            with suppress(Unavailable):  # of a host that only told it their RTT, it has no address
                assert (await fleet.ask(a).distance(None, other, max_age_s=0)).source == "measured"
        await fleet.start_server(state_dir=None)
        await learnt(fleet)
        await fleet.server.stop()

        # On another port no node reaches it, so all that it knows is from its store.
        await fleet.start_server(listen=f"127.0.0.1:{free_port()}")
        stored = await fleet.client.matrix(NAMES)
        assert set(np.ravel(stored.source)) == {"measured"}
        assert np.array(stored.rtt_ms) == pytest.approx(np.array(matrix.rtt_ms), rel=0.1)
        await fleet.server.stop()

        shutil.copytree(tmp_path / "server", tmp_path / "damaged")
        with closing(sqlite3.connect(tmp_path / "damaged/server.sqlite")) as database, database:
            database.execute("UPDATE pairs SET entry = substr(entry, 1, 30)")
        await fleet.start_server(listen=f"127.0.0.1:{free_port()}", state_dir=tmp_path / "damaged")
        assert "predicted" in np.ravel((await fleet.client.matrix(NAMES)).source)


@pytest.mark.slow
async def test_a_restarted_node_keeps_its_pairs_unless_it_is_somewhere_else(tmp_path):
    async with sparse_fleet(hosts=HOSTS - 1) as fleet:
        name, rtt_ms = NAMES[-1], fleet.emulator.world.rtt_ms
        options = {"state_dir": tmp_path, "listen": f"127.0.0.1:{free_port()}"}

        async def restarted():
            await fleet.nodes[name].stop()
            return json.loads((tmp_path / "pairs.json").read_text())

        await fleet.add(name, **options)
        for other in NAMES[:-1]:  # so that it has several pairs of its own
            await eventually(lambda other=other: fleet.client.distance(name, other, max_age_s=0))
        await learnt(fleet)

        async def has_several():
            return (await fleet.ask(name).status()).node.swept >= 5

        await eventually(has_several)
        first = await restarted()
        assert len(first["pairs"]) >= 3
        await fleet.add(name, **options)
        assert (await fleet.ask(name).status()).node.swept == len(first["pairs"])
        await learnt(fleet)
        assert (await restarted())["incarnation"] == first["incarnation"]

        rtt_ms[-1, :-1] += 200
        rtt_ms[:-1, -1] += 200
        await asyncio.sleep(1.1)  # for which a node repeats an answer
        await fleet.add(name, **options)

        async def measured_anew():
            matrix = await fleet.client.matrix(NAMES)
            measured = np.array(matrix.source[-1]) == "measured"
            if (np.array(matrix.rtt_ms[-1], float)[measured] < rtt_ms[-1][measured] - 100).any():
                pytest.fail("a measurement from the old place was answered")
            for row, other in enumerate(NAMES[:-1]):
                answer = await fleet.ask(other).distance(None, name)
                if answer.source == "measured" and answer.rtt_ms < rtt_ms[row, -1] - 100:
                    pytest.fail(f"{other} answered from the old place: {answer}")
            return measured.all()

        await eventually(measured_anew)
        assert (await restarted())["incarnation"] != first["incarnation"]


@pytest.mark.slow
async def test_a_pair_is_measured_on_demand():
    async with sparse_fleet(sweep=0.0) as fleet:
        client, rtt_ms = fleet.client, fleet.emulator.world.rtt_ms

        async def has_predictions():
            return [p for p in unlinked(fleet) if (await client.distance(*p)).source == "predicted"]

        a, b = (await eventually(has_predictions))[-1]
        pair = NAMES.index(a), NAMES.index(b)
        for asked, true_ms in (client, 70.0), (fleet.ask(a), 90.0), (fleet.ask(b), 40.0):
            rtt_ms[pair] = true_ms
            answer = await asked.distance(a, b, max_age_s=0)
            assert (answer.source, answer.rtt_ms) == ("measured", pytest.approx(true_ms, rel=0.1))
        rtt_ms[pair] = np.nan
        assert (await client.distance(a, b, max_age_s=60)).rtt_ms == answer.rtt_ms
        assert (await client.distance(a, b, max_age_s=0)).source == "unreachable"

        rtt_ms[pair] = 1.0
        found = await client.nearest(a, k=2, among=[*NAMES[:6], b], max_age_s=0)
        assert [(each.source, each.to == b) for each in found] == [
            ("measured", True),
            ("measured", False),
        ]
        done = await asyncio.to_thread(run_ncsd, "rtt", a, b, "--max-age", 0, "--url", fleet.url)
        assert "(measured" in done.stdout

        await fleet.server.stop()
        rtt_ms[pair] = 55.0
        assert (await fleet.ask(a).distance(None, b, max_age_s=0)).rtt_ms == pytest.approx(
            55, rel=0.1
        )


@pytest.mark.slow
async def test_a_queue_during_one_demand_is_not_the_pairs_rtt():
    async with sparse_fleet() as fleet:
        await learnt(fleet)
        (a, b), rtt_ms = unlinked(fleet)[0], fleet.emulator.world.rtt_ms
        usual_ms = rtt_ms[pair := (NAMES.index(a), NAMES.index(b))]
        rtt_ms[pair] += 100
        await fleet.client.distance(a, b, max_age_s=0)
        rtt_ms[pair] = usual_ms

        async def is_usual():
            answers = [await asked.distance(a, b) for asked in (fleet.client, fleet.ask(a))]
            return [each.rtt_ms for each in answers] == pytest.approx([usual_ms] * 2, rel=0.1)

        await eventually(is_usual, within_s=30)


@pytest.mark.slow
async def test_measuring_on_demand_is_limited_and_says_why_it_cannot():
    async with live_fleet(2, world=World(np.ones((2, 2))), lease_s=600) as fleet:
        closed = f"127.0.0.1:{free_port()}"
        await register(fleet.url, "x", 0, address=closed)
        await register(fleet.url, "y", 1, address=closed)
        with pytest.raises(Conflict, match="neither end"):
            await fleet.client.distance("x", "y", max_age_s=5)
        assert (await fleet.client.distance("x", "host-0", max_age_s=5)).source == "unreachable"
        assert "y" in [
            each.to for each in await fleet.client.nearest("x", among=["y", "host-0"], max_age_s=60)
        ]
        for query in (
            "max_age_s=-1",
            "max_age_s=nan",
            "source=measured",
            "source=predicted&max_age_s=1",
        ):
            assert (await http("GET", f"{fleet.url}/v1/distance?from=x&to=y&{query}")).status == 400

        asks = (fleet.client.distance("host-0", "host-1", max_age_s=0) for _ in range(200))
        outcomes = await asyncio.gather(*asks, return_exceptions=True)
        refusals = [each for each in outcomes if isinstance(each, ApiError)]
        assert {type(each) for each in refusals} == {TooMany}
        assert 200 - 2 * 64 <= len(refusals) < 200


@pytest.mark.slow
async def test_servers_share_the_pairs_through_redis():
    with RedisServer() as redis:
        async with sparse_fleet(store=redis.url) as fleet:
            settings = replace(fleet.settings, listen="127.0.0.1:0")
            follower = await fleet.start(run_server(settings))
            await learnt(fleet, fleet.connect(follower.url))
            latecomer = await fleet.start(run_server(settings))
            await learnt(fleet, fleet.connect(latecomer.url))
