"""Whole fleets of real daemons on loopback: forming, growing, and outliving faults."""

import asyncio
import json

import numpy as np
import pytest

from ncsd.client import NotPositioned, Unavailable, UnknownHost
from ncsd.node.fleet import fetcher
from ncsd.simulation.scoring import score
from ncsd.simulation.worlds import World, synthetic_world
from tests.fleets import eventually, free_port, http, live_fleet


async def all_measured(fleet, names):
    async def check():
        matrix = await fleet.client.matrix(names)
        assert {source for row in matrix.source for source in row} == {"measured"}
        return matrix

    return await eventually(check)


async def median_error(fleet, rows, columns):
    """Over the pairs of these rows and columns that the model never saw."""
    hosts = sorted({*rows, *columns})
    matrix = await fleet.client.matrix([f"host-{host}" for host in hosts], source="predicted")
    answers = np.full(fleet.emulator.probed.shape, np.nan)
    answers[np.ix_(hosts, hosts)] = np.array(matrix.rtt_ms, float)
    wanted = np.full(answers.shape, np.nan)
    wanted[np.ix_(rows, columns)] = answers[np.ix_(rows, columns)]
    found = score(fleet.emulator.world.rtt_ms, wanted, fleet.emulator.probed)
    assert found.pairs >= 20
    return found.median_error


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2, 3, 31, 32, 33])
async def test_in_a_small_fleet_every_answer_is_a_measurement(size):
    async with live_fleet(size) as fleet:
        names = list(fleet.nodes)
        true_ms = fleet.emulator.world.rtt_ms

        async def agrees():
            # A busy machine delays the odd first sample, which is published anew only if 10% off.
            found_ms = np.array((await all_measured(fleet, names)).rtt_ms)
            assert found_ms == pytest.approx(true_ms, rel=0.12, abs=1)
            return np.mean(abs(found_ms - true_ms) <= np.maximum(0.02 * true_ms, 1)) >= 0.99

        await eventually(agrees)
        node = fleet.ask(names[-1])
        assert len(await node.nearest(None, k=99)) == size - 1
        assert (await node.distance(None, names[0])).source == "measured"
        assert [host.name for host in await node.hosts()] == sorted(names)
        assert (await http("GET", f"{fleet.nodes[names[-1]].url}/readyz")).status == 200
        status = await fleet.client.status()
        assert (status.fleet.landmarks, status.problems) == (min(size, 32), [])


async def test_each_direction_has_its_own_measurement():
    async with live_fleet(2, world=World(np.array([[0, 20.0], [35.0, 0]]))) as fleet:

        async def both_ways():
            matrix = await fleet.client.matrix(["host-0", "host-1"])
            return matrix.rtt_ms == [[0, pytest.approx(20, abs=1)], [pytest.approx(35, abs=1), 0]]

        await eventually(both_ways)


@pytest.mark.slow
async def test_new_hosts_join_well_after_half_of_the_landmarks_die():
    world = World(synthetic_world(60, seed=2).rtt_ms)
    options = {"crashes": True, "probe_interval_s": 0.2}
    async with live_fleet(world=world, lease_s=8) as fleet:
        for host in range(48):
            await fleet.add(f"host-{host}", **options)
        await fleet.filled(48)
        epoch = (await fleet.client.status()).fleet.epoch
        for host in range(16):
            await fleet.nodes[f"host-{host}"].stop()
        for host in range(48, 60):
            await fleet.add(f"host-{host}", **options)
        await fleet.filled(44)

        async def mended():
            status = (await fleet.client.status()).fleet
            assert (status.landmarks, status.epoch) == (32, epoch)
            assert status.accuracy.samples > 0
            return await median_error(fleet, range(48, 60), range(16, 60)) < 0.08

        await eventually(mended)


@pytest.mark.slow
async def test_a_pair_that_cannot_connect_is_unreachable_and_then_recovers():
    async with live_fleet(3) as fleet:
        await all_measured(fleet, list(fleet.nodes))
        rtt_ms = fleet.emulator.world.rtt_ms
        before, rtt_ms[0, 1], rtt_ms[1, 0] = rtt_ms[0, 1], np.nan, np.nan

        async def unreachable():
            return (await fleet.client.distance("host-0", "host-1")).source == "unreachable"

        await eventually(unreachable)
        assert (await fleet.client.distance("host-0", "host-1")).rtt_ms is None
        losses = {r.name: r.loss for r in (await fleet.ask("host-0").status()).node.references}
        assert losses["host-1"] > losses["host-2"] == 0
        rtt_ms[0, 1] = rtt_ms[1, 0] = before
        await all_measured(fleet, list(fleet.nodes))


@pytest.mark.slow
async def test_a_departed_host_leaves_the_answers_the_records_and_the_metrics():
    async with live_fleet(3, lease_s=2) as fleet:
        await all_measured(fleet, list(fleet.nodes))
        await fleet.nodes["host-2"].stop()
        with pytest.raises(UnknownHost):
            await fleet.client.distance("host-0", "host-2")

        async def forgotten():
            page = (await http("GET", f"{fleet.nodes['host-0'].url}/metrics")).body.decode()
            assert 'ncsd_node_references{state="answering"} 1.0' in page
            assert 'ncsd_node_references{state="unreachable"} 0.0' in page
            published = (await fleet.client.host("host-0")).references
            assert [reference.name for reference in published] == ["host-1"]
            assert "ncsd_event_loop_lag_seconds" in page
            return "host-" not in page

        await eventually(forgotten)
        with pytest.raises(UnknownHost):
            await fleet.ask("host-0").distance(None, "host-2")


async def test_nodes_may_start_before_the_server():
    async with live_fleet(world=World(synthetic_world(3, seed=1).rtt_ms)) as fleet:
        await fleet.server.stop()
        for host in range(3):
            await fleet.add(f"host-{host}")
        reply = await http("GET", f"{fleet.nodes['host-0'].url}/readyz")
        assert reply.status == 503
        assert "not positioned" in json.loads(reply.body)["detail"]
        with pytest.raises(NotPositioned):
            await fleet.ask("host-0").nearest(None)
        await fleet.start_server()
        await fleet.filled(3)


@pytest.mark.parametrize("keeps_state", [True, False])
async def test_nodes_answer_through_an_outage_and_the_fleet_mends(tmp_path, keeps_state):
    async with live_fleet(4, state_dir=tmp_path if keeps_state else None, lease_s=4) as fleet:
        await all_measured(fleet, list(fleet.nodes))
        await fleet.filled(4)
        node, before = fleet.ask("host-0"), await fleet.client.matrix(list(fleet.nodes))
        for name in fleet.nodes:
            await node.host(name)
        epoch, sent = (await node.status()).fleet.epoch, (await node.status()).node.probes_sent
        await fleet.server.stop()

        first = await node.distance("host-1", "host-2")
        await asyncio.sleep(1.2)
        later = await node.distance("host-1", "host-2")
        assert (later.rtt_ms, later.age_s - first.age_s > 1) == (first.rtt_ms, True)
        assert len(await node.nearest(None)) == len(await node.hosts()) - 1 == 3
        matrix = await node.matrix(list(fleet.nodes))
        assert np.array(matrix.rtt_ms) == pytest.approx(np.array(before.rtt_ms), abs=1)
        with pytest.raises(Unavailable, match="information server is down"):
            await node.distance(None, "someone-else")
        with pytest.raises(Unavailable, match="connection refused"):
            await fleet.client.status()
        status = await node.status()
        assert (status.fleet, [p.code for p in status.problems]) == (None, ["server-down"])
        assert status.node.probes_sent > sent

        await fleet.start_server()
        await fleet.filled(4)
        assert (await fleet.client.status()).fleet.epoch == epoch


async def counted_after(fleet, probes, series):
    """The server's metric, once every node has sent this many probes."""

    async def sent():
        nodes = [(await fleet.ask(name).status()).node for name in fleet.nodes]
        return min(node.probes_sent for node in nodes) > probes

    await eventually(sent)
    page = (await http("GET", f"{fleet.url}/metrics")).body.decode()
    return float(page.split(f"\n{series} ")[1].split()[0])


@pytest.mark.slow
async def test_a_fleet_at_rest_stops_publishing_and_logs_nothing(caplog):
    series = "ncsd_server_publications_total"
    async with live_fleet(4, node_options={"probe_interval_s": 0.01}) as fleet:
        before = await counted_after(fleet, 900, series)
        # Publishing at each of their checks would make 30; a stall of the machine may make one.
        assert await counted_after(fleet, 1400, series) - before <= 4
    assert not caplog.records


@pytest.mark.slow
async def test_in_a_large_fleet_nodes_at_rest_draw_less_often(monkeypatch):
    series = 'ncsd_http_requests_total{code="200",route="/v1/fleet/2/draw"}'
    async with live_fleet(4, node_options={"probe_interval_s": 0.01}) as fleet:
        before = await counted_after(fleet, 900, series)
        usual = await counted_after(fleet, 1500, series) - before
        monkeypatch.setattr(fetcher, "_PACED_ABOVE_HOSTS", 0.1)
        before = await counted_after(fleet, 1600, series)
        assert await counted_after(fleet, 2200, series) - before < usual / 2


async def test_ipv6_and_ipv4_hosts_measure_each_other():
    async with live_fleet(listen=f"[::1]:{free_port()}") as fleet:
        await fleet.add("six", listen="[::1]:0")
        await fleet.add("other six", listen="[::1]:0")
        await fleet.add("four", listen="127.0.0.1:0")
        await fleet.filled(3)
        for name in fleet.nodes:

            async def reaches_both(name=name):
                probed = (await fleet.ask(name).status()).node.references
                return sum(each.rtt_ms is not None for each in probed) == 2

            await eventually(reaches_both)
        assert (await fleet.client.host("six")).address == f"[::1]:{fleet.nodes['six'].port}"


async def test_tcp_probes():
    async with live_fleet(node_options={"probe": "tcp"}) as fleet:
        for name in "abc":
            await fleet.add(name, crashes=True)
        await fleet.filled(3)
        matrix = await all_measured(fleet, list("abc"))
        assert 0 < matrix.rtt_ms[0][1] < 100
        page = (await http("GET", f"{fleet.nodes['a'].url}/metrics")).body.decode()
        assert 'ncsd_node_probes_total{outcome="lost"} 0.0' in page
        await fleet.nodes["c"].stop()

        async def unreachable():
            return (await fleet.ask("a").distance(None, "c")).source == "unreachable"

        await eventually(unreachable)
