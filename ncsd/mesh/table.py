"""What is known of pairs by measurement, by the identities of their ends: 16 bytes for each.

A node and a server hold the same table, and read it by the same rule: the pair's own direction,
else the reverse. What has neither is left to the model.
"""

import math
from array import array
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ncsd.limits import MAX_RTT_MS, MIN_RTT_MS
from ncsd.solvers.arrays import Bools, Floats, Ints

# A row's code. The host no longer measures the pair; it has no RTT yet; its probes all fail.
DROPPED, PENDING, UNREACHABLE = range(3)
# The codes from there up to this are RTTs, on a logarithmic scale.
LEVELS = 1 << 24
# Added for a pair that was drawn at random, and for one that is probed again and again.
AUDIT, STEADY = 1 << 24, 1 << 25
_LEAST = UNREACHABLE + 1
_STEP = math.log(MAX_RTT_MS / MIN_RTT_MS) / (LEVELS - 1 - _LEAST)
# A row's word has its code, and above that its time since 1970 in ticks.
_CODE_BITS = 26
_CODES = 1 << _CODE_BITS
_TICKS_PER_S = 64
_CHECKSUMS = 1 << 32
# So many rows are quicker to put in one by one.
_FEW = 24

# Rows as they travel. A time is an age there, since two hosts' clocks differ.
SENT = np.dtype([("to", "<u8"), ("code", "<u4"), ("age_s", "<f4")])

Identities = NDArray[np.uint64]
Codes = NDArray[np.uint32]


def code_of(rtt_ms: float) -> int:
    """Infinite means unreachable."""
    if rtt_ms == math.inf:
        return UNREACHABLE
    return _LEAST + round(math.log(min(max(rtt_ms, MIN_RTT_MS), MAX_RTT_MS) / MIN_RTT_MS) / _STEP)


def rtt_of(code: int) -> float:
    """Infinite for an unreachable pair, and NaN for one with no result."""
    if (level := code % LEVELS) >= _LEAST:
        return min(MIN_RTT_MS * math.exp((level - _LEAST) * _STEP), MAX_RTT_MS)
    return math.inf if level == UNREACHABLE else math.nan


def rtts_of(codes: Codes) -> Floats:
    levels = (codes % LEVELS).astype(float)
    special = np.where(levels == UNREACHABLE, np.inf, np.nan)
    return np.where(levels >= _LEAST, MIN_RTT_MS * np.exp((levels - _LEAST) * _STEP), special)


class Columns(NamedTuple):
    """One host's rows, with their times by the table's clock."""

    to: Identities
    code: Codes
    at: Floats

    @classmethod
    def unpack(cls, data: bytes, now: float) -> "Columns":
        sent = np.frombuffer(data, SENT)
        return cls(sent["to"], sent["code"] % _CODES, now - np.fmax(sent["age_s"], 0, dtype=float))

    def pack(self, now: float) -> bytes:
        sent = np.empty(len(self.to), SENT)
        sent["to"], sent["code"], sent["age_s"] = self.to, self.code, now - self.at
        return sent.tobytes()

    def where(self, wanted: Bools | Ints | slice) -> "Columns":
        return Columns(self.to[wanted], self.code[wanted], self.at[wanted])

    def joined(self, other: "Columns") -> "Columns":
        return Columns(
            np.append(self.to, other.to),
            np.append(self.code, other.code),
            np.append(self.at, other.at),
        )

    def merged(self, other: "Columns") -> "Columns":
        """Both in the order of their times, as ``Table.replace`` takes them."""
        both = self.joined(other)
        return both.where(both.at.argsort(kind="stable"))

    def steady(self) -> "Columns":
        return self.where(self.code & STEADY > 0)

    def checksum(self) -> int:
        """Of the codes. Two daemons that agree on it hold the same rows."""
        return int(((self.to | 1) * self.code).sum()) % _CHECKSUMS

    def rough_checksum(self) -> int:
        """It seldom differs unless an RTT does, by several percent."""
        levels = self.code % LEVELS
        return self._replace(code=np.where(levels < _LEAST, levels, levels >> 16) + 1).checksum()


class Reading(NamedTuple):
    """An RTT, infinite if the pair is unreachable; its time; and whether it is of the reverse."""

    rtt_ms: float
    at: float
    reverse: bool


class Rows:
    """The rows from one host. ``swept`` counts those that are not ``STEADY``.

    ``words`` has the other ends in order, and then a word for each. It is replaced whenever its
    length changes, so a thread may read it.
    """

    __slots__ = "checksum", "swept", "words"

    def __init__(self) -> None:
        self.words = array("Q")
        self.checksum = self.swept = 0

    def __len__(self) -> int:
        return len(self.words) // 2

    def word(self, to: int) -> int:
        words = self.words
        count = len(words) // 2
        at = bisect_left(words, to, 0, count)
        return words[count + at] if at < count and words[at] == to else DROPPED

    def put(self, to: int, word: int) -> bool:
        """Tells whether the row's code has changed."""
        words = self.words
        count = len(words) // 2
        at = bisect_left(words, to, 0, count)
        old = words[count + at] % _CODES if at < count and words[at] == to else DROPPED
        code, after = word % _CODES, at + bool(old)
        if old and code:
            words[count + at] = word
        elif old or code:
            keys, values = (array("Q", [each] if code else []) for each in (to, word))
            self.words = (
                words[:at] + keys + words[after : count + at] + values + words[count + after :]
            )
        self.checksum = (self.checksum + (to | 1) * (code - old)) % _CHECKSUMS
        self.swept += (0 < code < STEADY) - (0 < old < STEADY)
        return code != old


_NO_ROWS = Rows()


class Table:
    """``wall_s``, added to its owner's clock, gives the time since 1970.

    ``changes`` counts the edits of codes. Unless ``two_way``, the reverse of a swept pair is no
    better an answer than a prediction.
    """

    def __init__(self, wall_s: float) -> None:
        self.wall_s = wall_s
        self.sources: dict[int, Rows] = {}
        self.changes, self.two_way = 0, True

    def rows(self, source: int) -> Rows:
        """Not to be changed."""
        return self.sources.get(source, _NO_ROWS)

    def code(self, source: int, to: int) -> int:
        return self.rows(source).word(to) % _CODES

    def put(self, source: int, to: int, code: int, at: float) -> bool:
        """Tells whether that is another code than the row had."""
        if (rows := self.sources.get(source)) is None:
            rows = self.sources[source] = Rows()
        ticks = round(max(at + self.wall_s, 0) * _TICKS_PER_S)
        changed = rows.put(to, ticks << _CODE_BITS | code)
        self.changes += changed
        return changed

    def touch(self, source: int, to: int, at: float) -> None:
        """A later sample has borne the row out."""
        word = self.rows(source).word(to)
        if word and at > self._time_of(word):
            self.put(source, to, word % _CODES, at)

    def update(self, source: int, new: Columns) -> None:
        """``put`` for each."""
        if len(new.to) > _FEW:
            self.replace(source, self.columns(source).joined(new))
        else:
            for to, code, at in zip(*(column.tolist() for column in new), strict=True):
                self.put(source, to, code, at)

    def replace(self, source: int, new: Columns) -> None:
        """Of two rows to one host, the later in ``new`` stands."""
        order = new.to.argsort(kind="stable")
        kept = new.code[order] != DROPPED
        kept[:-1] &= new.to[order[1:]] != new.to[order[:-1]]
        to, code, at = (column[order[kept]] for column in new)
        ticks = np.rint(np.maximum(at + self.wall_s, 0) * _TICKS_PER_S).astype(np.uint64)
        rows = Rows()
        rows.words = array("Q", to.tobytes() + (ticks << _CODE_BITS | code).tobytes())[:]
        rows.checksum, rows.swept = Columns(to, code, at).checksum(), int((code < STEADY).sum())
        self.sources[source] = rows
        self.changes += 1

    def drop(self, source: int) -> None:
        self.changes += self.sources.pop(source, None) is not None

    def columns(self, source: int) -> Columns:
        to, words = np.frombuffer(self.rows(source).words, np.uint64).reshape(2, -1)
        return self._columns(to, words)

    def select(self, source: int, others: Sequence[int]) -> Columns:
        """The rows to these hosts, as ``DROPPED`` where there is none."""
        words = np.array([*map(self.rows(source).word, others)], np.uint64)
        return self._columns(np.array(others, np.uint64), words)

    def read(self, a: int, b: int, since: float = -math.inf) -> Reading | None:
        """Rows from before ``since`` do not count."""
        for source, to in (a, b), (b, a):
            word = self.rows(source).word(to)
            if word % LEVELS > PENDING and (at := self._time_of(word)) >= since:
                usable = source == a or self.two_way or word & STEADY
                return Reading(rtt_of(word), at, source != a) if usable else None
        return None

    def read_all(
        self, ours: Sequence[int], theirs: Sequence[int], since: Floats | float = -math.inf
    ) -> tuple[Floats, Bools]:
        """``read`` as [from, to]: the RTTs, NaN where there is none, and which are reverse."""
        forward = self._words(ours, theirs)
        backward = (forward if theirs is ours else self._words(theirs, ours)).T
        own, other = (
            (words % LEVELS > PENDING) & (self._time_of(words) >= since)
            for words in (forward, backward)
        )
        other &= self.two_way | (backward & STEADY > 0)
        known = own | other
        rtt_ms = np.full(known.shape, np.nan)
        rtt_ms[known] = rtts_of(np.where(own, forward, backward)[known].astype(np.uint32))
        return rtt_ms, other & ~own

    def own_all(self, ours: Sequence[int], theirs: Sequence[int]) -> Floats:
        """As ``read_all``, with no pair read in reverse."""
        return rtts_of(self._words(ours, theirs).astype(np.uint32))

    def _words(self, sources: Sequence[int], others: Sequence[int]) -> NDArray[np.uint64]:
        wanted = np.array(others, np.uint64)
        found = np.zeros((len(sources), len(others)), np.uint64)
        for place, source in enumerate(sources):
            to, words = np.frombuffer(self.rows(source).words, np.uint64).reshape(2, -1)
            if len(to):
                at = to[:-1].searchsorted(wanted)
                found[place] = words[at] * (to[at] == wanted)
        return found

    def _columns(self, to: Identities, words: NDArray[np.uint64]) -> Columns:
        return Columns(to, (words % _CODES).astype(np.uint32), self._time_of(words))

    def _time_of(self, word: Any) -> Any:
        """Of one word, or of an array of them."""
        return (word >> _CODE_BITS) / _TICKS_PER_S - self.wall_s
