"""The centred model, for measured tables whose columns differ in size and whose rows are in order.

Each column is taken less its mean and over its spread, so that a few large ones do not take all of
the rank. What the low rank leaves over is treated as a first-order autoregression down each
column, and a gap gets its expectation given the nearest entry on either side.
"""

from dataclasses import replace

import numpy as np

from ncsd.solvers.arrays import Bools, Floats
from ncsd.solvers.completion.block import Completion
from ncsd.solvers.completion.central import Settings, factorise

_MOST_PERSISTENCE = 0.999


class CentredFit:
    def __init__(self, values: Floats, rank: int, settings: Settings) -> None:
        self._values, seen = values, ~np.isnan(values)
        self._unit = float(np.nanmax(np.abs(values))) or 1.0
        scaled, counts = values / self._unit, np.maximum(seen.sum(axis=0), 1)
        self._means = np.nansum(scaled, axis=0) / counts
        self._spreads = np.sqrt(np.nansum((scaled - self._means) ** 2, axis=0) / counts)
        self._spreads[self._spreads <= 1e-12 * np.abs(self._means)] = 0  # only rounding
        self._standard = (scaled - self._means) / np.where(self._spreads, self._spreads, np.inf)
        self._done, self._low_rank = factorise(self._standard, rank, False, settings)

    def completion(self, weight: float, interpolated: bool) -> Completion:
        """``weight`` shrinks the low-rank part, which has fitted some of the noise."""
        estimate = weight * self._low_rank
        misfit = (self._standard - estimate) * self._spreads
        size = np.nansum((self._values / self._unit) ** 2) or 1.0
        if interpolated:
            estimate += _interpolated(self._standard - estimate)
        estimate = (estimate * self._spreads + self._means) * self._unit
        estimate[np.isnan(self._done.filled)] = np.nan
        return replace(
            self._done,
            filled=np.where(np.isnan(self._values), estimate, self._values),
            residual=float(np.sqrt(np.nansum(misfit**2) / size)),
        )


def _interpolated(residuals: Floats) -> Floats:
    seen, known = ~np.isnan(residuals), np.nan_to_num(residuals)
    power = np.sum((known[1:] ** 2 + known[:-1] ** 2) * (seen[1:] & seen[:-1]), axis=0) / 2
    persistence = np.sum(known[1:] * known[:-1], axis=0) / np.where(power, power, np.inf)
    persistence = persistence.clip(0, _MOST_PERSISTENCE)

    def nearest_above(seen: Bools, known: Floats) -> tuple[Floats, Floats]:
        """Its residual, and its correlation with the entry itself."""
        rows = np.arange(len(seen))[:, None]
        last = np.maximum.accumulate(np.where(seen, rows, -1), axis=0)
        correlation = np.where(last < 0, 0.0, persistence ** (rows - last))
        return np.take_along_axis(known, last, axis=0), correlation

    above, a = nearest_above(seen, known)
    below, b = (part[::-1] for part in nearest_above(seen[::-1], known[::-1]))
    weighted = a * (1 - b**2) * above + b * (1 - a**2) * below
    return np.where(seen, 0.0, weighted / np.maximum(1 - (a * b) ** 2, 1e-12))
