"""The gravity model: a pair's traffic is its origin's mass times its destination's."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from ncsd.solvers.arrays import Floats
from ncsd.solvers.traffic.entropy import IntervalFit, fit_entropy
from ncsd.solvers.traffic.loads import Readings
from ncsd.solvers.traffic.network import RoutedNetwork

# A fixed count: loads often leave some masses free, and the sweeps would only drift along them.
_SWEEPS = 100
_BLOCK_ENTRIES = 20_000  # intervals x pairs that are fitted together


def gravity_series(network: RoutedNetwork, loads: Floats) -> Iterator[Floats]:
    step = max(1, _BLOCK_ENTRIES // len(network.pairs))
    for at in range(0, len(loads), step):
        yield from _fit_gravity(network, loads[at : at + step])


def tomogravity_series(
    network: RoutedNetwork, readings: Readings, steps: int
) -> Iterator[IntervalFit]:
    """For each interval, the traffic nearest to gravity's that explains the loads."""
    priors = gravity_series(network, readings.values)
    for values, errors, prior in zip(readings.values, readings.errors, priors, strict=True):
        yield fit_entropy(
            network, values, errors, prior + 1e-6 * prior.mean(), max_iterations=steps
        )


def _fit_gravity(network: RoutedNetwork, loads: Floats) -> Floats:
    """Fit the masses to each interval's loads by multiplicative updates from equal masses.

    Backbone loads do not give each node's totals, from which the classic model takes them.
    """
    traffic = np.outer(np.ones(len(network.pairs)), [network.typical(row) for row in loads])
    lengths = network.along_paths(np.ones(loads.shape[1]))[:, None]
    eye: Any = sparse.eye_array(network.nodes, format="csr")
    sides = [(ends, eye[ends].T.tocsr()) for ends in (network.origins, network.destinations)]
    for ends, by_node in sides * _SWEEPS:
        ratios = network.transposed @ (loads.T / np.maximum(network.matrix @ traffic, 1e-100))
        wanted, held = by_node @ (traffic * ratios), by_node @ (traffic * lengths)
        traffic *= np.divide(wanted, held, out=np.ones(held.shape), where=held > 0)[ends]
    return traffic.T
