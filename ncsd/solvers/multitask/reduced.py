"""The problem in the features' singular basis, where each is one number.

With A = U diag(s) V' cut to its rank, the best W is V Z for the Z that minimises

    |diag(s) Z - C|^2 / 2 + mu |Z|_* + a constant,   C = U' B

(Pong, Tseng, Ji and Ye). Its dual variable L has a spectral norm of at most mu.
"""

from functools import cached_property

import numpy as np

from ncsd.solvers.arrays import Floats

_GRAM_CONDITION = 1e9  # up to here, the Gram matrix still gives every singular value


def singular_basis(features: Floats) -> tuple[Floats, Floats, Floats]:
    """U, s and V without the null space. The smaller Gram matrix is faster than an SVD."""
    wide = features.shape[0] < features.shape[1]
    tall = features.T if wide else features
    squares, short = np.linalg.eigh(tall.T @ tall)
    if squares[0] * _GRAM_CONDITION > squares[-1]:
        strengths = np.sqrt(squares)
        long = tall @ short / strengths
        return (short, strengths, long) if wide else (long, strengths, short)
    left, strengths, right = np.linalg.svd(features, full_matrices=False)
    kept = strengths > strengths[0] * max(features.shape) * np.finfo(float).eps
    return left[:, kept], strengths[kept], right[kept].T


class Reduced:
    """Every target is known in every row. With ``intercept``, both sides are centred."""

    def __init__(self, features: Floats, targets: Floats, intercept: bool) -> None:
        self._features, self._targets, self._intercept = features, targets, intercept
        self._left, strengths, self._right = singular_basis(self._centred(features))
        self.strengths = strengths[:, None]
        self._prepare()

    def _centred(self, table: Floats) -> Floats:
        if not self._intercept:
            return table
        shifted = table - table[0]  # so that a constant column becomes exactly 0
        centred: Floats = shifted - shifted.mean(axis=0)
        return centred

    def _prepare(self) -> None:
        centred = self._centred(self._targets)
        self.aims = self._left.T @ centred
        self._unexplained = float(np.sum((centred - self._left @ self.aims) ** 2) / 2)

    @cached_property
    def pulls(self) -> Floats:
        """The singular values of A'B. From the largest on, mu makes every weight 0."""
        return np.asarray(np.linalg.svd(self.gradient(self.zeros()), compute_uv=False), dtype=float)

    def zeros(self) -> Floats:
        return np.zeros((len(self.strengths), self._targets.shape[1]))

    def residuals(self, z: Floats) -> Floats:
        return self.strengths * z - self.aims

    def gradient(self, z: Floats) -> Floats:
        return self.strengths * self.residuals(z)

    def loss(self, z: Floats) -> float:
        return float(np.sum(self.residuals(z) ** 2) / 2 + self._unexplained)

    def dual_value(self, dual: Floats) -> float:
        """A lower bound on the objective, for a ``dual`` within its ball."""
        residuals = dual / self.strengths
        return self._unexplained - float(np.sum(residuals * (residuals / 2 + self.aims)))

    def bound_from(self, z: Floats, mu: float) -> float:
        """The better bound of two: the gradient scaled into the ball, and projected onto it."""
        gradient = self.gradient(z)
        left, values, right = np.linalg.svd(gradient, full_matrices=False)
        scaled = gradient * (mu / max(values[0], mu))
        projected = gradient - (left * np.maximum(values - mu, 0)) @ right
        return max(self.dual_value(scaled), self.dual_value(projected))

    def model(self, z: Floats) -> tuple[Floats, Floats]:
        """The weights and the intercepts."""
        weights = self._right @ z
        misses = self._targets - self._features @ weights
        seen = np.maximum(np.isfinite(misses).sum(axis=0), 1)
        return weights, np.nansum(misses, axis=0) / seen * self._intercept


class Gapped(Reduced):
    """Some targets are missing. They add nothing to the loss, which is then not diagonal."""

    def _prepare(self) -> None:
        self._seen = np.isfinite(self._targets)
        self._known = self._counted(np.nan_to_num(self._targets))
        self.aims = self._left.T @ self._known

    def _counted(self, table: Floats) -> Floats:
        table = table * self._seen
        means = table.sum(axis=0) / np.maximum(self._seen.sum(axis=0), 1)
        counted: Floats = table - self._intercept * means * self._seen
        return counted

    def residuals(self, z: Floats) -> Floats:
        return self._counted(self._left @ (self.strengths * z)) - self._known

    def gradient(self, z: Floats) -> Floats:
        return self.strengths * (self._left.T @ self.residuals(z))

    def loss(self, z: Floats) -> float:
        return float(np.sum(self.residuals(z) ** 2) / 2)

    def bound_from(self, z: Floats, mu: float) -> float:
        scaled = self.residuals(z) * (mu / max(float(np.linalg.norm(self.gradient(z), 2)), mu))
        return -float(np.sum(scaled * (scaled / 2 + self._known)))


def reduce(features: Floats, targets: Floats, intercept: bool) -> Reduced:
    return (Gapped if np.isnan(targets).any() else Reduced)(features, targets, intercept)
