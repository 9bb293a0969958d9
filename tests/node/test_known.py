"""The records that a node holds."""

import asyncio

from ncsd.client.transport import Transport
from ncsd.node.fleet.known import KnownHosts
from ncsd.node.fleet.uplink import Uplink
from tests.fleets import live_fleet
from tests.records import register


async def test_a_reference_that_is_let_go_while_it_is_looked_up_is_not_taken_to_have_left():
    async with live_fleet(lease_s=600) as fleet:
        await register(fleet.url, "peer", 0)
        transport = Transport([fleet.url], token=lambda: None, tls=True, timeout_s=60)
        known = KnownHosts("node", uplink := Uplink(transport))
        uplink.trouble = None
        await known.refresh(["peer"])
        looking = asyncio.create_task(known.look_up(["peer"]))
        await asyncio.sleep(0)
        known.keep_only(())
        await looking
        await transport.aclose()
        assert list(known.directory.records) == ["peer"]
