"""Queries that are within the stated limits, and too long for a URL."""

import asyncio
import json

import pytest

from ncsd import InputError
from ncsd.client import BlockingClient, UnknownHost
from tests.fleets import http, live_fleet
from tests.records import register
from tests.support import run_ncsd

NAMES = [f"{at:03}" + "\N{GRINNING FACE}" * 250 for at in range(1000)]
TAGS = tuple(NAMES[:32])


async def test_the_longest_queries_are_answered_by_a_server_and_through_a_node():
    async with live_fleet(1) as fleet:
        for place, name in enumerate(NAMES[:3]):
            await register(fleet.url, name, place, tags=TAGS)
        origin, present = NAMES[0], set(NAMES[1:3])
        for url in fleet.url, fleet.nodes["host-0"].url:
            client = fleet.connect(url)
            found = await client.nearest(origin, among=NAMES, tags=TAGS)
            assert {each.to for each in found} == present
            assert [host.name for host in await client.hosts(tags=TAGS)] == NAMES[:3]
            with pytest.raises(UnknownHost, match="no host 'absent'"):
                await client.detour(origin, "absent", tags=TAGS)
            with BlockingClient(url) as blocking:
                found = await asyncio.to_thread(blocking.nearest, origin, among=NAMES)
            assert {each.to for each in found} == present

            flags = [f"--among={name}" for name in NAMES]
            done = await asyncio.to_thread(
                run_ncsd, "nearest", origin, *flags, "--url", url, "--json"
            )
            assert {each["to"] for each in json.loads(done.stdout)["hosts"]} == present

            reply = await http("POST", f"{url}/v1/nearest", json={"from": origin, "among": NAMES})
            assert json.loads(reply.body)["skipped"] == NAMES[3:]
            assert (await http("POST", f"{url}/v1/nearest", json={"amng": []})).status == 400


async def test_among_takes_a_name_as_it_stands():
    odd = ["\u2028a", "b\xa0", "c,d"]
    async with live_fleet() as fleet:
        for place, name in enumerate(["origin", *odd]):
            await register(fleet.url, name, place)
        assert {each.to for each in await fleet.client.nearest("origin", among=odd)} == set(odd)


async def test_a_name_that_no_url_holds_is_called_too_long():
    async with live_fleet() as fleet:
        with pytest.raises(InputError, match="too long"):
            await fleet.client.host("a" * 100_000)
