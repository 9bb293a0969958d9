"""Choosing the pairs that each host sweeps.

First come those that users asked about, then the predicted nearest, then some at random, which
serve as audits, and those with the widest intervals.
"""

import math
from collections.abc import Iterator
from itertools import chain, compress, islice
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ncsd.limits import PairKind
from ncsd.mesh.table import DROPPED, LEVELS, STEADY, UNREACHABLE, Rows
from ncsd.pacing import Clock
from ncsd.positioning import Position, predict_matrix
from ncsd.server.registry import Registry
from ncsd.server.sweep.memory import AWAY_S
from ncsd.service.records import Record
from ncsd.solvers.arrays import Bools
from ncsd.wire.codec import checked
from ncsd.wire.fleet import MAX_ASSIGNED, SweepOrders, SweptHost

# A host sweeps this many of its nearest first.
NEAR = 128
# Of the rest, this share is drawn at random, and the others chosen from CHOICE times as many.
AUDITED = 1 / 3
CHOICE = 2
# Where the two directions of a pair differ by more than this log factor, each end in time sweeps
# its own.
TWO_ENDED = 0.15
# A host that has all its pairs is looked at again after this long, and one that has no room after
# ten times that.
REVIEW_S = 60.0
FULL_REVIEWS_PER_S = 5
# Plans take this share of a core at most, and may save up so many seconds of it.
_CORE_SHARE = 0.2
_SAVED_S = 0.25
_RESEND_COST_S = 1e-3
_SEARCHED = 8192
_STRANDED = 256


class _Guess(NamedTuple):
    """A pair's other end, its prediction or NaN, and the factor either way of its interval."""

    other: Record
    rtt_ms: float
    factor: float

    def described(self, kind: PairKind) -> SweptHost:
        other, rtt_ms, factor = self
        fields: dict[str, object] = {"contact": other.to_contact(), "kind": kind}
        if rtt_ms > 0:
            fields |= {
                "predicted_ms": rtt_ms,
                "low_ms": rtt_ms / factor,
                "high_ms": rtt_ms * factor,
            }
        return checked(SweptHost, fields)


class SweepPlanner:
    """``cpu_clock`` tells what plans cost. Without one, they are as good as free."""

    def __init__(
        self, registry: Registry, rng: np.random.Generator, cpu_clock: Clock = float
    ) -> None:
        self._registry, self._memory, self._rng = registry, registry.memory, rng
        self._cpu_clock, self._busy_until = cpu_clock, -math.inf

    def orders(self, record: Record, wanted: int) -> SweepOrders:
        """For a host whose report has just been taken."""
        memory, row = self._memory, self._memory.table.rows(record.identity)
        assigned: list[SweptHost] = []
        gone: list[int] = []
        agreed, affordable = memory.agrees(record), self._busy_until <= self._registry.clock()
        due = wanted and self._is_due(record, row)
        if affordable and not agreed:
            self._charge(_RESEND_COST_S)
        elif affordable and (due or record.name in memory.asked):
            started_s, records = self._cpu_clock(), self._registry.directory.records
            waiting = memory.asked.pop(record.name, ())
            asked = [records[name] for name in waiting if name in self._registry.members]
            assigned = [guess.described("asked") for guess in self._guesses(record, asked)]
            if due:
                count = min(wanted, MAX_ASSIGNED - len(assigned))
                if position := record.position:
                    assigned += self._plan(record, position, row, count, asked)
                else:
                    assigned += self._plan_stranded(record, row, count)
                gone = self._gone(record)
            self._charge(self._cpu_clock() - started_s)
        fields: dict[str, object] = {
            "assigned": assigned,
            "gone": gone,
            "resend": affordable and not agreed,
            "cuts": sum(record.name in cut.sides for cut in memory.cuts),
        }
        return checked(
            SweepOrders, fields | {"capacity": memory.capacity, "widening": memory.widening}
        )

    def _guesses(self, record: Record, others: list[Record]) -> list[_Guess]:
        if not others:
            return []
        model, widening = self._registry.settings.model, self._memory.widening
        rtt_ms, factor = np.full(len(others), np.nan), np.ones(len(others))
        if record.position and (placed := [o.position for o in others if o.position]):
            found = predict_matrix([record.position], placed, model)
            at = [other.position is not None for other in others]
            rtt_ms[at], factor[at] = found.rtt_ms[0], found.high_ms[0] / found.rtt_ms[0]
        factor **= widening.get(model, 1.0)
        return list(map(_Guess, others, rtt_ms.tolist(), factor.tolist()))

    def _is_due(self, record: Record, row: Rows) -> bool:
        member, now = self._registry.members[record.name], self._registry.clock()
        if row.swept >= self._memory.capacity:
            review_s = max(10 * REVIEW_S, len(self._registry.members) / FULL_REVIEWS_PER_S)
            return now - max(member.planned_at, member.joined_at) > review_s
        planned_for = self._memory.reporters[record.name].planned_for
        return planned_for != self._memory.arrivals or now - member.planned_at > REVIEW_S

    def _charge(self, cost_s: float) -> None:
        saved_since = self._registry.clock() - _SAVED_S
        self._busy_until = max(self._busy_until, saved_since) + cost_s / _CORE_SHARE

    def _plan(
        self, record: Record, position: Position, row: Rows, count: int, asked: list[Record]
    ) -> list[SweptHost]:
        memory, member = self._memory, self._registry.members[record.name]
        taken = {record, *asked}
        near = self._near(record, position, row, taken)
        nearest = sorted(self._guesses(record, near[: CHOICE * count]), key=attrgetter("rtt_ms"))
        assigned = [guess.described("near") for guess in nearest[:count]]
        if (left := min(count, memory.capacity - row.swept) - len(assigned)) > 0:
            free = self._free(record, position, row, taken | set(near))
            drawn = self._guesses(record, list(islice(free, CHOICE * left)))
            audits = math.ceil(AUDITED * min(left, len(drawn)))
            widest = sorted(drawn[audits:], key=attrgetter("factor"), reverse=True)
            assigned += [guess.described("audit") for guess in drawn[:audits]]
            assigned += [guess.described("wide") for guess in widest[: left - audits]]
        member.planned_at = self._registry.clock()
        has_all = len(assigned) < count
        memory.reporters[record.name].planned_for = memory.arrivals if has_all else None
        return assigned

    def _plan_stranded(self, record: Record, row: Rows, count: int) -> list[SweptHost]:
        """Hosts that reach none with a position may yet reach each other."""
        others = [o for o in self._stranded() if o is not record and not row.word(o.identity)]
        others = [other for other in others if self._is_open(record, other)]
        identities = np.array([other.identity for other in others], np.uint64)
        owned = self._owns(record, identities, np.array([other.sweeps for other in others], bool))
        chosen = list(compress(others, owned))[: min(count, self._memory.capacity - row.swept)]
        return [guess.described("near") for guess in self._guesses(record, chosen)]

    def _stranded(self) -> Iterator[Record]:
        """The hosts that have long had no position, and may be unable to probe at all."""
        registry = self._registry
        since = registry.clock() - min(REVIEW_S / 2, registry.lease_s)
        for name in islice(registry.directory.unpositioned, _STRANDED):
            if registry.members[name].joined_at < since:
                yield registry.directory.records[name]

    def _near(
        self, record: Record, position: Position, row: Rows, taken: set[Record]
    ) -> list[Record]:
        """A remote host is far from its own nearest, so in time it takes their turn too."""
        registry = self._registry
        count = min(NEAR, self._memory.capacity * 3 // 4)
        if len(registry.members) < 2 * count:
            count = len(registry.members) // 4
        near = registry.directory.near(position, count + 1, registry.settings.model)
        near = [other for other in near if not row.word(other.identity)]
        if row.swept < count or len(registry.members) < 4 * NEAR:
            identities = np.array([other.identity for other in near], np.uint64)
            owned = self._owns(record, identities, np.array([other.sweeps for other in near], bool))
            near = [other for other, own in zip(near, owned, strict=True) if own]
        return [other for other in near if other not in taken and self._is_open(record, other)]

    def _free(
        self, record: Record, position: Position, row: Rows, taken: set[Record]
    ) -> Iterator[Record]:
        """In random order, the hosts that it is to sweep and does not."""
        registry, memory = self._registry, self._memory
        known = registry.directory.by_identity
        identities, sweeps = registry.directory.identities(position.epoch)
        order = self._rng.choice(len(identities), min(len(identities), _SEARCHED), replace=False)
        order = order[
            ~np.isin(
                identities[order], memory.table.columns(record.identity).to, assume_unique=True
            )
        ]
        owned = self._owns(record, identities[order], sweeps[order])
        first = chain(map(known.get, identities[order[owned]].tolist()), self._stranded())
        for other in first:
            if (
                other
                and other not in taken
                and not row.word(other.identity)
                and self._is_open(record, other)
            ):
                taken.add(other)
                yield other
        if memory.asymmetry > TWO_ENDED:
            for other in map(known.get, identities[order].tolist()):
                if other and other not in taken:
                    yield other

    def _owns(self, record: Record, others: NDArray[np.uint64], sweeps: Bools) -> Bools:
        """A coin that both ends toss alike, so that each host owns about half of its pairs."""
        own = np.uint64(record.identity)
        owned: Bools = ((others > own) == ((others ^ own) & np.uint64(1) == 1)) | ~sweeps
        return owned

    def _is_open(self, record: Record, other: Record) -> bool:
        """Whether the other end does not measure the pair, or tries and fails."""
        return self._memory.table.code(other.identity, record.identity) % LEVELS in (
            DROPPED,
            UNREACHABLE,
        )

    def _gone(self, record: Record) -> list[int]:
        """None for a host that is new here, so that hosts which restart together keep theirs."""
        registry, memory = self._registry, self._memory
        if registry.clock() - registry.members[record.name].joined_at < AWAY_S:
            return []
        rows = memory.table.columns(record.identity)
        absent = set(rows.to[rows.code < STEADY].tolist()) - registry.directory.by_identity.keys()
        return list(absent.difference(memory.expected_back())) if absent else []
