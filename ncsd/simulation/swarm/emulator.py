"""The network that the swarm's reflectors emulate, and what can go wrong in it."""

import asyncio
import functools
import zlib
from collections.abc import Sequence
from itertools import compress

import numpy as np

from ncsd.agent.beacon import is_for_model
from ncsd.mesh.sample import Status
from ncsd.node.measuring.duties import Send
from ncsd.probing.reflector import Delay
from ncsd.simulation.swarm.link_faults import LinkFault
from ncsd.simulation.worlds import World
from ncsd.solvers.arrays import Bools, Ints
from ncsd.wire.duties import Duty


class Emulator:
    """``probed`` is true where the row's host has had the column's as a reference.

    ``sent`` counts each host's probes. ``loss`` is a share of probes lost beyond the world's own.
    Each of ``links`` is in force while its place in ``active`` is true.
    """

    def __init__(
        self,
        world: World,
        names: Sequence[str],
        seed: int,
        probed: Bools | None = None,
        sent: Ints | None = None,
    ) -> None:
        self.world = world
        self.names = list(names)
        self.probed = np.zeros(world.rtt_ms.shape, bool) if probed is None else probed
        self.sent = np.zeros(len(world.rtt_ms), int) if sent is None else sent
        self.loss = 0.0
        self.links: Sequence[LinkFault] = ()
        self.active: Bools = np.zeros(0, bool)
        self._rows = {name: row for row, name in enumerate(names)}
        self._rng = np.random.default_rng(seed)

    def delay_at(self, host: int) -> Delay:
        return functools.partial(self._delay_ms, host)

    def to_targets(self, host: int, rows: Sequence[int]) -> Send:
        """No packet is sent. A target that is no host of the world stands at one of ``rows``."""

        async def send(duty: Duty) -> float | Status:
            row = self._rows.get(duty.name, rows[zlib.crc32(duty.name.encode()) % len(rows)])
            rtt_ms = self._delay_ms(row, self.names[host], b"")
            await asyncio.sleep((rtt_ms or 0) / 1000)
            return rtt_ms or Status.LOST

        return send

    def _delay_ms(self, target: int, sender: str, beacon: bytes) -> float | None:
        if (source := self._rows.get(sender)) is None:
            return 0.0  # a real node that has joined the swarm
        self.sent[source] += 1
        if not beacon or is_for_model(beacon):  # a target is sent none
            self.probed[source, target] = True
        if self.loss and self._rng.random() < self.loss:
            return None
        rtt_ms = self.world.sample(source, target, self._rng)
        for fault in compress(self.links, self.active):
            if rtt_ms is not None and fault.crosses(source, target):
                rtt_ms = None if self._rng.random() < fault.loss else rtt_ms + fault.added_ms
        return rtt_ms
