"""Starting and ending the swarm's daemons."""

import asyncio
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from dataclasses import replace

import numpy as np

from ncsd.errors import InputError
from ncsd.node import NodeSettings
from ncsd.node.daemon import Emulation, run_emulated_node
from ncsd.positioning.positioner import Positioner
from ncsd.service.process import raise_open_file_limit
from ncsd.service.tasks import background
from ncsd.simulation.liars import Liar
from ncsd.simulation.swarm.emulator import Emulator

MAX_NODES = 2000
# Two sockets to listen on, both ends of a connection to the server, and some for its peers.
_FILES_PER_NODE = 6
_SPARE_FILES = 100
# What one core handles with room to spare. The fleet's probes are spread to fit it.
_PROBES_PER_SECOND = 2500
_LEAST_INTERVAL_S = 0.1
_START_GAP_S = 0.005


def check_size(nodes: int) -> None:
    """Also raises the open-file limit to fit."""
    if not 1 <= nodes <= MAX_NODES:
        raise InputError(f"a simulation has 1 to {MAX_NODES:,} nodes, not {nodes:,}")
    needed, allowed = _FILES_PER_NODE * nodes + _SPARE_FILES, raise_open_file_limit()
    if needed > allowed:
        fitting = max(1, (allowed - _SPARE_FILES) // _FILES_PER_NODE)
        raise InputError(
            f"{nodes} nodes need {needed} open files, and the hard limit here is {allowed}: raise "
            f"it (ulimit -Hn), or give --nodes {fitting}"
        )


def probe_interval_s(nodes: int) -> float:
    return max(_LEAST_INTERVAL_S, nodes / _PROBES_PER_SECOND)


class Fleet:
    """Runs the given hosts of the emulator's world. ``urls`` holds those that are up, by row."""

    def __init__(
        self, emulator: Emulator, template: NodeSettings, seed: int, liars: Collection[int] = ()
    ) -> None:
        self.emulator = emulator
        self.liars = frozenset(liars)
        self.urls: dict[int, str] = {}
        self._template = template
        self._rng = np.random.default_rng(seed)
        self._crashes: dict[int, asyncio.Future[float]] = {}

    @asynccontextmanager
    async def running(self, hosts: Collection[int]) -> AsyncIterator[None]:
        """Hosts start in random order, since the first become landmarks and files are sorted."""
        order = self._rng.permutation(list(hosts)).tolist()
        lives = (self._live(host, turn * _START_GAP_S) for turn, host in enumerate(order))
        async with background(*lives):
            yield

    def crash(self, host: int, down_s: float) -> None:
        """End the host with no goodbye. Later it is rebuilt, with no key and no position."""
        if crash := self._crashes.pop(host, None):
            crash.set_result(down_s)

    async def _live(self, host: int, down_s: float) -> None:
        settings = replace(
            self._template,
            name=self.emulator.names[host],
            tags=self.emulator.world.tags[host],
            take_over=True,
        )
        while True:
            await asyncio.sleep(down_s)
            emulation = Emulation(
                delay=self.emulator.delay_at(host),
                positioner=Liar if host in self.liars else Positioner,
                seed=int(self._rng.integers(2**32)),
                crashes=True,
                crowded=True,
            )
            async with run_emulated_node(settings, emulation) as daemon:
                self.urls[host] = daemon.url
                crash = self._crashes[host] = asyncio.get_running_loop().create_future()
                down_s = await crash
                del self.urls[host]
