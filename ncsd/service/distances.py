"""The answer for a pair of records: a measurement if either end has one, else a prediction."""

import asyncio
import math
import time
from collections.abc import Iterable, Sequence

import numpy as np

from ncsd.positioning import ModelName, Position, predict_matrix
from ncsd.positioning.model.prediction import predict_pairs
from ncsd.service.records import Record
from ncsd.wire.answers import Distance, Matrix, Source
from ncsd.wire.codec import checked
from ncsd.wire.problems import NotPositioned

# Answers are given to a tenth of a microsecond, and are never zero between two hosts.
_STEPS = 10_000
# Under load, the requests in flight gather within this many turns; an idle turn is very short.
_TURNS_TO_GATHER = 12
_SOURCES: tuple[Source, ...] = ("predicted", "measured", "unreachable")

_Pair = tuple[Record, Record]
# rtt_ms (infinite if unreachable), low_ms, high_ms, source, model
_Estimate = tuple[float, float, float, Source, str | None]


class Batcher:
    """Works out together the distances that are asked for within a few turns of the event loop."""

    def __init__(self) -> None:
        self._waiting: dict[ModelName, list[tuple[_Pair, asyncio.Future[_Estimate | None]]]] = {}

    async def distance(self, a: Record, b: Record, model: ModelName) -> Distance:
        loop = asyncio.get_running_loop()
        if model not in self._waiting:
            self._waiting[model] = []
            loop.call_soon(self._work, model, _TURNS_TO_GATHER)
        self._waiting[model].append(((a, b), future := loop.create_future()))
        if (estimate := await future) is None:
            raise _incomparable(a, b)
        return _answer(a, b, estimate)

    def _work(self, model: ModelName, turns_left: int) -> None:
        if turns_left:
            asyncio.get_running_loop().call_soon(self._work, model, turns_left - 1)
            return
        waiting = self._waiting.pop(model)
        estimates = _estimates([pair for pair, _ in waiting], model)
        for (_, future), estimate in zip(waiting, estimates, strict=True):
            if not future.cancelled():
                future.set_result(estimate)


def nearest(a: Record, candidates: Iterable[Record], k: int, model: ModelName) -> list[Distance]:
    """The ``k`` nearest of the candidates that there is an answer for."""
    pairs = [(a, b) for b in candidates if b.name != a.name]
    found = [(e, b) for (_, b), e in zip(pairs, _estimates(pairs, model), strict=True) if e]
    found.sort(key=lambda pair: (pair[0][0], pair[1].name))
    return [_answer(a, b, estimate) for estimate, b in found[:k]]


def matrix(records: Sequence[Record], model: ModelName) -> Matrix:
    """The answer for every pair. It only reads the records, so it may run on a thread."""
    unique = list({record.name: record for record in records}.values())
    places = {record.name: place for place, record in enumerate(unique)}
    positions = [position_of(record) for record in unique]
    rtt_ms = predict_matrix(positions, positions, model).rtt_ms

    linked_ms = np.full(rtt_ms.shape, np.nan)
    for row, record in enumerate(unique):
        for link in record.links():
            if link.name in places:
                linked_ms[row, places[link.name]] = np.inf if link.rtt_ms is None else link.rtt_ms
    linked_ms = np.where(np.isnan(linked_ms), linked_ms.T, linked_ms)
    source = (~np.isnan(linked_ms)).astype(int) + np.isinf(linked_ms)
    rtt_ms = np.rint(np.where(source > 0, linked_ms, rtt_ms) * _STEPS).clip(1) / _STEPS
    np.fill_diagonal(rtt_ms, 0)
    np.fill_diagonal(source, _SOURCES.index("measured"))
    for row, column in np.argwhere(np.isnan(rtt_ms))[:1]:
        raise _incomparable(unique[row], unique[column])

    order = [places[record.name] for record in records]
    rows = [(rtt_ms[row, order].tolist(), source[row, order].tolist()) for row in order]
    return Matrix.model_construct(
        hosts=[record.name for record in records],
        rtt_ms=[[None if value == math.inf else value for value in values] for values, _ in rows],
        source=[[_SOURCES[kind] for kind in kinds] for _, kinds in rows],
    )


def position_of(record: Record) -> Position:
    if record.position is None:
        raise NotPositioned(
            f"host {record.name!r} is registered but not positioned yet; try again in a few "
            "seconds, and if it stays so, run 'ncsd status' against it"
        )
    return record.position


def _estimates(pairs: Sequence[_Pair], model: ModelName) -> list[_Estimate | None]:
    found = [_measurement(a, b) for a, b in pairs]
    unmeasured = {
        place: (a.position, b.position)
        for place, (a, b) in enumerate(pairs)
        if not found[place] and a.position and b.position
    }
    guesses = predict_pairs(list(unmeasured.values()), model)
    for place, guess in zip(unmeasured, guesses, strict=True):
        if guess:
            found[place] = guess.rtt_ms, guess.low_ms, guess.high_ms, "predicted", guess.model
    return found


def _measurement(a: Record, b: Record) -> _Estimate | None:
    if a.name == b.name:
        return 0.0, 0.0, 0.0, "measured", None
    if link := a.link_to(b.name) or b.link_to(a.name):
        if link.rtt_ms is None:
            return math.inf, 0.0, 0.0, "unreachable", None
        low_ms, high_ms = min(link.low_ms, link.rtt_ms), max(link.high_ms, link.rtt_ms)
        return link.rtt_ms, low_ms, high_ms, "measured", None
    return None


def _answer(a: Record, b: Record, estimate: _Estimate) -> Distance:
    rtt_ms, low_ms, high_ms, source, model = estimate
    reachable = source != "unreachable"
    fields = {
        "from": a.name,
        "to": b.name,
        "rtt_ms": _rounded(rtt_ms) if reachable else None,
        "low_ms": _rounded(low_ms) if reachable else None,
        "high_ms": _rounded(high_ms) if reachable else None,
        "source": source,
        "model": model,
        "age_s": _rounded(time.monotonic() - min(a.confirmed_at, b.confirmed_at)),
    }
    return checked(Distance, fields)


def _rounded(value: float) -> float:
    """Only zero gives zero. ``round`` with a number of digits is three times as slow."""
    return (round(value * _STEPS) or value > 0) / _STEPS


def _incomparable(a: Record, b: Record) -> NotPositioned:
    position_of(a)
    position_of(b)
    return NotPositioned(
        f"hosts {a.name!r} and {b.name!r} were positioned against different landmarks, and one "
        "of them is still catching up; try again in a few seconds"
    )
