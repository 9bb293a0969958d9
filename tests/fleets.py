"""Real daemons for tests: in the test's own loop, or as processes."""

import asyncio
import inspect
import os
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass, replace

import aiohttp

from ncsd.client import ApiError, Client
from ncsd.mesh.timing import Timing
from ncsd.node import NodeSettings
from ncsd.node.daemon import Emulation, run_emulated_node
from ncsd.server import ServerSettings, run_server
from ncsd.simulation.swarm.emulator import Emulator
from ncsd.simulation.worlds import World, synthetic_world
from ncsd.wire.tokens import read_tokens
from tests.support import NCSD

PATIENCE_S = 100


def free_port():
    """A loopback port that is free for TCP and UDP, below those that the kernel hands out."""
    while True:
        port = 15000 + int.from_bytes(os.urandom(2)) % 15000
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            try:
                tcp.bind(("127.0.0.1", port))
                udp.bind(("127.0.0.1", port))
            except OSError:
                continue
        return port


async def eventually(check, within_s=PATIENCE_S):
    """Call ``check`` until it gives something true; a refusal or failed assert means not yet."""
    deadline = time.monotonic() + within_s
    while True:
        try:
            result = check()
            if result := (await result if inspect.isawaitable(result) else result):
                return result
            assert time.monotonic() < deadline, f"still not so after {within_s} s"
        except (ApiError, AssertionError, aiohttp.ClientError):
            if time.monotonic() >= deadline:
                raise
        await asyncio.sleep(0.1)


@dataclass
class Reply:
    status: int
    headers: dict
    body: bytes


async def http(method, url, **options):
    """One plain request, with no help from ncsd's client."""
    async with aiohttp.request(method, url, **options) as response:
        return Reply(response.status, response.headers, await response.read())


class Running:
    """A daemon in a task of its own, so that a test can end it out of order."""

    @classmethod
    async def start(cls, context):
        self, started = cls(), asyncio.get_running_loop().create_future()

        async def live():
            async with context as daemon:
                started.set_result(daemon.url)
                await self._ending.wait()

        self._ending = asyncio.Event()
        self.task = asyncio.create_task(live())
        await asyncio.wait([started, self.task], return_when=asyncio.FIRST_COMPLETED)
        if not started.done():
            self.task.result()
        self.url = started.result()
        self.port = int(self.url.rpartition(":")[2])
        return self

    async def stop(self):
        self._ending.set()
        await self.task


class LiveFleet:
    """A server and its nodes. ``client`` asks the server, ``ask(name)`` a node."""

    def __init__(self, stack, emulator, settings, node_options):
        self.emulator, self.settings, self.nodes = emulator, settings, {}
        self._stack, self._node_options, self._running = stack, node_options, []
        self.token = read_tokens(settings.token_file)[0] if settings.token_file else None

    async def start(self, context):
        self._running.append(await Running.start(context))
        return self._running[-1]

    async def start_server(self, **changes):
        """Start the server, or start it again at the same address."""
        self.server = await self.start(run_server(replace(self.settings, **changes)))
        self.url, self.client = self.server.url, self.connect(self.server.url)

    async def add(self, name, *, crashes=False, to_targets=None, **options):
        """Start a node. One of the emulator's hosts gets its RTTs; any other, loopback's."""
        shared = ("token_file", "tls_cert", "tls_key", "tls_ca")
        defaults = {key: getattr(self.settings, key) for key in shared} | {
            "servers": (self.url,),
            "listen": "127.0.0.1:0",
            "probe_interval_s": 0.1,
        }
        delay = None
        if name in self.emulator.names:
            row = self.emulator.names.index(name)
            delay, defaults["tags"] = self.emulator.delay_at(row), self.emulator.world.tags[row]
        options = defaults | self._node_options | options
        timing = options.pop("timing", Timing())
        settings = NodeSettings(name=name, **options)
        emulation = Emulation(delay=delay, crashes=crashes, to_targets=to_targets, timing=timing)
        self.nodes[name] = await self.start(run_emulated_node(settings, emulation))
        return self.nodes[name]

    def connect(self, url):
        client = Client(url, token=self.token, tls_ca=self.settings.tls_ca)
        self._stack.push_async_callback(client.close)
        return client

    def ask(self, name):
        return self.connect(self.nodes[name].url)

    async def filled(self, count):
        """Wait until exactly this many hosts are positioned, all in the fleet's epoch."""

        async def check():
            epoch = (await self.client.status()).fleet.epoch
            epochs = [host.coordinates.epoch for host in await self.client.hosts()]
            return epochs == [epoch] * count

        await eventually(check)

    async def stop(self):
        for running in reversed(self._running):
            if not running.task.done() or running.task.exception() is None:
                await running.stop()
            elif not isinstance(running.task.exception(), ApiError):
                raise running.task.exception()


@asynccontextmanager
async def live_fleet(hosts=0, *, world=None, names=None, node_options=None, **server_options):
    """A server and the first ``hosts`` hosts of a world, positioned. They are host-0, host-1..."""
    world = world or World(synthetic_world(max(hosts, 1), seed=1).rtt_ms)
    names = names or [f"host-{row}" for row in range(len(world.rtt_ms))]
    options = {"listen": f"127.0.0.1:{free_port()}"} | server_options
    async with AsyncExitStack() as stack:
        fleet = LiveFleet(
            stack, Emulator(world, names, seed=1), ServerSettings(**options), node_options or {}
        )
        stack.push_async_callback(fleet.stop)
        await fleet.start_server()
        for name in names[:hosts]:
            await fleet.add(name)
        if hosts:
            await fleet.filled(hosts)
        yield fleet


class Process:
    """An ``ncsd`` process and its log."""

    def __init__(self, popen, log):
        self.popen, self._log = popen, log

    def log(self):
        return os.pread(self._log.fileno(), 1 << 24, 0).decode()

    def end(self, how=signal.SIGTERM):
        self.popen.send_signal(how)
        return self.popen.wait(PATIENCE_S)


@contextmanager
def ncsd_process(*arguments, env=None, **options):
    """Run the real command. With no --state-dir, it keeps its state in a folder of its own."""
    with tempfile.TemporaryDirectory() as home, tempfile.TemporaryFile() as log:
        popen = subprocess.Popen(
            [*NCSD, *map(str, arguments)],
            stdout=log,
            stderr=log,
            env=os.environ | {"XDG_STATE_HOME": home} | (env or {}),
            **options,
        )
        process = Process(popen, log)
        try:
            yield process
        finally:
            popen.kill()
            popen.wait()
        assert "Traceback" not in process.log(), process.log()
