"""Tells a lasting rise of the residual from noise and from a single stray vector."""

import math
from dataclasses import dataclass

_WARM_UP = 20  # vectors before a level is trusted
_MEMORY = 60  # vectors over which it is averaged
_LEAST_SPREAD = 0.05  # of a logarithm: a steadier residual does not make smaller rises news
_ROUNDING = 1e-10  # a relative residual under this is exact
_SLACK, _CAP, _ALARM = 2.0, 5.0, 10.0  # in deviations: a flag takes four vectors at the least


@dataclass
class ChangeDetector:
    """A cumulative sum test on the logarithm of the residual.

    The residual has to rise both in itself and relative to the vector: the first alone happens
    when the signal grows, and the second alone when it fades into the noise.
    """

    count: float = 0
    evidence: float = 0.0
    absolute_mean: float = 0.0
    absolute_variance: float = 0.0
    relative_mean: float = 0.0
    relative_variance: float = 0.0

    def add(self, relative_residual: float, size: float) -> bool:
        """Take one vector's figures, and say whether a change is now evident."""
        relative = math.log(max(relative_residual, _ROUNDING))
        self.count += 1
        one, self.relative_mean, self.relative_variance = self._follow(
            relative, self.relative_mean, self.relative_variance
        )
        other, self.absolute_mean, self.absolute_variance = self._follow(
            relative + math.log(size), self.absolute_mean, self.absolute_variance
        )
        if self.count > _WARM_UP:
            self.evidence = max(self.evidence + min(one, other, _CAP) - _SLACK, 0.0)
        return self.evidence > _ALARM

    def _follow(self, value: float, mean: float, variance: float) -> tuple[float, float, float]:
        """The value's deviation in spreads, and the new mean and variance."""
        spread = max(math.sqrt(variance), _LEAST_SPREAD)
        deviation = value - mean
        counted = deviation if self.count <= _WARM_UP else min(deviation, 3 * spread)
        rate = 1 / min(self.count, _MEMORY)
        variance = (1 - rate) * (variance + rate * counted**2)
        return deviation / spread, mean + rate * counted, variance
