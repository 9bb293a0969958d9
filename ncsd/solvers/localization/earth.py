"""Places hosts by latitude and longitude, and measures its own error on hidden anchors."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from ncsd.errors import InputError
from ncsd.solvers.arrays import Bools, Floats
from ncsd.solvers.localization.delay import DelayModel, Placed, arcs_km
from ncsd.solvers.localization.input import Survey, check_iterations, survey
from ncsd.solvers.localization.result import Locations, only_anchors

_FOLDS = 4
_FEWEST_ANCHORS = 4  # one to hide, and three to find it by
_COVERAGE = 0.8
_LEAST_RTT_MS, _MAX_RTT_MS = 1e-3, 1e9


def locate_on_earth(
    pairs: ArrayLike,
    rtts_ms: ArrayLike,
    known: ArrayLike,
    *,
    trust_km: float = 250.0,
    max_iterations: int = 5_000,
    progress: Callable[[int, int], None] | None = None,
) -> Locations:
    """Find hosts' latitudes and longitudes from round-trip times.

    ``known`` is hosts x 2: an anchor's latitude and longitude in degrees, and NaN for the others.
    ``pairs`` has a row of two host numbers for each RTT; of repeated ones the least counts.

    A trace is the square of a radius in km, scaled so that four in five anchors are found within
    theirs when they are hidden. A host is trusted if its radius is at most ``trust_km``.
    With under four anchors, traces are NaN and no host is trusted.
    """
    given = survey(pairs, rtts_ms, known, least=True)
    check_iterations(max_iterations)
    if not trust_km > 0:
        raise InputError(f"the radius of trust must be above 0 km, not {trust_km}")
    if len(wrong := np.flatnonzero(np.abs(given.places[:, 0]) > 90)):
        raise InputError(f"known[{wrong[0]}] has the latitude {given.places[wrong[0], 0]:g}")
    given = replace(given, values=given.values.clip(_LEAST_RTT_MS, _MAX_RTT_MS))
    found = only_anchors(given.places, given.anchored(), "delay")
    hosts = found.anchored & ~given.is_anchor
    if not hosts.any():
        return found
    placed = _place(given, hosts, max_iterations)
    x, y, z = placed.points.T
    found.positions[hosts] = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).T
    scale, typical = _calibrate(given, max_iterations, progress)
    found.traces[hosts] = (scale * placed.spreads_km) ** 2
    found.trusted[hosts] = (found.traces[hosts] <= trust_km**2) & placed.converged
    return replace(
        found, converged=placed.converged, iterations=placed.iterations, validation_error=typical
    )


def _vectors(places: Floats) -> Floats:
    lat, lon = np.radians(places).T
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _place(given: Survey, wanted: Bools, max_iterations: int) -> Placed:
    """Fit all that is joined to an anchor, and return the wanted hosts."""
    joined = given.anchored()
    pairs = joined[given.ends[:, 0]]
    ends = (np.cumsum(joined) - 1)[given.ends[pairs]]
    points, is_anchor = _vectors(given.places[joined]), given.is_anchor[joined]
    placed = DelayModel(ends, given.values[pairs], points, is_anchor).fit(max_iterations)
    rows = wanted[joined]
    return replace(placed, points=placed.points[rows], spreads_km=placed.spreads_km[rows])


def _calibrate(
    given: Survey, max_iterations: int, progress: Callable[[int, int], None] | None
) -> tuple[float, float | None]:
    """The factor from spreads to radii, and the hidden anchors' median error in km."""
    anchors = np.intersect1d(np.flatnonzero(given.is_anchor), given.ends)
    anchors = anchors[np.argsort(given.places[anchors, 1], kind="stable")]
    errors, ratios = [], []
    for fold in range(_FOLDS if len(anchors) >= _FEWEST_ANCHORS else 0):
        if progress:
            progress(fold + 1, _FOLDS + 1)
        hidden = np.isin(np.arange(len(given.places)), anchors[fold::_FOLDS])
        trial = replace(given, places=np.where(hidden[:, None], np.nan, given.places))
        hidden &= trial.anchored()
        if hidden.any():
            placed = _place(trial, hidden, max_iterations)
            missed = arcs_km(placed.points, _vectors(given.places[hidden]))
            errors += missed.tolist()
            ratios += (missed / placed.spreads_km).tolist()
    if len(errors) < _FEWEST_ANCHORS:
        return np.nan, None
    return float(np.quantile(ratios, _COVERAGE, method="weibull")), float(np.median(errors))
