"""Blends a subspace's fills with each column's latest readings, where those have done better."""

from itertools import product

import numpy as np

from ncsd.solvers.arrays import Bools, Floats, Ints

_PACES = np.array([[1.0], [0.4]])  # the weight of a column's latest reading in its recent levels
_BLENDS = [(0.0, 0), *product((0.25, 0.5, 0.75, 1.0), range(len(_PACES) + 1))]
_SHARES, _LEVELS = map(np.array, zip(*_BLENDS, strict=True))
_AGES = (2, 4, 16)  # vectors since a column was read: an old reading deserves less trust
_MEMORY = 100  # vectors
_WARM_UP = 200  # readings
_LASTING = 0.85  # times the error of column means: readings that do no better are not in order


class Columns:
    """Each column's levels: its latest reading, a smoothed one and its mean. They start at 0."""

    def __init__(self, dimension: int) -> None:
        self.levels = np.zeros((len(_PACES) + 1, dimension))
        self.means, self.counts = self.levels[-1], np.zeros(dimension, np.intp)
        self._ages = np.zeros(dimension, np.intp)
        self._misses = np.zeros(2)  # of the smoothed level and of the mean, as shares of both
        self._readings = 0

    @property
    def lasting(self) -> bool:
        """Whether a reading says anything about the next ones."""
        return self._readings > _WARM_UP and bool(self._misses[0] < _LASTING * self._misses[1])

    def age_classes(self, at: Bools) -> Ints:
        return np.searchsorted(_AGES, self._ages[at], side="right")

    def add(self, vector: Floats) -> None:
        seen = np.flatnonzero(vector == vector)
        values, known = vector[seen], self.counts[seen] > 0
        misses = np.abs(self.levels[-2:, seen] - values) @ known
        self._misses += (misses / (misses.sum() or 1.0) - self._misses) / _MEMORY
        self._readings += int(known.sum())
        self.counts[seen] += 1
        self.means[seen] += (values - self.means[seen]) / self.counts[seen]
        paces = np.where(known, _PACES ** (1 / self._ages[seen].clip(1)), 1.0)
        self.levels[:-1, seen] += paces * (values - self.levels[:-1, seen])
        self._ages[seen] = 0
        self._ages += 1


class Blend:
    """For each age of reading, which mixture has lately been nearest to held-out entries."""

    def __init__(self) -> None:
        self._misses = np.zeros((len(_AGES) + 1, len(_BLENDS)))

    def fills(self, estimate: Floats, columns: Columns, at: Bools) -> Floats:
        if not columns.lasting:
            return estimate[at]
        best = self._misses.argmin(axis=1)[columns.age_classes(at)]
        share = _SHARES[best] * (columns.counts[at] > 0)
        mixed: Floats = (1 - share) * estimate[at] + share * columns.levels[_LEVELS[best], at]
        return mixed

    def learn(self, estimate: Floats, columns: Columns, at: Bools, given: Floats) -> None:
        levels = columns.levels[:, at][_LEVELS].T
        misses = np.abs((1 - _SHARES) * estimate[at, None] + _SHARES * levels - given[:, None])
        self._misses *= 1 - 1 / _MEMORY
        # As shares, so that a burst counts as one vector and is soon forgotten.
        np.add.at(self._misses, columns.age_classes(at), misses / (misses.sum() or 1.0))
