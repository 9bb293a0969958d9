"""The only way from the seeded figures to a fleet in virtual time."""

import numpy as np

from ncsd.simulation.liars import Liar
from ncsd.simulation.virtual import STEPS_PER_S, VirtualFleet


class Fleet:
    """A server and its nodes at the default rates. A host is a row of the world's RTTs."""

    def __init__(self, world, *, seed=0):
        self._fleet = VirtualFleet(world, seed=seed, hurry=STEPS_PER_S)

    @property
    def world(self):
        return self._fleet.world

    @world.setter
    def world(self, world):
        self._fleet.world = world

    def start(self, hosts, *, liars=()):
        for host in map(int, hosts):
            self._fleet.start(host, **({"kind": Liar} if host in liars else {}))

    def kill(self, hosts):
        """Stop hosts without notice, and run for the 20 s until their leases end."""
        self._fleet.kill(*map(int, hosts))
        self.run(20)
        self._fleet.expire()

    def run(self, seconds):
        self._fleet.run(seconds)

    def now_s(self):
        return self._fleet.now_s()

    def answers(self, *, predicted=False):
        """The server's answers as [from, to]: rtt_ms, low_ms, high_ms, measured and suspect."""
        return self._fleet.answers(range(len(self.world.rtt_ms)), predicted=predicted)

    def references(self):
        """True where the row's host has had the column's as a reference, which the model saw."""
        return self._fleet.probed

    def probes(self):
        """How many each host has sent, and how many it has received."""
        return np.array(self._fleet.sent), np.array(self._fleet.received)

    def events(self, since_s=0):
        """All but the hosts' comings and goings."""
        found = self._fleet.server.journal.page(None, 1000).events
        return [each for each in found if each.time >= since_s and not each.kind.startswith("host")]
