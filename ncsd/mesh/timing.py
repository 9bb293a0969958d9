"""The spans of time by which a host measures. Tests and simulations pass their own."""

from dataclasses import dataclass

from ncsd.limits import PROBE_TIMEOUT_S

_HURRY = 20
_LEAST_GAP_S = 0.05


@dataclass(frozen=True, kw_only=True)
class Timing:
    interval_s: float = 1.0  # between probes, at rest
    timeout_s: float = PROBE_TIMEOUT_S
    # Between the samples that someone waits for. Closer ones would stand in one queue.
    burst_gap_s: float = 0.03
    # Between the samples that confirm a loss or a rise, so that a short burst passes for neither.
    confirm_gap_s: float = 0.3
    # A host that cannot show in this long that it is where it was takes a new identity.
    doubt_s: float = 30.0
    # How long a pair that was measured on demand is kept by a host that does not sweep it.
    kept_s: float = 120.0
    # Without word from a server for this long, a target may well have been removed.
    orphaned_s: float = 300.0

    @property
    def hurried_s(self) -> float:
        """Between probes in a hurry: 20 times as fast, up to 20 a second."""
        return min(self.interval_s, max(self.interval_s / _HURRY, _LEAST_GAP_S))
