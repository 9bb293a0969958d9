"""A Gaussian process over one host's log residuals."""

import numpy as np
from scipy.spatial.distance import cdist

from ncsd.solvers.arrays import Floats


def kernel(distance: Floats) -> Floats:
    return 0.6 * np.exp(distance / -0.15) + 0.4 * np.exp(distance / -0.9)


def fit_correction(points: Floats, residuals: Floats) -> tuple[Floats, Floats]:
    """The weights of the anchors, and their leave-one-out errors."""
    covariance = kernel(cdist(points, points))
    noise = np.full(len(points), 0.05)
    for _ in range(3):
        inverse = np.linalg.inv(covariance + np.diag(noise))
        weights = inverse @ residuals
        left_out = weights / inverse.diagonal()
        noise = 0.05 * (1 + (left_out / 0.2) ** 2) ** 2
    return weights, left_out
