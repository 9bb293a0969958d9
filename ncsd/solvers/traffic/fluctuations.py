"""What the links' joint fluctuations say about how much each pair fluctuates.

Two links move together by as much as the pairs that cross both, so the covariance of load
changes is R diag(v) R'. That has an equation for every two links, where the loads have one for
each link (Vardi, "Network tomography", 1996).
"""

import numpy as np

from ncsd.solvers.arrays import Floats
from ncsd.solvers.traffic.loads import Readings
from ncsd.solvers.traffic.network import RoutedNetwork

# Changes over a few intervals: long enough to rise above sampling noise, and too short for the
# daily cycle, which moves all pairs together.
_LAGS = (1, 2, 4, 8)
_TAIL = 4.0  # degrees of freedom of Student's t, so that a burst counts for little
_MAX_SAMPLES = 300  # pairs are not quite independent, so evidence stops growing about here
_MAX_CHANGES = 8_000


class Fluctuations:
    """The likelihood of the pairs' log variances, given a series of loads."""

    def __init__(self, network: RoutedNetwork, readings: Readings) -> None:
        loads = readings.values
        lags = [lag for lag in _LAGS if lag <= len(loads) // 2]
        changes = np.vstack([loads[:0], *(loads[lag:] - loads[:-lag] for lag in lags)])
        changes = changes[changes.any(axis=1)]
        self._changes = changes[:: len(changes) // _MAX_CHANGES + 1]
        self._network = network
        self._mean = loads.mean(axis=0)
        self._noise = 2 * np.mean(readings.errors**2, axis=0)
        self._noise_factor = 1.0
        self._common = 1e-4  # variance of the relative change that all pairs share
        count = min(len(loads) - 1, len(changes))
        self.samples = count / (1 + count / _MAX_SAMPLES)

    def scaled(self, log_variances: Floats) -> Floats:
        """The log variances, shifted together to the size of the changes seen."""
        implied = self._network.carry(np.exp(log_variances)).sum()
        return log_variances + float(np.log(np.mean(self._changes**2, axis=0).sum() / implied))

    def evidence(self, log_variances: Floats) -> tuple[Floats, Floats]:
        """The log likelihood's slope in each log variance, and a bound on its curvature."""
        variances = np.exp(log_variances)
        of_pairs = self._network.gram(variances)
        covariance = of_pairs + self._common * np.outer(self._mean, self._mean)
        diagonal = covariance.diagonal()
        ridge = 1e-6 * diagonal + 1e-12 * diagonal.max()
        precision = np.linalg.inv(covariance + np.diag(self._noise_factor * self._noise + ridge))
        whitened = self._changes @ precision
        sizes = np.sum((whitened @ of_pairs) * whitened, axis=1)
        expected = variances * self._network.path_forms(precision)
        weights = (_TAIL + expected.sum()) / (_TAIL + sizes) / len(sizes)
        seen = variances * self._network.path_forms((whitened.T * weights) @ whitened)
        shared = weights @ (whitened @ self._mean) ** 2 / (self._mean @ precision @ self._mean)
        self._common = float(np.clip(self._common * np.sqrt(shared), 1e-12, 1e2))
        # Noise that is overstated by a tenth would swallow all the variance of the quieter pairs.
        stray = (weights @ whitened**2) @ self._noise / (precision.diagonal() @ self._noise)
        self._noise_factor = float(np.clip(self._noise_factor * np.sqrt(stray), 0.25, 2))
        half = self.samples / 2
        return half * (seen - expected), half * np.maximum(seen, expected)
