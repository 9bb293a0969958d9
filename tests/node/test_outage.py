"""What a node answers with the server down, in a fleet of which it knows only a part."""

import asyncio
import json

import pytest

from ncsd.client import Unavailable
from tests.fleets import eventually, http, live_fleet
from tests.records import POSITIONS, register
from tests.support import run_ncsd

OTHERS = [f"h{place}" for place in range(POSITIONS)]


@pytest.fixture
async def fleet():
    """A node among 40 hosts that it never probes."""
    async with live_fleet(lease_s=600, landmark_count=2) as fleet:
        for place, name in enumerate(OTHERS):
            await register(fleet.url, name, place, tags=(f"half={place % 2}",))
        await fleet.add("node", sweep=0.0)

        async def registered():
            return (await fleet.ask("node").status()).node.registered

        await eventually(registered)
        yield fleet


def names(answers):
    return [each.to for each in answers]


async def test_it_answers_again_what_it_was_asked_on_every_route(fleet):
    node = fleet.ask("node")
    questions = [
        lambda: node.nearest("h0", k=3, among=[*OTHERS[1:12], "gone"]),
        lambda: node.nearest("h20", k=2, tags=["half=1"]),
    ]
    before = [names(await ask()) for ask in questions]
    matrix, tagged = await node.matrix(OTHERS[30:34]), await node.hosts(search="h2")
    pair = await node.distance("h38", "h39")
    await fleet.server.stop()
    assert [names(await ask()) for ask in questions] == before
    assert await node.matrix(OTHERS[30:34]) == matrix
    assert [host.name for host in await node.hosts(search="h2")] == [host.name for host in tagged]
    assert (await node.distance("h38", "h39")).rtt_ms == pair.rtt_ms


async def test_what_it_cannot_know_is_refused(fleet, tmp_path):
    node, url = fleet.ask("node"), fleet.nodes["node"].url
    await node.nearest("h0", among=["h1", "h2"])
    await fleet.server.stop()
    for ask in (
        node.nearest("h0", among=["h1", "h17"]),
        node.nearest("h0"),
        node.nearest("h0", tags=["half=0"]),
        node.hosts(),
        node.matrix(["h0", "h17"]),
        node.host("h17"),
    ):
        with pytest.raises(Unavailable, match="server is down"):
            await ask
    await asyncio.to_thread(run_ncsd, "export", "--url", url, "--out", tmp_path / "o.csv", code=1)
    assert not (tmp_path / "o.csv").exists()


async def test_once_it_has_listed_every_host_it_answers_for_all(fleet):
    node = fleet.ask("node")
    hosts, nearest = await node.hosts(), await fleet.client.nearest("h5")
    await fleet.server.stop()
    assert [host.name for host in await node.hosts()] == [host.name for host in hosts]
    assert names(await node.nearest("h5")) == names(nearest)


async def test_its_own_nearest_are_marked_as_partial():
    async with live_fleet(2, lease_s=4, landmark_count=2) as fleet:
        url = fleet.nodes["host-0"].url
        for _ in range(30):  # for a few heartbeats, from which it learns the fleet's size
            await register(fleet.url, "unseen")
            await asyncio.sleep(0.1)
        await fleet.server.stop()
        reply = json.loads((await http("GET", f"{url}/v1/nearest")).body)
        assert (reply["partial"], reply["hosts"][0]["to"]) == (True, "host-1")
        done = await asyncio.to_thread(run_ncsd, "nearest", "host-0", "--url", url)
        assert "may lack a nearer host" in done.stderr


async def test_a_listing_that_the_fleet_has_outgrown_is_not_passed_off_as_whole():
    async with live_fleet(1, lease_s=2, landmark_count=2) as fleet:
        node, url = fleet.ask("host-0"), fleet.nodes["host-0"].url
        await node.hosts()
        await node.nearest(None)
        for _ in range(20):  # for a few heartbeats, from which it learns the fleet's size
            await register(fleet.url, "second")
            await register(fleet.url, "third")
            await asyncio.sleep(0.1)
        await fleet.server.stop()
        with pytest.raises(Unavailable, match="which hosts there are"):
            await node.hosts()
        assert json.loads((await http("GET", f"{url}/v1/nearest")).body)["partial"]
