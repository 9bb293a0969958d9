"""The answer for a pair of records: a measurement if there is one to trust, else a prediction."""

import asyncio
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ncsd.positioning import ModelName, Position, predict_matrix
from ncsd.positioning.model.prediction import predict_pairs, predict_rtts
from ncsd.service.memory import Memory
from ncsd.service.records import Record
from ncsd.solvers.arrays import Bools, Floats
from ncsd.wire.answers import SOURCES, Distance, Matrix
from ncsd.wire.codec import checked
from ncsd.wire.problems import NotPositioned

# Answers are given to a tenth of a microsecond, and are never zero between two hosts.
_STEPS = 10_000
# Under load, the requests in flight gather within this many turns; an idle turn is very short.
_TURNS_TO_GATHER = 12
# So many of the hosts that `nearest` gives are measured first, if they are only predicted.
_ASKED_NEAREST = 3
# Recalling takes about 200 bytes for each pair.
_RECALLED_AT_ONCE = 400_000
# In place of a model, for a pair that is only inferred to be unreachable.
_INFERRED = ""

_Pair = tuple[Record, Record]
_Kind = tuple[ModelName, bool]  # the model, and whether only it is to answer
# rtt_ms (infinite if unreachable), low_ms, high_ms, the time that age_s counts from, the model
_Estimate = tuple[float, float, float, float, str | None]


class AnswerTable(NamedTuple):
    """Answers as [from, to]. An RTT is infinite if unreachable, and NaN if there is no answer."""

    rtt_ms: Floats
    low_ms: Floats
    high_ms: Floats
    measured: Bools
    suspect: Bools


class Distances:
    """With ``predicted``, each method gives the model's answer even for a measured pair."""

    def __init__(self, memory: Memory) -> None:
        self.memory = memory
        self._waiting: dict[_Kind, dict[asyncio.Future[Distance | None], _Pair]] = {}

    async def distance(
        self, a: Record, b: Record, model: ModelName, *, predicted: bool = False
    ) -> Distance:
        """Pairs that are asked for within a few turns of the event loop are answered together."""
        loop, kind = asyncio.get_running_loop(), (model, predicted)
        if (waiting := self._waiting.get(kind)) is None:
            waiting = self._waiting[kind] = {}
            loop.call_soon(self._gather, kind, _TURNS_TO_GATHER)
        future: asyncio.Future[Distance | None] = loop.create_future()
        waiting[future] = a, b
        if (answer := await future) is None:
            raise _incomparable(a, b)
        return answer

    def nearest(
        self,
        a: Record,
        candidates: Iterable[Record],
        k: int,
        model: ModelName,
        *,
        predicted: bool = False,
    ) -> list[Distance]:
        """The ``k`` nearest of the candidates that there is an answer for."""
        others = [b for b in dict.fromkeys(candidates) if b.name != a.name]
        known = zip(
            others, self._estimates([(a, b) for b in others], model, predicted), strict=True
        )
        found = sorted(
            (e[0] == math.inf, self.memory.is_suspect(a, b), e[0], b.name, e, b)
            for b, e in known
            if e
        )
        for _, suspect, *_, estimate, b in found[: min(k, _ASKED_NEAREST) * (not predicted)]:
            if suspect or estimate[-1]:
                self.memory.ask(a, b)
        return [self._answer(a, b, estimate) for *_, estimate, b in found[:k]]

    def table(
        self,
        records: Sequence[Record],
        model: ModelName,
        *,
        to: Sequence[Record] | None = None,
        predicted: bool = False,
    ) -> AnswerTable:
        """Every pair of distinct records, or from each ``to`` each of some others.

        It only reads, so it may run on a thread.
        """
        to = records if to is None else to
        rows, columns = ([at for at, r in enumerate(side) if r.position] for side in (records, to))
        ours = [record.position for record in records if record.position]
        theirs = ours if to is records else [record.position for record in to if record.position]
        found = np.full((3, len(records), len(to)), np.nan)
        found[np.ix_(range(3), rows, columns)] = predict_matrix(ours, theirs, model)
        factor = (found[2] / found[0]) ** self.memory.widening.get(model, 1.0)
        found[1:] = found[0] / factor, found[0] * factor
        measured = np.zeros(found.shape[1:], bool)
        if not predicted:
            recalled = self.memory.recall_all(records, to)
            measured = ~np.isnan(recalled.rtt_ms)
            found = np.where(measured, recalled, found)
        if to is records:
            found[:, range(len(records)), range(len(records))] = 0
            np.fill_diagonal(measured, True)
        suspect = self.memory.suspect_all(records, to) & ~np.isinf(found[0])
        found[:, suspect & np.isnan(found[0])] = np.inf
        return AnswerTable(found[0], found[1], found[2], measured, suspect)

    def usable_rtts(
        self, records: Sequence[Record], columns: int, model: ModelName
    ) -> tuple[Floats, Bools]:
        """As ``table`` for millions of pairs, from positioned records to the first ``columns``.

        Gives the RTTs, infinite if suspect or unknown, and which of them are predicted.
        """
        to = records[:columns]
        rtt_ms = predict_rtts([*map(position_of, records)], columns, model)
        predicted, step = np.empty(rtt_ms.shape, bool), max(1, _RECALLED_AT_ONCE // columns)
        for rows in (slice(start, start + step) for start in range(0, len(records), step)):
            recalled_ms, block = self.memory.recall_all(records[rows], to).rtt_ms, rtt_ms[rows]
            predicted[rows] = np.isnan(recalled_ms)
            np.copyto(block, recalled_ms, where=~predicted[rows])
            block[np.isnan(block) | self.memory.suspect_all(records[rows], to)] = np.inf
        own = range(columns), range(columns)
        rtt_ms[own], predicted[own] = 0, False
        return rtt_ms, predicted

    def measured_by_source(self, records: Sequence[Record], columns: int) -> Bools:
        """Which of the ``usable_rtts`` the first host has measured itself."""
        step = max(1, _RECALLED_AT_ONCE // columns)
        blocks = (records[start : start + step] for start in range(0, len(records), step))
        own = np.concatenate([self.memory.measured_by(rows, records[:columns]) for rows in blocks])
        own[range(columns), range(columns)] = True
        return own

    def matrix(
        self, records: Sequence[Record], model: ModelName, *, predicted: bool = False
    ) -> Matrix:
        """``table`` as a message, in which a host may stand twice."""
        unique = list({record.name: record for record in records}.values())
        places = {record.name: place for place, record in enumerate(unique)}
        table = self.table(unique, model, predicted=predicted)
        source = np.where(np.isinf(table.rtt_ms), 2, ~table.measured)  # places in SOURCES
        rtt_ms = np.rint(table.rtt_ms * _STEPS).clip(1) / _STEPS
        np.fill_diagonal(rtt_ms, 0)
        for row, column in np.argwhere(np.isnan(rtt_ms))[:1]:
            raise _incomparable(unique[row], unique[column])

        order = [places[record.name] for record in records]
        rows = [(rtt_ms[row, order].tolist(), source[row, order].tolist()) for row in order]
        return Matrix.model_construct(
            hosts=[record.name for record in records],
            rtt_ms=[[None if ms == math.inf else ms for ms in values] for values, _ in rows],
            source=[[SOURCES[kind] for kind in kinds] for _, kinds in rows],
            suspect=[np.flatnonzero(table.suspect[row, order]).tolist() for row in order]
            if table.suspect.any()
            else [],
            targets=[record.name for record in unique if record.target],
        )

    def _gather(self, kind: _Kind, turns_left: int) -> None:
        if turns_left:
            asyncio.get_running_loop().call_soon(self._gather, kind, turns_left - 1)
            return
        waiting = self._waiting.pop(kind)
        try:
            answers = self._answers(list(waiting.values()), *kind)
        except Exception as error:  # noqa: BLE001 - else its callers would wait for ever
            for future in waiting:
                if not future.done():
                    future.set_exception(error)
        else:
            for future, answer in zip(waiting, answers, strict=True):
                if not future.done():
                    future.set_result(answer)

    def _answers(
        self, pairs: list[_Pair], model: ModelName, predicted: bool
    ) -> list[Distance | None]:
        estimates = zip(pairs, self._estimates(pairs, model, predicted), strict=True)
        answers = [estimate and self._answer(a, b, estimate) for (a, b), estimate in estimates]
        for (a, b), answer in zip(pairs, answers, strict=True):
            if answer and (answer.model or answer.suspect) and not predicted:
                self.memory.ask(a, b)
        return answers

    def _estimates(
        self, pairs: list[_Pair], model: ModelName, predicted: bool
    ) -> list[_Estimate | None]:
        known = [self._measured(a, b, predicted) for a, b in pairs]
        unmeasured = [pair for pair, estimate in zip(pairs, known, strict=True) if not estimate]
        guesses = iter(self._predicted(unmeasured, model))
        return [estimate or next(guesses) for estimate in known]

    def _measured(self, a: Record, b: Record, predicted: bool) -> _Estimate | None:
        if a.name == b.name:
            return 0.0, 0.0, 0.0, a.confirmed_at, None
        found = None if predicted else self.memory.recall(a, b)
        return found and (found.rtt_ms, found.low_ms, found.high_ms, found.measured_at, None)

    def _predicted(self, pairs: Sequence[_Pair], model: ModelName) -> list[_Estimate | None]:
        widening = self.memory.widening.get(model, 1.0)
        placed = [(a.position, b.position) for a, b in pairs if a.position and b.position]
        guesses = iter(predict_pairs(placed, model))
        found: list[_Estimate | None] = []
        for a, b in pairs:
            if guess := next(guesses) if a.position and b.position else None:
                rtt_ms, _, high_ms, name = guess
                factor, at = (high_ms / rtt_ms) ** widening, min(a.confirmed_at, b.confirmed_at)
                found.append((rtt_ms, rtt_ms / factor, rtt_ms * factor, at, name))
            elif self.memory.is_suspect(a, b):  # which may be why there is no prediction
                found.append((math.inf, math.inf, math.inf, self.memory.clock(), _INFERRED))
            else:
                found.append(None)
        return found

    def _answer(self, a: Record, b: Record, estimate: _Estimate) -> Distance:
        rtt_ms, low_ms, high_ms, at, model = estimate
        reachable = rtt_ms < math.inf
        suspect = (reachable or model == _INFERRED) and self.memory.is_suspect(a, b)
        fields: dict[str, object] = {
            "from": a.name,
            "to": b.name,
            "rtt_ms": _rounded(rtt_ms) if reachable else None,
            "low_ms": _rounded(low_ms) if reachable else None,
            "high_ms": _rounded(high_ms) if reachable else None,
            "source": "predicted" if model else "measured" if reachable else "unreachable",
            "model": model or None,
            "suspect": suspect,
            "age_s": _rounded(max(self.memory.clock() - at, 0.0)),
            "targets": (),  # pydantic is slow to copy a default
        }
        if a.target or b.target:
            fields["targets"] = list({end.name: end for end in (a, b) if end.target})
        return checked(Distance, fields)


def position_of(record: Record) -> Position:
    if record.position is None and record.target:
        raise NotPositioned(
            f"target {record.name!r} has no position, so only measurements answer for it: ask "
            "with --max-age or 'max_age_s'. 'ncsd target list' says why it has none"
        )
    if record.position is None:
        raise NotPositioned(
            f"host {record.name!r} is registered but not positioned yet; try again in a few "
            "seconds, and if it stays so, run 'ncsd status' against it"
        )
    return record.position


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
