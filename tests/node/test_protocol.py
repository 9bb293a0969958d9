"""Daemons whose protocols have different numbers."""

import json

import pytest

from ncsd.node.fleet import membership
from tests.fleets import eventually, http, live_fleet


@pytest.mark.parametrize("route", ["heartbeat", "3/heartbeat"])
async def test_a_caller_of_another_number_gets_one_sentence(route):
    async with live_fleet() as fleet:
        reply = await http("POST", f"{fleet.url}/v1/fleet/{route}", data=b"\x80")
    problem = json.loads(reply.body)
    assert (reply.status, problem["type"]) == (409, "urn:ncsd:problem:other-protocol")
    assert problem["detail"].endswith("run one release on every host")


async def test_a_node_that_its_server_refuses_says_so_and_answers_what_it_can(monkeypatch):
    async with live_fleet(2, lease_s=4) as fleet:
        node = fleet.ask("host-0")
        before = await node.distance(None, "host-1")
        monkeypatch.setattr(membership, "FLEET", "/v1/fleet/3")

        async def problems():
            return [each.code for each in (await node.status()).problems]

        assert await eventually(problems) == ["other-protocol"]
        after = await node.distance(None, "host-1")
    assert (after.source, after.rtt_ms) == ("measured", pytest.approx(before.rtt_ms, rel=0.1))
