"""Phoenix.

Chen et al., "Phoenix: A Weight-Based Network Coordinate System Using Matrix Factorization".
"""

import numpy as np

from ncsd.simulation.baselines.factors import PeerFactorModel, fit, predict
from ncsd.solvers.arrays import Floats

PLAIN_ROUNDS = 20  # after a random start, when residuals say nothing about a peer
WEIGHTED_ROUNDS = 20
CUTOFF = 5.0  # a peer whose residual is over this many medians counts for nothing


class Phoenix(PeerFactorModel):
    """Each host refits its vectors to its peers', trusting most those that fit best."""

    def update(self) -> None:
        peers, rtt_ms = self._peers.probe_and_share()
        plain_rounds = PLAIN_ROUNDS if self.start(rtt_ms, self._rng) else 0
        for turn in range(plain_rounds + WEIGHTED_ROUNDS if self.positioned.any() else 0):
            refit = fit if turn < plain_rounds else _weighted_fit
            self.outgoing = refit(self.outgoing, self.incoming[peers], rtt_ms)
            self.incoming = refit(self.incoming, self.outgoing[peers], rtt_ms)


def _weighted_fit(own: Floats, theirs: Floats, rtt_ms: Floats) -> Floats:
    return fit(own, theirs, rtt_ms, weights(np.abs(predict(own, theirs) - rtt_ms)))


def weights(residuals: Floats) -> Floats:
    """With m a host's median residual: 1 up to m, (m / r)^2 up to 5 m, and 0 beyond or for NaN."""
    median = np.zeros((len(residuals), 1))
    answered = np.isfinite(residuals).any(axis=1)
    median[answered] = np.nanmedian(residuals[answered], axis=1, keepdims=True)
    ratio = residuals / np.maximum(median, 1e-12)
    return np.where(ratio <= CUTOFF, np.maximum(ratio, 1) ** -2, 0)
