"""Self-audits."""

from typing import NamedTuple


class Audit(NamedTuple):
    """Relative errors, and the share inside the interval, on hosts that were not fitted to."""

    samples: int
    median_error: float | None
    p90_error: float | None
    coverage: float | None
