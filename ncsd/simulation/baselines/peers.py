"""Who probes whom, in the baselines that have no landmarks."""

import numpy as np

from ncsd.simulation.network import Network
from ncsd.solvers.arrays import Floats, Ints


class Peers:
    """Random fixed peers: host i probes ``targets[i]``, and is probed by ``sources[i]``.

    The hosts stand in a shuffled ring and all use the same random strides along it, so that each
    is probed as often as it probes and every array is a rectangle.
    """

    def __init__(self, network: Network, references: int, rng: np.random.Generator) -> None:
        self._network = network
        ring = rng.permutation(network.hosts)
        places = np.argsort(ring)[:, None]
        strides = 1 + rng.permutation(network.hosts - 1)[:references]
        self.targets: Ints = ring[(places + strides) % network.hosts]
        self.sources: Ints = ring[(places - strides) % network.hosts]

    def probe(self) -> Floats:
        """The RTT from each host to each of its targets, NaN where the probe was lost."""
        return self._network.measure(np.arange(len(self.targets))[:, None], self.targets)

    def probe_and_share(self) -> tuple[Ints, Floats]:
        """Each host's targets and then its sources, and the RTTs that either end measured."""
        sent = self.probe()
        received = np.take_along_axis(sent, self.sources, axis=0)
        return np.hstack([self.targets, self.sources]), np.hstack([sent, received])
