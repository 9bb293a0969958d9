"""How far each load can be believed: counter noise, and gaps bridged in time."""

from dataclasses import dataclass

import numpy as np

from ncsd.solvers.arrays import Floats
from ncsd.solvers.traffic.network import RoutedNetwork

# Even exact counters get this much slack, so that loads which no traffic explains have a fit.
NOISE_FLOOR = 1e-4
_NOISE_SAMPLES = 500  # intervals
_NOISE_PATTERNS = 24  # of missing loads, each of which costs an eigendecomposition
_UNKNOWN_CHANGE = 0.3  # relative spread of a link's load when it was seen too rarely to tell


@dataclass(frozen=True)
class Readings:
    """Intervals x links: a value for every load, and its standard deviation."""

    values: Floats
    errors: Floats


def estimate_noise(network: RoutedNetwork, loads: Floats) -> float:
    """The counters' relative error, from links whose loads follow from other links' loads.

    It is 0 where the routing has no such links: noise then looks just like traffic.
    """
    broken = expected = 0.0
    identities: dict[bytes, Floats] = {}
    busy = loads[np.nansum(loads, axis=1) > 0]
    for row in busy[:: max(1, len(busy) // _NOISE_SAMPLES)]:
        seen = np.isfinite(row)
        if (key := seen.tobytes()) not in identities:
            if len(identities) == _NOISE_PATTERNS:
                continue
            strengths, axes = np.linalg.eigh(network.only(seen).gram(np.ones(len(network.pairs))))
            identities[key] = axes[:, strengths < 1e-11 * strengths[-1]]
        broken += np.sum((row[seen] @ identities[key]) ** 2)
        expected += np.sum(row[seen] ** 2 @ identities[key] ** 2)
    return float(np.sqrt(broken / expected)) if expected > 1e-12 else 0.0


def overall_level(loads: Floats) -> Floats:
    """Each interval's total load over the usual total of the same links."""
    seen = np.isfinite(loads)
    usual = seen @ (np.nansum(loads, axis=0) / np.maximum(seen.sum(axis=0), 1))
    known = np.flatnonzero(usual > 0)
    level = np.nansum(loads[known], axis=1) / usual[known]
    return np.asarray(np.interp(np.arange(len(loads)), known, level))


def bridge_gaps(loads: Floats, noise: float) -> Readings:
    """Fill each gap from the link's readings before and after it, following the overall level.

    The error of a filled value grows like a random walk's, up to the link's whole spread.
    """
    values, errors = loads.copy(), max(noise, NOISE_FLOOR) * loads
    level = overall_level(loads)
    for link in np.flatnonzero(np.isnan(loads).any(axis=0)):
        gaps = np.flatnonzero(np.isnan(loads[:, link]))
        seen = np.flatnonzero(np.isfinite(loads[:, link]) & (level > 0))
        known = loads[seen, link] / level[seen]
        if not len(seen):
            values[gaps, link] = errors[gaps, link] = 0.0
            continue
        spread = step = _UNKNOWN_CHANGE * known.mean()
        if len(seen) > 3:
            spread, step = known.std(), np.sqrt(np.mean(np.diff(known) ** 2 / np.diff(seen)))
        fenced = np.concatenate([[-np.inf], seen, [np.inf]])
        after = np.searchsorted(fenced, gaps)
        reach = 1 / (1 / (gaps - fenced[after - 1]) + 1 / (fenced[after] - gaps))
        error = np.maximum(np.minimum(step * np.sqrt(reach), spread), 0.01 * known.mean())
        values[gaps, link] = np.interp(gaps, seen, known) * level[gaps]
        errors[gaps, link] = error * level[gaps]
    return Readings(values, errors)
