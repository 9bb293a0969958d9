import numpy as np
import pytest

from ncsd.node.measuring.route_changes import RouteChanges
from ncsd.simulation.worlds import World, synthetic_world
from tests.fleets import eventually, http, live_fleet

NAMES = [f"r{index}" for index in range(32)]
USUAL_MS = np.geomspace(0.3, 300, 32)


def rounds(routes, rtt_ms, count, rng, names=NAMES):
    """With 2% queueing, 2% loss, and one probe in 100 that takes five times as long."""
    for _ in range(count):
        sampled = rtt_ms * (1 + rng.exponential(0.02, 32)) * np.where(rng.random(32) < 0.01, 5, 1)
        for name, sample in zip(names, sampled.tolist(), strict=True):
            routes.probed(name, None if rng.random() < 0.02 else sample)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def routes(rng):
    rounds(routes := RouteChanges("me"), USUAL_MS, 40, rng)
    return routes


def test_jitter_drift_and_new_references_are_no_route_change(routes, rng):
    for step in range(100):
        names = [*NAMES[:31], f"newcomer-{step}"]
        rounds(routes, USUAL_MS * (1 + step / 200), 10, rng, names)
    assert routes.latest() == ()


@pytest.mark.parametrize("factor", [0.6, 1.4])
def test_one_route_is_named_when_it_changes_and_when_it_flaps_back(routes, rng, factor):
    for count, rtt_ms in enumerate([USUAL_MS * np.where(np.arange(32) == 20, factor, 1), USUAL_MS]):
        rounds(routes, rtt_ms, 10, rng)
        assert [change.references for change in routes.latest()] == [("r20",)] * (count + 1)


def test_a_change_of_every_route_is_one_change(routes, rng):
    rounds(routes, USUAL_MS * 2, 60, rng)
    (change,) = routes.latest()
    assert (change.host, len(change.references)) == ("me", 5)


async def test_a_change_reaches_the_nodes_status_its_metrics_and_the_server():
    world = World(synthetic_world(3, seed=1).rtt_ms.clip(10, 30))
    async with live_fleet(3, world=world, node_options={"probe_interval_s": 0.02}) as fleet:
        node = fleet.ask("host-0")
        start = (await node.status()).node.probes_sent

        async def warmed_up():
            return (await node.status()).node.probes_sent > start + 80

        async def reported():
            changes = (await fleet.client.status()).fleet.route_changes
            return [change for change in changes if change.host == "host-0"]

        await eventually(warmed_up)
        world.rtt_ms[0, 2] += 40
        assert [change.references for change in await eventually(reported, 20)] == [("host-2",)]
        assert (await node.status()).node.route_changes[0].references == ("host-2",)
        metrics = await http("GET", fleet.nodes["host-0"].url + "/metrics")
        assert b"ncsd_node_route_changes_total 1.0" in metrics.body
