"""What a model under evaluation may touch: a network that notes every probe."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ncsd.positioning import ModelName, Position, Predictions, predict_matrix
from ncsd.solvers.arrays import Bools, Floats, Ints


class Network:
    """The only way from a model to the RTTs, so that ``probed`` cannot miss any that it saw."""

    def __init__(self, rtt_ms: Floats) -> None:
        self.hosts = len(rtt_ms)
        self.probed: Bools = np.zeros(rtt_ms.shape, bool)
        self._rtt_ms = rtt_ms

    def advance(self, rtt_ms: Floats) -> None:
        """Move on to the next slice of a series."""
        self._rtt_ms = rtt_ms

    def measure(self, sources: Ints | int, targets: Ints | int) -> Floats:
        """Probe from sources to targets, which broadcast. NaN is a lost probe, or oneself."""
        apart = np.not_equal(sources, targets)
        self.probed[sources, targets] = apart
        rtt_ms = self._rtt_ms[sources, targets]
        return np.where(apart & (rtt_ms > 0), rtt_ms, np.nan)

    def measured(self) -> Floats:
        """The present RTTs of all pairs that were probed and answer."""
        rtt_ms = self._rtt_ms[self.probed]
        return rtt_ms[rtt_ms > 0]


class Estimate(NamedTuple):
    """Predictions as [from, to], NaN where there is none, and intervals if the model has any."""

    rtt_ms: Floats
    low_ms: Floats | None = None
    high_ms: Floats | None = None


def predictions_among(
    positions: Mapping[int, Position], hosts: Sequence[int], model: ModelName
) -> Predictions:
    """As [from, to], with NaN for a host that has no position."""
    rows = [row for row, host in enumerate(hosts) if host in positions]
    held = [positions[hosts[row]] for row in rows]
    full = np.full((3, len(hosts), len(hosts)), np.nan)
    full[np.ix_(range(3), rows, rows)] = predict_matrix(held, held, model)
    full[:, rows, rows] = 0
    return Predictions(*full)


class Fleet(Protocol):
    """All hosts of a network, positioned by one model."""

    def update(self) -> None:
        """Probe and solve. It is called once for each time slice, and carries its state along."""

    def estimate(self, hosts: Ints) -> Estimate:
        """The predictions among these hosts."""


# Called with the network, the number of hosts that each host may ever probe, and a generator.
Model = Callable[[Network, int, np.random.Generator], Fleet]
