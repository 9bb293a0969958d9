"""DMFSGD, with non-negative factors and the L1 loss.

Liao, Du, Geurts and Leduc, "DMFSGD: A Decentralized Matrix Factorization Algorithm for Network
Distance Prediction".
"""

import numpy as np

from ncsd.simulation.baselines.factors import PeerFactorModel, predict
from ncsd.solvers.arrays import Floats, Ints

FIRST_ROUNDS = 600
LATER_ROUNDS = 150  # in each further time slice
RIDGE = 1.0
FIRST_STEP = 1e-2
HALVINGS = 8
# A step may raise the loss by this share, which fades to nothing over the rounds. A strict line
# search stalls at the corners of the L1 loss.
SLACK = 0.3


class Dmfsgd(PeerFactorModel):
    """Each host takes projected subgradient steps on its absolute errors, over all its peers."""

    def update(self) -> None:
        peers, rtt_ms = self._peers.probe_and_share()
        rounds = FIRST_ROUNDS if self.start(rtt_ms, self._rng) else LATER_ROUNDS
        peers, rtt_ms = np.where(np.isnan(rtt_ms), -1, peers), np.nan_to_num(rtt_ms)
        for slack in SLACK * np.linspace(1, 0, rounds) ** 2:
            self.outgoing = _descend(self.outgoing, _gather(self.incoming, peers), rtt_ms, slack)
            self.incoming = _descend(self.incoming, _gather(self.outgoing, peers), rtt_ms, slack)


def _gather(vectors: Floats, peers: Ints) -> Floats:
    """Peer -1 did not answer: its vector and its RTT are zero, so it adds nothing to the loss."""
    return np.vstack([vectors, np.zeros_like(vectors[:1])]).take(peers, axis=0)


def _descend(own: Floats, theirs: Floats, rtt_ms: Floats, slack: float) -> Floats:
    """One step for every host, each halving its own until its loss is low enough."""
    residuals = rtt_ms - predict(own, theirs)
    direction = (np.sign(residuals)[:, None] @ theirs)[:, 0] - RIDGE * own
    goal = (1 + slack) * _loss(own, residuals)
    moved, waiting = own.copy(), np.flatnonzero(rtt_ms.any(axis=1))
    for halvings in range(HALVINGS):
        tried = np.maximum(own[waiting] + FIRST_STEP / 2**halvings * direction[waiting], 0)
        # Nearly every host tries the first step, and picking those out would only copy them.
        chosen = waiting if len(waiting) < len(own) else slice(None)
        good = _loss(tried, rtt_ms[chosen] - predict(tried, theirs[chosen])) < goal[waiting]
        moved[waiting[good]] = tried[good]
        if not len(waiting := waiting[~good]):
            break
    return moved


def _loss(own: Floats, residuals: Floats) -> Floats:
    loss: Floats = np.abs(residuals).sum(axis=1) + RIDGE / 2 * (own**2).sum(axis=1)
    return loss
