"""How good predictions are, on the pairs that neither end ever probed.

Every matrix is square, [from, to]. ``probed`` is true where the row's host probed the column's.
"""

import math
from dataclasses import dataclass

import numpy as np

from ncsd.solvers.arrays import Bools, Floats

STRETCH_CANDIDATES = 20
STRETCH_DRAWS = 20_000


@dataclass(frozen=True)
class Score:
    """The figures of one run. A figure that does not exist, for lack of pairs or intervals, is NaN.

    ``pairs`` were scored, and the model had no prediction for ``unanswered``. ``stretch`` is the
    90th percentile. ``coverage`` is the share of true RTTs inside their interval, ``width`` the
    mean of ``log(high / low)``, and ``flat_width`` that of one fleet-wide factor which covers as
    many.
    """

    pairs: int
    unanswered: int
    median_error: float
    p90_error: float
    stretch: float
    coverage: float
    width: float
    flat_width: float


def score(
    true_ms: Floats,
    predicted_ms: Floats,
    probed: Bools,
    *,
    low_ms: Floats | None = None,
    high_ms: Floats | None = None,
    seed: int = 0,
) -> Score:
    """All figures at once. ``seed`` draws the candidates for the stretch."""
    scored = scored_pairs(true_ms, predicted_ms, probed)
    unanswered = int((held_out(true_ms, probed) & ~scored).sum())
    if not scored.any():
        return Score(0, unanswered, *[math.nan] * 6)
    median, p90 = np.quantile(relative_errors(true_ms, predicted_ms, probed), [0.5, 0.9]).tolist()
    stretch = float(np.quantile(stretches(true_ms, predicted_ms, probed, seed=seed), 0.9))
    intervals = math.nan, math.nan, math.nan
    if low_ms is not None and high_ms is not None:
        intervals = _intervals(*(part[scored] for part in (true_ms, predicted_ms, low_ms, high_ms)))
    return Score(int(scored.sum()), unanswered, median, p90, stretch, *intervals)


def scored_pairs(true_ms: Floats, predicted_ms: Floats, probed: Bools) -> Bools:
    """The held-out pairs that have a prediction."""
    return held_out(true_ms, probed) & np.isfinite(predicted_ms)


def relative_errors(true_ms: Floats, predicted_ms: Floats, probed: Bools) -> Floats:
    """``|predicted - true| / true`` for each scored pair."""
    scored = scored_pairs(true_ms, predicted_ms, probed)
    errors: Floats = np.abs(predicted_ms[scored] / true_ms[scored] - 1)
    return errors


def stretches(true_ms: Floats, predicted_ms: Floats, probed: Bools, *, seed: int = 0) -> Floats:
    """The true RTT of the host predicted nearest over that of the truly nearest.

    Each host chooses, many times, among 20 random hosts that it is scored against.
    """
    rng = np.random.default_rng(seed)
    draws = math.ceil(STRETCH_DRAWS / len(true_ms))
    found = [np.empty(0)]
    for host, row in enumerate(scored_pairs(true_ms, predicted_ms, probed)):
        if len(pool := np.flatnonzero(row)):
            drawn = rng.permuted(np.tile(pool, (draws, 1)), axis=1)[:, :STRETCH_CANDIDATES]
            true = true_ms[host, drawn]
            picked = true[np.arange(draws), predicted_ms[host, drawn].argmin(axis=1)]
            found.append(picked / true.min(axis=1))
    return np.concatenate(found)


def held_out(true_ms: Floats, probed: Bools) -> Bools:
    """The pairs of different hosts with a true RTT that neither end probed."""
    held: Bools = np.isfinite(true_ms) & (true_ms > 0) & ~(probed | probed.T)
    np.fill_diagonal(held, False)
    return held


def _intervals(
    true: Floats, predicted: Floats, low: Floats, high: Floats
) -> tuple[float, float, float]:
    coverage = float(((low <= true) & (true <= high)).mean())
    flat = 2 * np.quantile(np.abs(np.log(predicted / true)), coverage)
    return coverage, float(np.log(high / low).mean()), float(flat)
