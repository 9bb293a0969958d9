"""The self-tuning step: what it remembers of a stream, and how it fits and turns.

For a vector v with seen rows A of U, w are the weights and r the residual. The paper takes w by
least squares and turns U w by a set rate. Here w has a prior learnt from the stream, the axis that
turns is w whitened, so that a large offset does not mask weak directions, and the angle is a share
``gain`` of the one that would fit v exactly.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from ncsd.solvers.arrays import Floats, Ints
from ncsd.solvers.grouse.geometry import turn

_MEMORY = 100  # vectors over which the weights' statistics are averaged
_NOISE_MEMORY = 10
_WHITENING_FLOOR = 5.0  # times the noise in a weight: weaker directions are not amplified
_GAIN_RATE, _LEAST_GAIN = 0.1, 1e-4
_OUTLIER = 25.0  # times the noise variance: a vector that fits worse counts for less
_TINY = 1e-30  # a variance under rounding's own, for vectors of size about 1


@dataclass(frozen=True)
class Trial:
    """``inverse`` maps A' v to w. ``error`` is the mean square leave-one-out residual."""

    weights: Floats
    residual: Floats
    expected: Floats
    inverse: Floats
    error: float


@dataclass
class Tuning:
    moment: Floats  # of w
    surprise: Floats  # the moment of w less what was expected of it
    last: Floats  # the latest w
    sensitivity: Floats  # the derivative of U by the gain
    noise: float = 1.0
    gain: float = 1.0
    count: float = 0
    lagged: float = 0.0  # the means of w . last and last . last, whose ratio is w's persistence
    power: float = _TINY

    @classmethod
    def fresh(cls, dimension: int, rank: int) -> Self:
        vague = np.eye(rank) * dimension / rank
        return cls(vague, vague.copy(), np.zeros(rank), np.zeros((dimension, rank)))

    @property
    def relative_noise(self) -> float:
        return min(self.noise * len(self.sensitivity) / (float(self.moment.trace()) + _TINY), 1.0)

    def fit(self, rows: Floats, values: Floats) -> Trial:
        """The most probable weights. Any number of entries will do, even none."""
        expected = min(max(self.lagged / self.power, 0.0), 1.0) * self.last
        prior = self._floored(self.surprise, len(self.sensitivity) / max(len(values), 1))
        precision = rows.T @ rows + self.noise * np.linalg.inv(prior)
        precision.flat[:: len(prior) + 1] += 1e-13
        inverse = np.asarray(np.linalg.inv(precision), np.float64)
        spread = rows @ inverse
        weights = expected + (values - rows @ expected) @ spread
        residual = values - rows @ weights
        held_out = residual / np.maximum(1 - np.einsum("ij,ij->i", spread, rows), 1e-3)
        return Trial(
            weights, residual, expected, inverse, held_out @ held_out / max(len(values), 1)
        )

    def learn(self, basis: Floats, seen: Ints, rows: Floats, fit: Trial) -> None:
        """Turn the basis, in place."""
        trust = min(1.0, _OUTLIER * self.noise / (fit.error + _TINY))
        self._remember(fit, trust)
        floor = _WHITENING_FLOOR * len(basis) / len(seen)
        axis = np.asarray(
            np.linalg.solve(self._floored(self.moment, floor), fit.weights), np.float64
        )
        axis /= max(float(axis @ fit.weights), 0.5)  # a faint vector is mostly noise
        residual = fit.residual * math.sqrt(trust)
        self._retune(seen, rows, fit, residual, axis)
        outward = basis @ -(residual @ rows)  # the prior leaves a part of r inside the subspace
        outward[seen] += residual
        exact = math.sqrt((outward @ outward) * (axis @ axis))
        turn(basis, axis, outward, math.atan(self.gain * exact))
        if self.count % _NOISE_MEMORY == 0:  # what has drifted into the subspace never decays
            self.sensitivity -= basis @ (basis.T @ self.sensitivity)

    def _remember(self, fit: Trial, trust: float) -> None:
        self.count += 1
        self.noise += (trust * fit.error - self.noise) / min(self.count + 1, _NOISE_MEMORY) + _TINY
        rate = trust / min(self.count + 1, _MEMORY)
        weights, novel = fit.weights, fit.weights - fit.expected
        self.moment += rate * (weights[:, None] * weights - self.moment)
        self.surprise += rate * (novel[:, None] * novel - self.surprise)
        self.lagged += rate * (float(weights @ self.last) - self.lagged)
        self.power += rate * (float(self.last @ self.last) - self.power) + _TINY
        self.last = weights

    def _retune(self, seen: Ints, rows: Floats, fit: Trial, residual: Floats, axis: Floats) -> None:
        """Raise the gain if a higher one in the past would have fitted this vector better."""
        sensitivity = self.sensitivity[seen]
        effect = sensitivity @ fit.weights
        effect -= rows @ (fit.inverse @ (effect @ rows))
        lengths = math.sqrt(effect @ effect) * math.sqrt(residual @ residual)
        cosine = float(effect @ residual) / (lengths + _TINY)
        self.gain = min(max(self.gain * math.exp(_GAIN_RATE * cosine), _LEAST_GAIN), 1.0)
        self.sensitivity[seen] = sensitivity + (residual - self.gain * effect)[:, None] * axis

    def _floored(self, moment: Floats, noises: float) -> Floats:
        floored = moment.copy()
        floored.flat[:: len(moment) + 1] += noises * self.noise + 1e-14 * moment.trace()
        return floored
