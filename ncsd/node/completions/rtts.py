"""A node's measured RTTs as a column to complete.

The column holds square roots. Those weigh near and far hosts more evenly than the RTTs do, and are
closer to a low rank than their logarithms.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ncsd.solvers.arrays import Floats

_RANK = 6


def default_rank(hosts: int) -> int:
    return max(1, min(_RANK, hosts // 3))


class RttColumn:
    """``measured_ms`` has None for a host that does not answer."""

    def __init__(
        self, own_name: str, hosts: Sequence[str], measured_ms: Mapping[str, float | None]
    ) -> None:
        self.hosts = list(hosts)
        self._rtt_ms = np.array([measured_ms.get(host) for host in hosts], dtype=np.float64)
        self._probed = np.array([host in measured_ms for host in hosts])
        self._own_row = self.hosts.index(own_name)

    def to_complete(self) -> Floats:
        return np.sqrt(self._rtt_ms)[:, None]

    def in_ms(self, filled: Floats) -> Floats:
        """Measurements stand. No guess is under half the least of them, which keeps it positive."""
        least_ms = np.fmin.reduce(self._rtt_ms) / 2
        guessed_ms = np.maximum(filled[:, 0], np.sqrt(least_ms)) ** 2
        rtt_ms: Floats = np.where(self._probed, self._rtt_ms, guessed_ms)
        rtt_ms[self._own_row] = 0.0
        return rtt_ms[:, None]
