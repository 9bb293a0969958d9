"""Judging fills by given entries that were hidden from the fit, and choosing a rank by them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ncsd.errors import InputError
from ncsd.solvers.arrays import Bools, Floats, Ints

FITTING, CHOOSING, SCORING = range(3)  # what a given entry is used for
SHARE = 0.1  # of the given entries choose, and as many others score
LEAST_ENTRIES = 10
EXACT = 1e-5  # errors that differ by less are equal

_MOST_ENTRIES = 50_000  # more would cost the fit its data, and tell no more
_LEAST_RUNS = 20
_SHOWN = 4000
_WORTHWHILE = 0.95  # times the error of column means
_TIE = 1.01
_PATIENCE = 3  # ranks in a row that gain nothing


@dataclass
class FillScore:
    """Errors are summed absolute errors over the summed absolute values of the same entries."""

    entries: int = 0
    sample: Floats = field(default_factory=lambda: np.empty((0, 3)))
    """Some entries, evenly drawn: the given value, its fill and its column's mean."""
    _sums: Floats = field(default_factory=lambda: np.zeros(4))
    _unit: float = 0.0
    _stride: int = 1

    def add(self, given: Floats, fills: Floats, means: Floats) -> None:
        self._unit = self._unit or float(np.abs(given).max(initial=0.0))
        with np.errstate(over="ignore", invalid="ignore"):
            sizes, ours, theirs = np.abs([given, fills - given, means - given]) / (self._unit or 1)
            self._sums += np.sum([sizes, ours, theirs, (theirs - ours) ** 2], axis=1)
        drawn = np.column_stack([given, fills, means])[-self.entries % self._stride :: self._stride]
        self.sample = np.vstack([self.sample, drawn])
        self.entries += len(given)
        while len(self.sample) > _SHOWN:
            self.sample, self._stride = self.sample[::2], 2 * self._stride

    @property
    def error(self) -> float:
        return float(self._sums[1] / (self._sums[0] or 1.0))

    @property
    def column_means_error(self) -> float:
        return float(self._sums[2] / (self._sums[0] or 1.0))

    @property
    def beats_column_means(self) -> bool:
        """By enough to matter, and by more than twice what chance would give."""
        _, ours, theirs, squares = self._sums
        return bool(ours < _WORTHWHILE * theirs and theirs - ours > 2 * math.sqrt(squares))


@dataclass(frozen=True)
class Entries:
    rows: Ints
    columns: Ints
    values: Floats
    shape: tuple[int, int]

    @classmethod
    def of_table(cls, table: Floats) -> Self:
        rows, columns = np.nonzero(~np.isnan(table))
        return cls(rows, columns, table[rows, columns], (table.shape[0], table.shape[1]))

    @property
    def at(self) -> tuple[Ints, Ints]:
        return self.rows, self.columns

    def only(self, kept: Bools) -> "Entries":
        return Entries(self.rows[kept], self.columns[kept], self.values[kept], self.shape)

    def table(self) -> Floats:
        table = np.full(self.shape, np.nan)
        table[self.at] = self.values
        return table


class HeldOut:
    """The given entries in three parts. Those that score take no part in any choice."""

    def __init__(self, given: Entries, seed: int, non_negative: bool) -> None:
        self.given, self._floor = given, 0.0 if non_negative else -math.inf
        self._roles = _draw_roles(*given.at, given.shape, seed)
        self.choosing = given.only(self._roles == CHOOSING)
        self.scoring = given.only(self._roles == SCORING)
        self.enough = min(len(self.choosing.values), len(self.scoring.values)) >= LEAST_ENTRIES

    def for_choosing(self) -> Entries:
        if not self.enough:
            raise InputError(
                f"{len(self.given.values):,} entries are too few to hold some out and choose "
                "the rank by them; give --rank"
            )
        return self.given.only(self._roles == FITTING)

    def for_scoring(self) -> Entries:
        return self.given.only(self._roles != SCORING)

    def highest_rank(self, limit: int) -> int:
        """The highest that has no more unknowns than there are entries to fit, but at least 1."""
        sides = [int(np.count_nonzero(np.bincount(lines))) for lines in self.given.at]
        entries = np.count_nonzero(self._roles == FITTING)
        ranks = range(1, min(*sides, limit) + 1)
        return max((rank for rank in ranks if rank * (sum(sides) - rank) <= entries), default=1)

    def error(self, fills: Floats) -> float:
        """Of fills for the entries that choose."""
        misses = np.abs(fills.clip(self._floor) - self.choosing.values)
        return float(misses.mean() / (np.abs(self.choosing.values).mean() or 1.0))

    def score(self, fills: Floats) -> FillScore:
        """Of fills for the entries that score."""
        rest, score = self.for_scoring(), FillScore()
        shares = rest.values / np.bincount(rest.columns)[rest.columns]
        means = np.asarray(np.bincount(rest.columns, shares), np.float64)
        score.add(self.scoring.values, fills.clip(self._floor), means[self.scoring.columns])
        return score


def _draw_roles(rows: Ints, columns: Ints, shape: tuple[int, int], seed: int) -> Ints:
    """A role for each entry. Every row and column keeps some to be fitted.

    Entries are held out in runs down the columns, as long as the table's own gaps: a lone entry
    between two given ones is far easier to fill than the middle of an outage.
    """
    rng, (height, width) = np.random.default_rng(seed), shape
    cells, cell = np.unique(columns.astype(np.int64) * height + rows, return_inverse=True)
    area = min(SHARE, _MOST_ENTRIES / len(cells)) * height * width
    gaps = np.diff(cells) - 1
    gaps = gaps[gaps > 0] if gaps.any() else np.ones(1, int)
    gaps = gaps.clip(1, max(1, min(height // 2, int(area / _LEAST_RUNS))))
    roles = np.full(len(cells), FITTING)
    for role in (CHOOSING, SCORING):
        lengths = rng.choice(gaps, min(math.ceil(area / gaps.mean()), len(cells)))
        starts = rng.integers(height * width, size=len(lengths))
        edges = [np.searchsorted(cells, at) for at in (starts, starts + lengths)]
        opened, closed = (np.bincount(at, minlength=len(cells) + 1) for at in edges)
        roles[np.cumsum(opened - closed)[:-1] > 0] = role
    roles = roles[cell]
    for lines in (rows, columns):
        roles[np.bincount(lines, roles == FITTING)[lines] == 0] = FITTING
    return roles


def search_rank(error_of: Callable[[int], float], most: int) -> tuple[int, dict[int, float]]:
    """The lowest rank that is about as good as any, and the error of each one that was tried."""
    errors: dict[int, float] = {}

    def best() -> int:
        bar = _TIE * min(errors.values()) + EXACT
        return min((rank for rank, error in errors.items() if error <= bar), default=1)

    rank = 1
    while rank not in errors:
        errors[rank] = error_of(rank)
        if errors[rank] > EXACT and sum(tried > best() for tried in errors) < _PATIENCE:
            rank = min(max(rank + 1, round(rank * 1.4)), most)
    while (below := max((tried for tried in errors if tried < best()), default=0)) < best() - 1:
        rank = (below + best()) // 2
        errors[rank] = error_of(rank)
    return best(), dict(sorted(errors.items()))
