"""The product's models over a whole fleet at once."""

import numpy as np

from ncsd.positioning import ModelName
from ncsd.simulation.network import Estimate, Network
from ncsd.simulation.virtual import VirtualFleet
from ncsd.simulation.worlds import World
from ncsd.solvers.arrays import Ints


class OfflineFleet:
    def __init__(
        self, network: Network, references: int, rng: np.random.Generator, *, model: ModelName
    ) -> None:
        class Probed(World):
            def sample(self, i: int, j: int, rng: np.random.Generator) -> float | None:
                return float(np.nan_to_num(network.measure(i, j))) or None

        world = Probed(np.zeros((network.hosts,) * 2))
        self._fleet = VirtualFleet(world, seed=int(rng.integers(2**32)), model=model)
        self._fleet.start(*rng.permutation(network.hosts).tolist())

    def update(self) -> None:
        self._fleet.run(200)

    def estimate(self, hosts: Ints) -> Estimate:
        return Estimate(*(part[np.ix_(hosts, hosts)] for part in self._fleet.predictions()))
