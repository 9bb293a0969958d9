"""IDES: Mao, Saul and Smith, "IDES: An Internet Distance Estimation Service for Large Networks"."""

import numpy as np

from ncsd.simulation.baselines.factors import RANK, FactorModel, fit
from ncsd.simulation.network import Network
from ncsd.solvers.arrays import Floats
from ncsd.solvers.nmf import nmf

GAP_ROUNDS = 20


class Ides(FactorModel):
    """Random landmarks factorize their own matrix, and every other host fits itself to them."""

    def __init__(self, network: Network, references: int, rng: np.random.Generator) -> None:
        super().__init__(network.hosts)
        self._network = network
        self._rng = rng
        self._landmarks = rng.permutation(network.hosts)[:references]

    def update(self) -> None:
        hosts = self._network.hosts
        rtt_ms = self._network.measure(np.arange(hosts)[:, None], self._landmarks)
        among = rtt_ms[self._landmarks]
        among = np.where(np.isnan(among), among.T, among)
        alive = np.isfinite(among).any(axis=1)
        if not alive.any():
            return
        landmarks, among, rtt_ms = self._landmarks[alive], among[alive][:, alive], rtt_ms[:, alive]
        np.fill_diagonal(among, 0)
        outgoing, incoming = self._factorize(among)
        shape, start = (hosts, *outgoing.shape), np.zeros((hosts, RANK))
        self.outgoing = fit(start, np.broadcast_to(incoming, shape), rtt_ms)
        self.incoming = fit(start, np.broadcast_to(outgoing, shape), rtt_ms)
        self.outgoing[landmarks], self.incoming[landmarks] = outgoing, incoming
        self.positioned[:] = np.isfinite(rtt_ms).any(axis=1)
        self.positioned[landmarks] = True

    def _factorize(self, among: Floats) -> tuple[Floats, Floats]:
        """NMF with the gaps filled by a guess, then refits that leave the gaps out."""
        gaps = np.isnan(among)
        found = nmf(np.where(gaps, np.nanmean(among, axis=0), among), RANK, rng=self._rng)
        outgoing, incoming = found.left, found.right
        shape = (len(among), *outgoing.shape)
        for _ in range(GAP_ROUNDS if gaps.any() else 0):
            outgoing = fit(outgoing, np.broadcast_to(incoming, shape), among)
            incoming = fit(incoming, np.broadcast_to(outgoing, shape), among.T)
        return outgoing, incoming
