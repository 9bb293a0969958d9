"""The round-trip time between two hosts, from their positions alone."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from ncsd.positioning.correction import kernel
from ncsd.positioning.position import MAX_RTT_MS, MIN_RTT_MS, Position
from ncsd.solvers.arrays import Floats

ModelName = Literal["auto", "refined", "rnc"]


class Prediction(NamedTuple):
    """An RTT, its 90% interval, and the model that gave it."""

    rtt_ms: float
    low_ms: float
    high_ms: float
    model: Literal["refined", "rnc"]


class Predictions(NamedTuple):
    """Arrays of [source, target], NaN where the two positions are not comparable."""

    rtt_ms: Floats
    low_ms: Floats
    high_ms: Floats


def _correction(host: Position, points: Floats) -> tuple[Floats, Floats]:
    near = kernel(cdist(points, host.anchors_ms) / host.scale_ms)
    return near @ host.weights, 1 / (1.05 - near.max(axis=1, initial=0) ** 2)


def predict(a: Position, b: Position, model: ModelName = "auto") -> Prediction | None:
    """The RTT from ``a`` to ``b``, or None if their epochs differ."""
    rtt, low, high = (float(part[0, 0]) for part in predict_matrix([a], [b], model))
    if math.isnan(rtt):
        return None
    better = a.rnc_error + b.rnc_error < 0.7 * (a.refined_error + b.refined_error)
    return Prediction(
        rtt, low, high, "rnc" if model == "rnc" or (model == "auto" and better) else "refined"
    )


def predict_matrix(
    sources: Sequence[Position], targets: Sequence[Position], model: ModelName = "auto"
) -> Predictions:
    """``predict`` for every source and target."""
    if not sources or not targets:
        return Predictions(*np.empty((3, len(sources), len(targets))))

    def both(name: str) -> tuple[Floats, Floats]:
        first, second = (np.array([getattr(p, name) for p in side]) for side in (sources, targets))
        return first, second

    here, there = both("point_ms")
    mean_a, precision_a = np.stack([_correction(p, there) for p in sources], axis=1)
    mean_b, precision_b = np.stack([_correction(p, here) for p in targets], axis=2)
    shift = (mean_a * precision_a + mean_b * precision_b) / (precision_a + precision_b)
    refined = (cdist(here, there) + np.add.outer(*both("height_ms"))) * np.exp(shift.clip(-3, 3))
    refined_error = np.add.outer(*both("refined_error"))
    rnc_error = np.add.outer(*both("rnc_error"))
    use_rnc = (model == "rnc") | ((model == "auto") & (rnc_error < 0.7 * refined_error))
    rnc = both("outgoing")[0] @ both("incoming")[1].T
    rtt = np.where(use_rnc, rnc, refined).clip(MIN_RTT_MS, MAX_RTT_MS)
    first, second = both("epoch")
    rtt[first[:, None] != second] = np.nan
    factor = np.exp(np.minimum(1.2 * np.where(use_rnc, rnc_error, refined_error), 5))
    return Predictions(rtt, rtt / factor, rtt * factor)
