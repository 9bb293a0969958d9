"""What the fleet's measurements show of its answers.

The model is never fitted to a swept pair, so each is a fair test of its prediction. Half of those
pairs set the width of intervals, and the other half say how good predictions and intervals are.
"""

import math
from collections import deque
from collections.abc import Iterator
from typing import get_args

import numpy as np
from cachetools import FIFOCache

from ncsd.limits import MAX_DRIFT, ModelName
from ncsd.mesh.table import AUDIT, STEADY, rtts_of
from ncsd.positioning import Position
from ncsd.positioning.model.prediction import predict_pairs
from ncsd.server.registry import Registry
from ncsd.service.records import Record
from ncsd.solvers.arrays import Floats
from ncsd.wire.status import Accuracy, Learning

COVERAGE = 0.9
# Each look tests so many pairs of so many hosts. Looks come sooner until KEPT tests are held.
HOSTS, PAIRS = 32, 8
KEPT = 4096
LOOK_S = 1.0, 5.0
FEWEST = 200
WIDENING = 0.25, 2.5
# A host is taken for a liar, and left out, if this share of at least so many of its pairs miss.
LIAR = 0.7, 6
# The share of pairs that are measured is counted among this many hosts.
COUNTED_HOSTS = 160
# Until so much is measured, only pairs that were drawn at random stand for the rest.
MOSTLY_MEASURED = 0.9
HISTORY = 120
# With this log half-width around measurements, RTTs have spikes that the rows leave out. A
# prediction's interval is then at least this share of that.
RESTLESS_DRIFT, _OF_DRIFT = 0.5, 0.85

_MODELS: tuple[ModelName, ...] = get_args(ModelName)


class Calibration:
    """Sets the memory's ``widening`` and ``asymmetry``, and its table's ``two_way``.

    ``accuracy`` is None at first.
    """

    def __init__(self, registry: Registry, rng: np.random.Generator) -> None:
        self.accuracy: Accuracy | None = None
        self.share = 0.0
        self._registry, self._memory, self._rng = registry, registry.memory, rng
        # By pair: for each model, the log of the prediction over the RTT, and the interval's width.
        self._tests: FIFOCache[tuple[int, int], list[float]] = FIFOCache(KEPT)
        self._history: deque[tuple[float, float]] = deque()
        self._history_gap_s = self._look_at = self._count_at = 0.0
        self._counted: list[str] = []
        self._counted_of = 0

    def learning(self) -> Learning:
        now = self._registry.clock()
        history = tuple((round(now - at, 1), round(share, 4)) for at, share in self._history)
        return Learning(share=round(self.share, 4), history=history)

    def tend(self) -> Iterator[None]:
        """Run it often. It works every few seconds, and pauses after every few milliseconds."""
        now = self._registry.clock()
        if now >= self._count_at:
            self._count_at = now + LOOK_S[len(self._registry.members) > COUNTED_HOSTS // 4]
            yield from self._count(now)
        elif now >= self._look_at:
            held = len(self._tests)
            drawn = list(self._draw())
            yield
            self._test(drawn)
            self._look_at = now + LOOK_S[len(self._tests) == held > 0]
            yield
            self._judge()

    def _draw(self) -> Iterator[tuple[Record, Record, float]]:
        table, directory = self._memory.table, self._registry.directory
        for record in directory.sample(HOSTS, self._rng):
            identities, codes, _ = table.columns(record.identity)
            rtts_ms = rtts_of(codes)
            usable = np.isfinite(rtts_ms) & (codes < STEADY)
            if self.share < MOSTLY_MEASURED:
                usable &= codes & AUDIT > 0
            for at in self._rng.permutation(np.flatnonzero(usable))[:PAIRS]:
                other = directory.by_identity.get(int(identities[at]))
                if (
                    other
                    and not other.target
                    and table.code(other.identity, record.identity) < STEADY
                ):
                    yield record, other, float(rtts_ms[at])

    def _test(self, drawn: list[tuple[Record, Record, float]]) -> None:
        pairs: dict[tuple[int, int], tuple[Position, Position]] = {}
        true_ms = []
        for a, b, rtt_ms in drawn:
            if a.position and b.position and a.position.epoch == b.position.epoch:
                pairs[a.identity, b.identity] = a.position, b.position
                true_ms.append(rtt_ms)
        guesses = zip(*(predict_pairs(list(pairs.values()), m) for m in _MODELS), strict=True)
        for key, rtt_ms, by_model in zip(pairs, true_ms, guesses, strict=True):
            ratios = [r for g in by_model if g for r in (g.rtt_ms / rtt_ms, g.high_ms / g.rtt_ms)]
            self._tests[key] = [math.log(ratio) for ratio in ratios]

    def _judge(self) -> None:
        if len(self._tests) < FEWEST:
            return
        ends, tests = np.array(list(self._tests), np.uint64), np.array(list(self._tests.values()))
        errors, reach = tests[:, ::2], np.abs(tests[:, ::2]) / np.maximum(tests[:, 1::2], 1e-6)
        model = self._registry.settings.model
        served = _MODELS.index(model)
        _, hosts = np.unique(ends, return_inverse=True)
        missed = reach[:, served] > max(1.0, self._memory.widening.get(model, 1.0))
        counts, misses = np.bincount(hosts.ravel()), np.bincount(hosts.ravel(), missed.repeat(2))
        honest = ~((counts >= LIAR[1]) & (misses > LIAR[0] * counts))[hosts].any(axis=1)
        setting = (ends[:, 0] ^ ends[:, 1]) & np.uint64(2) == 0
        if min((setting & honest).sum(), (~setting).sum()) < FEWEST // 4:
            return
        factors = np.quantile(reach[setting & honest], COVERAGE, axis=0)
        drawn = self._registry.directory.sample(HOSTS, self._rng)
        if drawn and (drift := np.median([*map(self._memory.drift, drawn)])) > RESTLESS_DRIFT:
            factors = np.maximum(factors, _OF_DRIFT * drift / np.median(tests[:, 1::2], axis=0))
        factors = factors.clip(*WIDENING)
        self._memory.widening = dict(zip(_MODELS, factors.round(3).tolist(), strict=True))
        median, p90 = np.quantile(np.abs(np.expm1(errors[~setting, served])), [0.5, 0.9]).tolist()
        inside = reach[~setting, served] <= factors[served]
        self.accuracy = Accuracy(
            samples=len(inside), median_error=median, p90_error=p90, coverage=float(inside.mean())
        )

    def _count(self, now: float) -> Iterator[None]:
        registry, memory = self._registry, self._memory
        records = registry.directory.records
        # The sample changes slowly, so that the share does not flicker, unless the fleet has grown.
        if len(records) > 1.1 * self._counted_of:
            self._counted, self._counted_of = [], len(records)
        self._counted_of = min(self._counted_of, len(records))
        self._counted = [name for name in self._counted if name in records][1:]
        drawn = (record.name for record in registry.directory.sample(COUNTED_HOSTS, self._rng))
        self._counted = list(dict.fromkeys([*self._counted, *drawn]))[:COUNTED_HOSTS]
        sample = [records[name].identity for name in self._counted]
        pairs = len(sample) * (len(sample) - 1)
        yield
        own_ms = memory.table.own_all(sample, sample)
        np.fill_diagonal(own_ms, np.nan)  # a report may name its own host
        yield
        known = ~np.isnan(own_ms)
        self.share = float(
            (known | known.T if memory.table.two_way else known).sum() / max(pairs, 1)
        )
        if pairs and (not self._history or now - self._history[-1][0] >= self._history_gap_s):
            self._history.append((now, self.share))
            if len(self._history) > HISTORY:
                self._history = deque(list(self._history)[::2])
                self._history_gap_s = 2 * max(self._history_gap_s, LOOK_S[1])
        landmarks = [records[name].identity for name in registry.plan.members if name in records]
        gaps = np.concatenate([_gaps(own_ms), _gaps(memory.table.own_all(landmarks, landmarks))])
        if len(gaps) >= FEWEST // 4:
            typical, widest = np.quantile(gaps, [0.5, 0.92]).tolist()
            memory.asymmetry = min(widest, MAX_DRIFT)
            error = self.accuracy.median_error if self.accuracy else None
            memory.table.two_way = typical <= max(error or math.inf, 0.1)


def _gaps(rtt_ms: Floats) -> Floats:
    """The log differences between the two directions, but of hosts that disagree with everyone."""
    usable = np.isfinite(rtt_ms) & (rtt_ms > 0)
    logs = np.log(rtt_ms, where=usable, out=np.zeros(rtt_ms.shape))
    gaps, both = np.abs(logs - logs.T), usable & usable.T
    if not both.any():
        return np.empty(0)
    wild = both & (gaps > max(0.4, 4 * float(np.median(gaps[both]))))
    honest = 2 * wild.sum(axis=1) <= both.sum(axis=1)
    found: Floats = gaps[np.triu(both & honest & honest[:, None])]
    return found
