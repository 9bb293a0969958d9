"""A node's measured RTTs as a column to complete.

The column is centred on its mean, so that the RTT to a host that few others probe shrinks towards a
typical one, and not towards zero.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from ncsd.solvers.arrays import Floats

_RANK = 4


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
        answered = self._rtt_ms[~np.isnan(self._rtt_ms)]
        self._mean_ms = float(answered.mean()) if len(answered) else 0.0
        self._own_row = self.hosts.index(own_name)

    def to_complete(self) -> Floats:
        return (self._rtt_ms - self._mean_ms)[:, None]

    def in_ms(self, filled: Floats) -> Floats:
        """Measurements stand. No guess is under half the least of them, which keeps it positive."""
        least_ms = np.fmin.reduce(self._rtt_ms) / 2
        guessed_ms = np.maximum(filled[:, 0] + self._mean_ms, least_ms)
        rtt_ms: Floats = np.where(self._probed, self._rtt_ms, guessed_ms)
        rtt_ms[self._own_row] = 0.0
        return rtt_ms[:, None]
