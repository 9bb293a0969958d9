"""The leader of two servers dies, and so cannot hand over."""

import asyncio
import signal

import pytest

from tests.fleets import eventually, free_port, http, live_fleet, ncsd_process
from tests.store.sharing import holds, leaders


@pytest.mark.slow
async def test_nodes_answer_throughout_and_the_other_server_takes_over(redis_server):
    url = f"http://127.0.0.1:{(port := free_port())}"
    flags = "--listen", f"127.0.0.1:{port}", "--store", redis_server.url, "--lease", 4

    async def leads():
        return b"\nncsd_server_leader 1" in (await http("GET", f"{url}/metrics")).body

    with ncsd_process("server", *flags) as leader:
        await eventually(leads)
        async with live_fleet(store=redis_server.url, lease_s=4) as fleet:
            for name in "xyz":
                await fleet.add(name, servers=(url, fleet.url), crashes=True)
            await fleet.filled(3)
            nodes = [fleet.ask(name) for name in "xyz"]
            assert not await leaders(fleet.server)

            leader.end(signal.SIGKILL)
            ranked = []

            async def has_taken_over():
                asked = (node.nearest(None) for node in nodes)
                ranked.extend(await asyncio.gather(*asked, return_exceptions=True))
                return await leaders(fleet.server)

            await eventually(has_taken_over)
            assert [each for each in ranked if isinstance(each, Exception) or len(each) != 2] == []

            # Only a leader ends leases.
            await fleet.nodes["z"].stop()
            await holds(fleet.client, "x", "y")
