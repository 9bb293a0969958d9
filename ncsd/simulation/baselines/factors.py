"""What the matrix factorization baselines share: RTT from i to j = outgoing[i] . incoming[j]."""

import numpy as np
from scipy.optimize import nnls

from ncsd.simulation.baselines.peers import Peers
from ncsd.simulation.network import Estimate, Network
from ncsd.solvers.arrays import Floats, Ints

RANK = 8
# A share of the trace of each fit's Gram matrix. It settles a fit with few peers, and lowers the
# error of the others too.
RIDGE = 1e-3


class FactorModel:
    """Two non-negative vectors a host. A host that has never had an answer predicts nothing."""

    def __init__(self, hosts: int) -> None:
        self.outgoing: Floats = np.zeros((hosts, RANK))
        self.incoming: Floats = np.zeros((hosts, RANK))
        self.positioned = np.zeros(hosts, bool)

    def start(self, rtt_ms: Floats, rng: np.random.Generator) -> bool:
        """Give random vectors to the hosts with their first answer, and say if there are any."""
        new = np.isfinite(rtt_ms).any(axis=1) & ~self.positioned
        if new.any():
            scale = np.sqrt(np.nanmedian(rtt_ms) / RANK)
            self.outgoing[new] = self.incoming[new] = scale * rng.uniform(0, 2, (new.sum(), RANK))
            self.positioned |= new
        return bool(new.any())

    def estimate(self, hosts: Ints) -> Estimate:
        rtt_ms = self.outgoing[hosts] @ self.incoming[hosts].T
        rtt_ms[~self.positioned[hosts]] = rtt_ms[:, ~self.positioned[hosts]] = np.nan
        np.fill_diagonal(rtt_ms, 0)
        return Estimate(rtt_ms)


class PeerFactorModel(FactorModel):
    def __init__(self, network: Network, references: int, rng: np.random.Generator) -> None:
        super().__init__(network.hosts)
        self._peers, self._rng = Peers(network, references, rng), rng


def predict(own: Floats, theirs: Floats) -> Floats:
    """From vectors as [host, rank] and [host, peer, rank], the RTTs as [host, peer]."""
    return (theirs @ own[:, :, None])[:, :, 0]


def fit(own: Floats, theirs: Floats, rtt_ms: Floats, weights: Floats | float = 1.0) -> Floats:
    """Each host's weighted non-negative least squares fit. One without data keeps ``own``."""
    weighted = theirs.transpose(0, 2, 1) * np.where(np.isfinite(rtt_ms), weights, 0)[:, None]
    grams, moments = weighted @ theirs, weighted @ np.nan_to_num(rtt_ms)[:, :, None]
    sizes = np.trace(grams, axis1=1, axis2=2)
    able = sizes > 0
    # The Cholesky factors pose the same problems in RANK equations each.
    roots = np.linalg.cholesky(grams[able] + RIDGE * sizes[able, None, None] * np.eye(RANK))
    sides = np.linalg.solve(roots, moments[able])[:, :, 0]
    fitted = own.copy()
    for host, root, side in zip(np.flatnonzero(able), roots, sides, strict=True):
        fitted[host] = nnls(root.T, side, maxiter=100 * RANK)[0]
    return fitted
