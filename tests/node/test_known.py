"""The records that a node holds."""

import asyncio
from contextlib import aclosing

import pytest

from ncsd.client.transport import Transport
from ncsd.node.fleet.known import KnownHosts
from ncsd.node.fleet.uplink import Uplink
from tests.cores import core_of
from tests.fleets import live_fleet
from tests.records import register


@pytest.fixture
async def fleet():
    """Its ``known`` holds the record of the host ``peer``."""
    async with live_fleet(lease_s=600) as fleet:
        await register(fleet.url, "peer", 0, address="127.0.2.1:9")
        transport = Transport([fleet.url], token=lambda: None, tls=True, timeout_s=60)
        async with aclosing(transport):
            fleet.known = KnownHosts(core_of("node"), uplink := Uplink(transport))
            uplink.trouble = None
            await fleet.known.refresh(["peer"])
            yield fleet


async def test_a_reference_that_is_let_go_while_it_is_looked_up_is_not_taken_to_have_left(fleet):
    looking = asyncio.create_task(fleet.known.look_up(["peer"]))
    await asyncio.sleep(0)
    fleet.known.keep_only(())
    await looking
    assert list(fleet.known.directory.records) == ["node", "peer"]
