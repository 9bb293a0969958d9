"""The round-trip time between two hosts, from their positions alone."""

import math
from collections.abc import Sequence
from itertools import chain, combinations_with_replacement, product
from operator import mul
from typing import Any, Literal, NamedTuple, get_args

import numpy as np

from ncsd.errors import InputError
from ncsd.limits import MAX_RTT_MS, MIN_RTT_MS, ModelName
from ncsd.positioning.model import knots
from ncsd.positioning.model.geometry import affinity, straight_ms
from ncsd.positioning.model.knots import WIDTH_PRIOR
from ncsd.positioning.model.position import ERRORS, INCOMING, OUTGOING, Position
from ncsd.positioning.model.sizes import HEIGHT, MAX_ERROR, POINT, TRAITS
from ncsd.solvers.arrays import Bools, Floats

# An end's variance is this less the squared kernel at its nearest knot.
VARIANCE = 1.1
# A refined interval's log half-width is at most this: a wider one says nothing more.
WIDEST = 2.0
# One end's error overstates that of the refined model, which blends two, but not RNC's.
RNC_MARGIN = 0.8
# Knots times pairs that are evaluated at once: few enough to stay in the processor's cache.
_BLOCK = 60_000
# The side of the squares in which very many pairs are predicted.
_TILE = 384
# Fewer pairs than the first are quicker one by one, and more than the second in several turns.
_FEW_PAIRS = 6
_MANY_PAIRS = 64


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


def predict(a: Position, b: Position, model: ModelName = "auto") -> Prediction | None:
    """The RTT from ``a`` to ``b``, or None if their epochs differ.

    ``auto`` takes the model that did better, at these two hosts, on measurements left out of its
    fit.
    """
    check_model(model)
    if a.epoch != b.epoch:
        return None
    here, there = a._numbers.tolist(), b._numbers.tolist()
    errors_a, errors_b = here[ERRORS], there[ERRORS]
    name: Literal["refined", "rnc"]
    if model == "rnc" or (model == "auto" and _rnc_is_better(errors_a, errors_b)):
        name, width = "rnc", _rnc_width(errors_a, errors_b)
        rtt_ms = sum(map(mul, here[OUTGOING], there[INCOMING]))
    else:
        rtt_ms = math.dist(here[POINT], there[POINT]) + here[HEIGHT] + there[HEIGHT]
        read_a, read_b = knots.read_pair(a._table, b._table, here, there, rtt_ms)
        name, (shift, width) = "refined", _blend(read_a, read_b, errors_a, errors_b)
        width = min(width, WIDEST)
        (s_a, t_a), (s_b, t_b) = here[TRAITS], there[TRAITS]
        rtt_ms *= math.exp(min(max(shift, -MAX_ERROR), MAX_ERROR) + s_a * s_b - t_a * t_b)
    rtt_ms = min(max(rtt_ms, MIN_RTT_MS), MAX_RTT_MS)
    factor = math.exp(width)
    return Prediction(rtt_ms, rtt_ms / factor, rtt_ms * factor, name)


def predict_matrix(
    sources: Sequence[Position], targets: Sequence[Position], model: ModelName = "auto"
) -> Predictions:
    """``predict`` from every source to every target."""
    check_model(model)
    if not len(sources) or not len(targets):
        return Predictions(*np.empty((3, len(sources), len(targets))))
    here, there = (np.array([p._numbers for p in side]) for side in (sources, targets))
    reads = None
    if model != "rnc":
        forward = _read(sources, here, there)
        backward = forward if targets is sources else _read(targets, there, here)
        reads = forward, backward.transpose(0, 2, 1)
    found, _ = _combine(here[:, None], there[None], reads, model)
    strangers = np.not_equal.outer([p.epoch for p in sources], [p.epoch for p in targets])
    for part in found:
        part[strangers] = np.nan
    return found


def predict_rtts(positions: Sequence[Position], columns: int, model: ModelName) -> Floats:
    """The RTTs of ``predict_matrix`` from every position to the first ``columns`` of them.

    It is for millions of pairs: it keeps no intervals, and may differ by a ten-thousandth.
    """
    rtt_ms = np.empty((len(positions), columns))
    first, later = (
        [slice(at, min(at + _TILE, end)) for at in range(start, end, _TILE)]
        for start, end in ((0, columns), (columns, len(positions)))
    )
    for down, across in chain(combinations_with_replacement(first, 2), product(later, first)):
        ends = positions[down], positions[across]
        here, there = (np.array([p._numbers for p in side]) for side in ends)
        reads = None if model == "rnc" else _read_roughly(*ends, here, there)
        rtt_ms[down, across] = _combine(here[:, None], there[None], reads, model)[0].rtt_ms
        if down.start < across.start:
            back, _ = _combine(there[None], here[:, None], reads and reads[::-1], model)
            rtt_ms[across, down] = back.rtt_ms.T
    epochs = [p.epoch for p in positions]
    rtt_ms[np.not_equal.outer(epochs, epochs[:columns])] = np.nan
    return rtt_ms


def predict_pairs(
    pairs: Sequence[tuple[Position, Position]], model: ModelName
) -> list[Prediction | None]:
    """``predict`` for each pair, at a third of the cost when there are dozens."""
    if len(pairs) < _FEW_PAIRS:
        return [predict(a, b, model) for a, b in pairs]
    if len(pairs) > _MANY_PAIRS:
        return predict_pairs(pairs[:_MANY_PAIRS], model) + predict_pairs(pairs[_MANY_PAIRS:], model)
    ends = [position for pair in pairs for position in pair]
    numbers = np.concatenate([p._numbers for p in ends]).reshape(len(pairs), 2, -1)
    seen = knots.bearings(numbers, numbers[:, ::-1]).reshape(len(ends), 1, -1)
    tables = np.concatenate([p._table for p in ends], dtype=float)
    terms = np.array(knots.read(tables.reshape(len(ends), -1, knots.MAX_KNOTS), seen))
    reads = None if model == "rnc" else (terms[:, ::2, 0], terms[:, 1::2, 0])
    found, by_rnc = _combine(numbers[:, 0], numbers[:, 1], reads, model)
    columns = [column.tolist() for column in (*found, by_rnc)]
    return [
        Prediction(rtt, low, high, "rnc" if rnc else "refined") if a.epoch == b.epoch else None
        for (a, b), rtt, low, high, rnc in zip(pairs, *columns, strict=True)
    ]


def _combine(
    here: Floats, there: Floats, reads: tuple[Floats, Floats] | None, model: ModelName
) -> tuple[Predictions, Bools]:
    """The predictions between numbers that broadcast, and where RNC made them.

    ``reads`` is what each end's knots say of the other, which RNC alone does not need.
    """
    errors_a, errors_b = (
        side[..., ERRORS].transpose(-1, *range(side.ndim - 1)) for side in (here, there)
    )
    rtt_ms = np.vecdot(here[..., OUTGOING], there[..., INCOMING])
    width, by_rnc = _rnc_width(errors_a, errors_b), np.ones(rtt_ms.shape, bool)
    if reads:
        shift, spread = _blend(*reads, errors_a, errors_b)
        shift = shift.clip(-MAX_ERROR, MAX_ERROR) + affinity(here, there)
        by_rnc &= model == "auto" and _rnc_is_better(errors_a, errors_b)
        rtt_ms = np.where(by_rnc, rtt_ms, straight_ms(here, there) * np.exp(shift))
        width = np.where(by_rnc, width, np.minimum(spread, WIDEST))
    rtt_ms, factor = rtt_ms.clip(MIN_RTT_MS, MAX_RTT_MS), np.exp(width)
    return Predictions(rtt_ms, rtt_ms / factor, rtt_ms * factor), by_rnc


def check_model(model: str) -> None:
    if model not in get_args(ModelName):
        raise InputError(f"there is no model {model!r}; choose auto, refined or rnc")


def _read(hosts: Sequence[Position], own: Floats, others: Floats) -> Floats:
    """What ``knots.read`` gives for each host at each other coord, as [term, host, other]."""
    terms = np.empty((4, len(own), len(others)))
    count = max(1, _BLOCK // (max(len(others), 8) * knots.MAX_KNOTS))
    for first in range(0, len(own), count):
        block = slice(first, first + count)
        tables = np.array([p._table for p in hosts[block]], float)
        terms[:, block] = knots.read(tables, knots.bearings(own[block, None], others))
    return terms


def _read_roughly(
    sources: Sequence[Position], targets: Sequence[Position], here: Floats, there: Floats
) -> tuple[Floats, Floats]:
    """What each end reads of the other, as [term, source, target], with no widths."""
    forward, backward = np.zeros((2, 4, len(here), len(there)))
    ours, theirs = (np.array([p._table for p in side]) for side in (sources, targets))
    forward[:2] = knots.read_roughly(ours, seen := knots.bearings(here[:, None], there))
    seen[..., :-1] *= -1  # the same reach, in the opposite direction
    backward[:2] = knots.read_roughly(theirs, seen.swapaxes(0, 1)).swapaxes(1, 2)
    return forward, backward


def _blend(a: Any, b: Any, errors_a: Any, errors_b: Any) -> tuple[Any, Any]:
    """The log correction and the interval's log half-width, from what each end read.

    It is plain arithmetic, so that it serves one pair's floats and a matrix's arrays alike.
    """
    shift_a, nearest_a, width_a, mass_a = a
    shift_b, nearest_b, width_b, mass_b = b
    precision_a = 1 / (VARIANCE - nearest_a * nearest_a)
    precision_b = 1 / (VARIANCE - nearest_b * nearest_b)
    # Each end's estimate is already shrunk towards zero, unless it has a knot at the very spot.
    # Taking off one prior keeps that from counting twice.
    precision = precision_a + precision_b - 1 + (nearest_a * nearest_b) ** 16
    shift = (shift_a * precision_a + shift_b * precision_b) / precision
    local_a = (abs(width_a) + WIDTH_PRIOR * errors_a[1]) / (mass_a + WIDTH_PRIOR)
    local_b = (abs(width_b) + WIDTH_PRIOR * errors_b[1]) / (mass_b + WIDTH_PRIOR)
    return shift, (local_a * local_b) ** 0.5


def _rnc_is_better(errors_a: Any, errors_b: Any) -> Any:
    return errors_a[2] + errors_b[2] < RNC_MARGIN * (errors_a[0] + errors_b[0])


def _rnc_width(errors_a: Any, errors_b: Any) -> Any:
    return (errors_a[3] + errors_b[3]) / 2
