"""What one host has learnt of its peers, and the position that it makes of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ncsd.positioning.model import rnc
from ncsd.positioning.model.correction import Neighbour, fit_correction
from ncsd.positioning.model.geometry import Ranges, residuals
from ncsd.positioning.model.knots import BEARING_SIZE, MAX_MEASURED
from ncsd.positioning.model.position import (
    Errors,
    Position,
    assemble,
    coord_of,
    correction_of,
    vectors_of,
)
from ncsd.solvers.arrays import Floats

# What stands in for an error that cannot be measured: a host has fewer than FEWEST peers, or RNC
# fits a reference whatever its RTT.
UNKNOWN_ERROR = 0.5
FEWEST = 8
# In judging how well a position fits, no error counts for more than this.
MISFIT_CAP = 0.3


class Evidence(NamedTuple):
    """One row for each peer, the host's own references first.

    ``out_ms`` is what the host measured and ``in_ms`` what the peer says it measured. Either may
    be NaN, but not both.
    """

    coords: Floats
    vectors: Floats
    out_ms: Floats
    in_ms: Floats

    @property
    def rtt_ms(self) -> Floats:
        """The host's own measurement where it has one, since that cannot be a lie."""
        return np.where(np.isnan(self.out_ms), self.in_ms, self.out_ms)

    def ranges(self) -> Ranges:
        """As a batch of one host."""
        return Ranges(self.coords[None], self.rtt_ms[None], np.ones((1, len(self.coords))))

    def factor(self) -> Floats:
        """The host's RNC vectors. An RTT that is known only one way stands for both."""
        in_ms = np.where(np.isnan(self.in_ms), self.out_ms, self.in_ms)
        return rnc.join(self.vectors, self.rtt_ms, in_ms)

    def position(
        self, epoch: int, coord: Floats, vectors: Floats, neighbours: Sequence[Neighbour] = ()
    ) -> Position:
        """The position of a host with this coord and these vectors."""
        if not len(self.coords):
            unknown = Errors(*[UNKNOWN_ERROR] * 4)
            return assemble(
                epoch, coord, vectors, unknown, np.empty((BEARING_SIZE + 2, 0)), np.empty(0)
            )
        rtt_ms = self.rtt_ms
        fit = fit_correction(coord, self.coords[:MAX_MEASURED], rtt_ms[:MAX_MEASURED], neighbours)
        factored = rnc.log_errors(vectors, self.vectors, rtt_ms)
        free = 1 - rnc.leverage(vectors, self.vectors)
        factored = np.where(free > 0.1, factored / np.maximum(free, 0.1), UNKNOWN_ERROR)
        factored = np.sort(_padded(factored))
        width = fit.width if len(fit.errors) >= FEWEST else max(fit.width, UNKNOWN_ERROR)
        rnc_width = factored[int(0.9 * len(factored))]
        errors = Errors(_mean(_padded(fit.errors)), width, _mean(factored), rnc_width)
        return assemble(epoch, coord, vectors, errors, fit.rows, fit.residuals)

    def misfit(self, position: Position, model: str) -> float:
        """A position's mean log error on this evidence, by its own end's correction alone."""
        if model == "rnc":
            errors = rnc.log_errors(vectors_of(position), self.vectors, self.rtt_ms)
        else:
            errors = residuals(coord_of(position), self.coords, self.rtt_ms)
            errors -= correction_of(position, self.coords)
        return float(np.minimum(np.abs(errors), MISFIT_CAP).mean())


def _padded(errors: Floats) -> Floats:
    return np.append(errors, [UNKNOWN_ERROR] * (FEWEST - len(errors)))


def _mean(errors: Floats) -> float:
    """In which no outlier counts for much."""
    return float(np.minimum(errors, 1).mean())
