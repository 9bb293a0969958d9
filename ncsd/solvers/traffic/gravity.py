"""The gravity model: a pair's traffic is its origin's mass times its destination's."""

import numpy as np

from ncsd.solvers.arrays import Floats
from ncsd.solvers.traffic.network import RoutedNetwork

# A fixed count: loads often leave some masses free, and the sweeps would only drift along them.
_SWEEPS = 100


def fit_gravity(network: RoutedNetwork, loads: Floats) -> Floats:
    """Fit the masses to one interval's loads by multiplicative updates from equal masses.

    Backbone loads do not give each node's totals, from which the classic model takes them.
    """
    traffic = np.full(len(network.pairs), network.typical(loads))
    lengths = network.along_paths(np.ones(len(loads)))
    for ends in [network.origins, network.destinations] * _SWEEPS:
        ratios = network.along_paths(loads / np.maximum(network.carry(traffic), 1e-100))
        wanted, held = np.bincount(ends, traffic * ratios), np.bincount(ends, traffic * lengths)
        traffic *= np.divide(wanted, held, out=np.ones(len(held)), where=held > 0)[ends]
    return traffic
