from ncsd.simulation.worlds import World, synthetic_world
from tests.fleets import eventually, http, live_fleet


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
