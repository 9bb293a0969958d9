"""Fleets in network namespaces. Each machine is a thread, with its own namespace and loop."""

import asyncio
import socket
import subprocess
import threading
from contextlib import AsyncExitStack
from pathlib import Path

import pytest

from ncsd.client import Client
from ncsd.mesh.timing import Timing
from ncsd.node import NodeSettings
from ncsd.node.daemon import Emulation, run_emulated_node
from ncsd.node.health import diagnosis
from ncsd.server import ServerSettings, run_server
from ncsd.service import peers
from tests.fleets import Running, eventually
from tests.networks.lab import Lab
from tests.support import program

TOKEN = "the-token-of-the-lab"
PATIENCE_S = 60


class Machine:
    """``v4`` and ``v6`` are its addresses. It runs a server, a node or both."""

    def __init__(self, network, space, v4, v6=None):
        self.network, self.space, self.v4, self.v6 = network, space, v4, v6
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._live)
        self._thread.start()
        self._daemons = []

    def _live(self):
        with self.space.inside(), asyncio.Runner(loop_factory=lambda: self._loop) as runner:
            runner.get_loop().run_forever()

    async def run(self, coroutine):
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(coroutine, self._loop))

    async def _start(self, context):
        self._daemons.append(await self.run(Running.start(context)))
        self.url = self._daemons[-1].url
        return self

    async def server(self, **options):
        defaults = {"listen": "[::]:7400", "token_file": self.network.token_file, "lease_s": 5}
        self.network.hub = self
        await self._start(run_server(ServerSettings(**defaults | options)))
        self.network.url = self.url
        return self

    async def node(self, name, server=None, **options):
        self.name = name
        defaults = {
            "servers": (f"http://{server or self.network.hub.v4}:7400",),
            "listen": "[::]:7401",
            "token_file": self.network.token_file,
            "probe_interval_s": 0.1,
        }
        settings = NodeSettings(name=name, **defaults | options)
        return await self._start(run_emulated_node(settings, Emulation(timing=Timing(timeout_s=1))))

    async def ask(self, question, url=None):
        """Call ``question`` with a client of its latest daemon."""

        authority = self.network.tls.get("tls_ca")

        async def asking():
            async with Client(url or self.url, token=TOKEN, tls_ca=authority) as client:
                return await question(client)

        return await self.run(asking())

    async def until(self, check):
        """Wait until ``check`` holds for its status."""

        async def holds():
            status = await self.ask(Client.status)
            assert check(status), (status.problems, status.node)
            return status

        return await eventually(holds, PATIENCE_S)

    async def reports(self, *codes):
        """Wait until its problems are exactly these. The result is their messages."""
        status = await self.until(lambda s: {p.code for p in s.problems} == set(codes))
        return " ".join(problem.message for problem in status.problems)

    async def measures(self, *others):
        names = {other.name for other in others}
        await self.until(lambda s: names <= {r.name for r in s.node.references if r.rtt_ms})

    def nft(self, rules):
        """Replace its firewall. ``rules`` are the chains of one table."""
        text = f"flush ruleset\ntable inet lab {{\n{rules}\n}}"
        with self.space.inside():
            subprocess.run([program("nft"), "-f", "-"], input=text, text=True, check=True)

    def filter(self, hook, *rules):
        lines = "\n".join(('iif "lo" accept' if hook == "input" else 'oif "lo" accept', *rules))
        self.nft(f"chain rules {{\ntype filter hook {hook} priority 0\n{lines}\n}}")

    async def stop(self):
        await self.run(self._daemons.pop().stop())

    async def aclose(self):
        try:
            while self._daemons:
                await self.stop()
        finally:
            self._loop.call_soon_threadsafe(self._loop.stop)
            await asyncio.to_thread(self._thread.join)


class Network:
    """One link with no way out. ``zone`` maps names to addresses, for every machine."""

    def __init__(self, lab, stack, token_file):
        self._lab, self._stack, self._site = lab, stack, lab.site()
        self.token_file, self.zone, self.tls = token_file, {}, {}

    def machine(self, families="4"):
        space = self._lab.host(self._site)
        v4, v6 = space.address, f"fd77::{space.address.rpartition('.')[2]}"
        if "6" in families:
            space.ip(f"address add {v6}/64 dev eth0 nodad")
        if "4" not in families:
            space.ip(f"address del {v4}/24 dev eth0")
        return self._keep(Machine(self, space, v4, v6))

    def behind_nat(self, *mapped):
        """A machine whose router maps port 7401 for these protocols, and the router's address."""
        router, space = self.machine(), self._lab.space()
        router.space.ip(f"link add lan0 up type veth peer name eth0 netns {space.name}")
        router.space.ip("address add 192.168.77.1/24 dev lan0")
        space.ip("address add 192.168.77.2/24 dev eth0")
        space.ip("link set eth0 up")
        space.ip("route add default via 192.168.77.1")
        with router.space.inside():
            Path("/proc/sys/net/ipv4/ip_forward").write_text("1")
        maps = "\n".join(f'iif "eth0" {each} dport 7401 dnat ip to 192.168.77.2' for each in mapped)
        router.nft(
            f"chain inward {{\ntype nat hook prerouting priority -100\n{maps}\n}}\n"
            'chain outward {\ntype nat hook postrouting priority 100\noif "eth0" masquerade\n}\n'
            "chain own {\ntype filter hook input priority 0\ndrop\n}"
        )
        return self._keep(Machine(self, space, "192.168.77.2")), router.v4

    async def fleet(self, count, families="4", **options):
        """A server, and this many nodes that measure each other, each on a machine of its own."""
        await self.machine(families).server()
        nodes = [await self.machine(families).node(f"host-{i}", **options) for i in range(count)]
        for node in nodes:
            await node.measures(*(other for other in nodes if other is not node))
        return nodes

    async def lists(self, name, address):
        async def check():
            host = await self.hub.ask(lambda client: client.host(name), self.url)
            assert host.address == address
            return True

        await eventually(check, PATIENCE_S)

    def _keep(self, machine):
        self._stack.push_async_callback(machine.aclose)
        return machine


@pytest.fixture
async def network(tmp_path, monkeypatch):
    """Its nodes give up on a probe, and look for problems, sooner than real ones do."""
    for module, constant, value in (
        (peers, "PEER_TIMEOUT_S", 2),
        (diagnosis, "_ROUND_S", 0.3),
        (diagnosis, "_RECHECK_S", 1),
        (diagnosis, "_LEASES_BETWEEN_GOOD_CHECKS", 0.5),
    ):
        monkeypatch.setattr(module, constant, value)
    (token_file := tmp_path / "token").write_text(TOKEN)
    async with AsyncExitStack() as stack:
        network = Network(stack.enter_context(Lab()), stack, token_file)
        real = socket.getaddrinfo

        def look_up(host, port, family=0, *rest, **options):
            hosts = network.zone.get(host, [host])
            found = [entry for each in hosts for entry in real(each, port, 0, *rest, **options)]
            if fitting := [entry for entry in found if family in (0, entry[0])]:
                return fitting
            raise socket.gaierror(socket.EAI_NONAME, "no such name")

        monkeypatch.setattr(socket, "getaddrinfo", look_up)
        yield network
