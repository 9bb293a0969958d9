"""Fitting a host's correction: a Gaussian process over its log residuals, by bearing.

It captures detours that no geometry can. Leaving each measurement out in turn, which costs
nothing here, shows both the outliers and how well the host predicts what it has not measured.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ncsd.positioning.model import geometry, knots
from ncsd.positioning.model.knots import WIDTH_PRIOR
from ncsd.positioning.model.position import Position, coord_of, measurements_of
from ncsd.positioning.model.sizes import HEIGHT, MAX_ERROR
from ncsd.solvers.arrays import Floats

# A measurement's variance, over the kernel's. It grows steeply once the others predict the
# measurement worse than SLOW (if it is too slow) or FAST, which takes ROUNDS solves to find.
NOISE = 0.1
SLOW = 0.18
FAST = 0.25
ROUNDS = 3
# How many of its nearest references lend a host their measurements.
NEIGHBOURS = 4
# A borrowed one has this much more variance for each share of its RTT that the neighbour is away.
NEIGHBOUR_NOISE = 10.0
# One that would add less than this share of what an own measurement adds is not worth a knot.
LEAST_GAIN = 0.05

# One host's quantile is noisy, so only this power of it is used.
TAIL_QUANTILE = 0.86
TAIL_TRUST = 0.6
# Where one end's correction explains much, the other end's explains more still.
BLEND_GAIN = 0.2
# A coord fits about this many measurements whatever they are, so their errors say too little.
OVERFITTED = 8
# Sets the coverage to 90%.
WIDTH = 1.49
LEAST_ERROR = 5e-4


class Neighbour(NamedTuple):
    """A near reference's position, and the measured RTT to it."""

    position: Position
    rtt_ms: float


class Correction(NamedTuple):
    """``rows`` as for ``knots.table_of``, and each measurement's residual and left-out error.

    ``width`` is the log half-width of the host's typical interval.
    """

    rows: Floats
    residuals: Floats
    errors: Floats
    width: float


def fit_correction(
    own: Floats, peers: Floats, rtt_ms: Floats, neighbours: Sequence[Neighbour] = ()
) -> Correction:
    """The correction of the host at ``own``, from at most ``MAX_MEASURED`` peers."""
    measured = len(peers)
    seen = knots.bearings(own, peers)
    residuals = geometry.residuals(own, peers, rtt_ms).clip(-MAX_ERROR, MAX_ERROR)
    values, noise = residuals, np.full(measured, NOISE)
    if neighbours:
        borrowed = _borrow(own, seen, neighbours)
        seen, values, noise = map(np.concatenate, zip((seen, values, noise), borrowed, strict=True))
    covariance = knots.kernel(geometry.distances(seen, seen))
    weights, left_out = _solve(covariance, noise * _suspicion(values), values)
    for _ in range(ROUNDS - 1):
        weights, left_out = _solve(covariance, noise * _distrust(left_out), values)
    errors = np.abs(left_out[:measured])
    widths = _half_widths(errors, residuals, covariance[:, :measured] ** 2)
    rows = np.vstack([seen.T, weights, widths])
    return Correction(rows, residuals, errors, float(widths[:measured].mean()))


def _half_widths(errors: Floats, residuals: Floats, nearby: Floats) -> Floats:
    """What each knot says of the interval around it. ``nearby`` is [knot, measured knot].

    Intervals follow the mean left-out error nearby, times a factor for how heavy this host's
    tails are: a high quantile of each error over what the other knots would have said of it.
    """
    measured = len(errors)
    errors = np.minimum(errors, MAX_ERROR) + LEAST_ERROR
    np.fill_diagonal(nearby, 0)
    local = (nearby @ errors + WIDTH_PRIOR * errors.mean()) / (nearby.sum(axis=1) + WIDTH_PRIOR)
    tails = np.sort(errors / local[:measured])[int(TAIL_QUANTILE * measured)] ** TAIL_TRUST
    before = np.minimum(np.abs(residuals) + LEAST_ERROR, 0.5).sum()
    unexplained = (np.minimum(errors, 0.5).sum() / before) ** BLEND_GAIN
    factor = WIDTH * tails * unexplained * (1 + (OVERFITTED / measured) ** 3)
    widths: Floats = factor * np.concatenate([errors, local[measured:]])
    return widths


def _suspicion(residuals: Floats) -> Floats:
    """A milder distrust, for before the correction has said which residuals it can explain."""
    return np.sqrt(_distrust(residuals / 3))


def _distrust(error: Floats) -> Floats:
    return (1 + (error / np.where(error > 0, SLOW, FAST)) ** 2) ** 2


def _solve(covariance: Floats, noise: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The knots' weights, and the error at each when it is left out."""
    precision = np.linalg.inv(covariance + np.diag(noise))
    weights = precision @ values
    return weights, weights / precision.diagonal()


def _borrow(
    own: Floats, seen: Floats, neighbours: Sequence[Neighbour]
) -> tuple[Floats, Floats, Floats]:
    """The bearings, residuals and variances of the neighbours' measurements that add the most."""
    lent = [measurements_of(neighbour.position) for neighbour in neighbours]
    coords, values = map(np.concatenate, zip(*lent, strict=True))
    away_ms = np.repeat(
        [_away_ms(own, neighbour) for neighbour in neighbours], [len(r) for _, r in lent]
    )
    noise = NOISE + NEIGHBOUR_NOISE * away_ms / geometry.straight_ms(own, coords)
    theirs = knots.bearings(own, coords)
    unknown = 1.1 - knots.kernel(geometry.distances(theirs, seen).min(axis=1)) ** 2
    gain = unknown * NOISE / (noise * _suspicion(values))
    best = np.argsort(-gain)[: min(knots.MAX_KNOTS - len(seen), (gain > LEAST_GAIN).sum())]
    return theirs[best], values[best].clip(-MAX_ERROR, MAX_ERROR), noise[best]


def _away_ms(own: Floats, neighbour: Neighbour) -> float:
    """How far the neighbour's routes may differ. It cannot claim to be nearer than it measures."""
    coord = coord_of(neighbour.position)
    longer = max(float(geometry.straight_ms(own, coord)), neighbour.rtt_ms)
    return float(longer - own[HEIGHT] - coord[HEIGHT] + 0.1 * neighbour.rtt_ms)
