"""The network that the swarm's reflectors emulate, and what can go wrong in it."""

import functools
from collections.abc import Sequence

import numpy as np

from ncsd.node.reflector import Delay
from ncsd.simulation.worlds import World
from ncsd.solvers.arrays import Bools


class Emulator:
    """``probed`` is true where the row's host has probed the column's.

    ``loss`` is a share of probes lost beyond the world's own. While ``side`` is set, no probe
    passes between a host where it is true and one where it is false.
    """

    def __init__(self, world: World, names: Sequence[str], seed: int) -> None:
        self.world = world
        self.names = list(names)
        self.probed: Bools = np.zeros(world.rtt_ms.shape, bool)
        self.loss = 0.0
        self.side: Bools | None = None
        self._rows = {name: row for row, name in enumerate(names)}
        self._rng = np.random.default_rng(seed)

    def delay_at(self, host: int) -> Delay:
        return functools.partial(self._delay_ms, host)

    def _delay_ms(self, target: int, sender: str) -> float | None:
        if (source := self._rows.get(sender)) is None:
            return 0.0  # a real node that has joined the swarm
        self.probed[source, target] = True
        if self.side is not None and self.side[source] != self.side[target]:
            return None
        if self.loss and self._rng.random() < self.loss:
            return None
        return self.world.sample(source, target, self._rng)
