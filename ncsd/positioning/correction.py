"""Fitting a host's correction: a Gaussian process over its log residuals, by bearing.

It captures detours that no geometry can. Leaving each measurement out in turn, which costs
nothing here, shows both the outliers and how well the host predicts what it has not measured.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from ncsd.positioning import anchors, geometry
from ncsd.positioning.anchors import WIDTH_PRIOR
from ncsd.positioning.limits import HEIGHT, MAX_ERROR
from ncsd.positioning.position import Position, measurements_of, place_of
from ncsd.solvers.arrays import Floats

# A measurement's variance, over the kernel's. It grows steeply once the others predict the
# measurement worse than SLOW (if it is too slow) or FAST, which takes ROUNDS solves to find.
NOISE = 0.1
SLOW = 0.18
FAST = 0.25
ROUNDS = 3
# How many of its nearest references lend a host their measurements.
LENDERS = 4
# A borrowed one has this much more variance for each share of its RTT that the lender is away.
LENDER_NOISE = 10.0
# One that would add less than this share of what an own measurement adds is not worth an anchor.
LEAST_GAIN = 0.05

# One host's quantile is noisy, so only this power of it is used.
TAIL_QUANTILE = 0.86
TAIL_TRUST = 0.6
# Where one end's correction explains much, the other end's explains more still.
BLEND_GAIN = 0.2
# A place fits about this many measurements whatever they are, so their errors say too little.
OVERFITTED = 8
# Sets the coverage to 90%.
WIDTH = 1.49
LEAST_ERROR = 5e-4


class Lender(NamedTuple):
    """A near reference's position, and the measured RTT to it."""

    position: Position
    rtt_ms: float


class Correction(NamedTuple):
    """``rows`` as for ``anchors.table_of``, and each measurement's residual and left-out error.

    ``width`` is the log half-width of the host's typical interval.
    """

    rows: Floats
    residuals: Floats
    errors: Floats
    width: float


def fit_correction(
    own: Floats, peers: Floats, rtt_ms: Floats, lenders: Sequence[Lender] = ()
) -> Correction:
    """The correction of the host at ``own``, from at most ``MAX_MEASURED`` peers."""
    measured = len(peers)
    seen = anchors.bearings(own, peers)
    residuals = geometry.residuals(own, peers, rtt_ms).clip(-MAX_ERROR, MAX_ERROR)
    values, noise = residuals, np.full(measured, NOISE)
    if lenders:
        borrowed = _borrow(own, seen, lenders)
        seen, values, noise = map(np.concatenate, zip((seen, values, noise), borrowed, strict=True))
    covariance = anchors.kernel(geometry.distances(seen, seen))
    weights, left_out = _solve(covariance, noise * _suspicion(values), values)
    for _ in range(ROUNDS - 1):
        weights, left_out = _solve(covariance, noise * _distrust(left_out), values)
    errors = np.abs(left_out[:measured])
    widths = _half_widths(errors, residuals, covariance[:, :measured] ** 2)
    rows = np.vstack([seen.T, weights, widths])
    return Correction(rows, residuals, errors, float(widths[:measured].mean()))


def _half_widths(errors: Floats, residuals: Floats, nearby: Floats) -> Floats:
    """What each anchor says of the interval around it. ``nearby`` is [anchor, measured anchor].

    Intervals follow the mean left-out error nearby, times a factor for how heavy this host's
    tails are: a high quantile of each error over what the other anchors would have said of it.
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
    """The anchors' weights, and the error at each when it is left out."""
    noisy = covariance.copy()
    noisy.ravel()[:: len(noise) + 1] += noise
    root = dtrtri(dpotrf(noisy.T, lower=1, overwrite_a=1)[0], lower=1, overwrite_c=1)[0]
    weights = root @ values @ root
    return weights, weights / np.vecdot(root.T, root.T)


def _borrow(own: Floats, seen: Floats, lenders: Sequence[Lender]) -> tuple[Floats, Floats, Floats]:
    """The bearings, residuals and variances of the lenders' measurements that add the most."""
    lent = [measurements_of(lender.position) for lender in lenders]
    places, values = map(np.concatenate, zip(*lent, strict=True))
    away_ms = np.repeat([_away_ms(own, lender) for lender in lenders], [len(r) for _, r in lent])
    noise = NOISE + LENDER_NOISE * away_ms / geometry.straight_ms(own, places)
    theirs = anchors.bearings(own, places)
    unknown = 1.1 - anchors.kernel(geometry.distances(theirs, seen).min(axis=1)) ** 2
    gain = unknown * NOISE / (noise * _suspicion(values))
    best = np.argsort(-gain)[: min(anchors.MAX_ANCHORS - len(seen), (gain > LEAST_GAIN).sum())]
    return theirs[best], values[best].clip(-MAX_ERROR, MAX_ERROR), noise[best]


def _away_ms(own: Floats, lender: Lender) -> float:
    """How far the lender's routes may differ. It cannot claim to be nearer than it measures."""
    place = place_of(lender.position)
    longer = max(float(geometry.straight_ms(own, place)), lender.rtt_ms)
    return float(longer - own[HEIGHT] - place[HEIGHT] + 0.1 * lender.rtt_ms)
