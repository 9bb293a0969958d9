"""The compose servers' entry point, in a namespace. No target answers, and no node probes it."""

import os
import sys
from pathlib import Path

from ncsd.client import ApiError, Client
from tests.fleets import eventually
from tests.processes import running
from tests.support import ROOT


async def test_targets_are_allowed_in_the_attached_networks_and_no_further(network, monkeypatch):
    machine = network.machine()
    for command in (
        "address add 192.168.16.2/20 dev eth0",
        "route add default via 192.168.16.1",
        "route add 172.20.0.0/16 via 192.168.16.1",
    ):
        machine.space.ip(command)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")

    async def allowed(*hosts):
        found = []
        async with Client("127.0.0.1:7400") as client:
            await eventually(client.status, 30)
            for host in hosts:
                try:
                    found.append((await client.add_target(host, host)).resolved)
                except ApiError as error:
                    assert "in no --target-network" in str(error)  # noqa: PT017
        return found

    with machine.space.inside():
        server = running("sh", ROOT / "deploy/image/ncsd-own-networks", "server")
        with server:
            hosts = machine.v4, "192.168.31.9", "192.168.32.1", "172.20.0.1"
            assert await machine.run(allowed(*hosts)) == list(hosts[:2])
